// What a node asks an owner for: how many slots, and which of the advertised shards.
import { EPOCHS_PER_TERM } from '../../protocol/limits.js'
import type { ShardRange } from '../../protocol/messages/shards.js'
import { decideOnOffer } from './offers.js'
import { planClaims } from './placement.js'
import type { HeldLease, KnownJob, NodeState } from './state.js'

/**
 * Takes up to one offered shard for each slot. Epochs tell a node how many attached before it, and it leaves each of those as
 * many shards as it wants itself. So nodes that see the same advert name different shards, and together the lowest ones.
 */
function chooseShards(job: KnownJob, lease: HeldLease, slots: number): ShardRange[] | undefined {
  const { offered } = job
  if (offered.length === 0) return undefined
  const nodesBefore = (lease.epoch - 1) % EPOCHS_PER_TERM
  const from = Math.min((nodesBefore * slots) % offered.length, Math.max(0, offered.length - slots))
  job.offered = offered.toSpliced(from, slots)
  return offered.slice(from, from + slots).map(({ start, count }) => ({ start, count }))
}

export function sendClaims(node: NodeState, nowMs: number): void {
  const plan = planClaims(node, nowMs)
  for (const job of node.jobs.values()) {
    if (!job.lease?.offer) continue
    decideOnOffer(node, job, plan.get(job) ?? [], nowMs)
    plan.delete(job)
  }
  for (const [job, slots] of plan) {
    const { lease } = job
    // One claim at a time; the room planned for the next stays free until this one is answered.
    if (!lease || lease.claimed.length > 0) continue
    lease.claimed = slots
    node.send(job, { type: 'claim', count: slots.length, shards: chooseShards(job, lease, slots.length) })
  }
}
