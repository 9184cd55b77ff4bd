// An owner may start a brief job on a node unasked: it sends the lease, one slot and its shard as if the node had claimed them.
import type { OwnerMessage } from '../../protocol/messages/lease.js'
import { onGrant, onShard } from './slots.js'
import type { HeldLease, KnownJob, NodeState } from './state.js'

/** The owner has counted a claim, which is never sent. */
export function presumeClaim(lease: HeldLease): void {
  lease.sequence.remember({ type: 'claim', count: 1 })
  lease.offer = { shards: [] }
}

/** Returns whether the message has to wait until the node has decided. */
export function holdBack({ offer }: HeldLease, message: OwnerMessage): boolean {
  if (!offer) return false
  if (message.type === 'grant') offer.slots = message.slots
  if (message.type === 'shard') offer.shards.push(message)
  return message.type === 'grant' || message.type === 'shard'
}

/** Takes the slot if the node would have claimed it, and otherwise gives it back. `planned` is what it would claim now. */
export function decideOnOffer(node: NodeState, job: KnownJob, planned: number[][], nowMs: number): void {
  const { lease } = job
  const slots = lease?.offer?.slots
  if (!lease?.offer || !slots || job.code === 'preparing') return
  const { shards } = lease.offer
  lease.offer = undefined
  if (planned.length === 0) {
    for (const slot of slots) node.send(job, { type: 'release', slot })
    return
  }
  lease.claimed = planned.slice(0, 1)
  onGrant(node, job, lease, slots, nowMs)
  for (const shard of shards) onShard(node, lease, shard, nowMs)
}
