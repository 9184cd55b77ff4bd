import type { Inherited, Shard, SlotStatus } from '../../protocol/messages/lease.js'
import { Sequence } from '../sequence.js'
import { attach, dropLease } from './leases.js'
import { isOutcome, undelivered } from './outcomes.js'
import { isLeaving } from './room.js'
import type { HeldLease, HeldSlot, KnownJob, NodeState } from './state.js'

type InheritedShard = Inherited['finished'][number]

function inheritedShard(shard: Shard, start: number, end: number): InheritedShard {
  return { shard: shard.shard, origin: shard.start, parts: shard.parts, start, end }
}

function statusOf(slot: HeldSlot): SlotStatus {
  if (isLeaving(slot)) return 'draining'
  return slot.isLoading ? 'cold' : 'warm'
}

/** Every input that will still be reported under this lease, whether its call runs or its outcome is unacknowledged. */
function describeHoldings(lease: HeldLease): Inherited {
  const ranges = undelivered(lease)
  const slots: Inherited['slots'] = []
  for (const slot of lease.slots.values()) {
    const shards: InheritedShard[] = []
    for (const { shard, next, end } of slot.running.values()) {
      shards.push(inheritedShard(shard, ranges.get(shard)?.start ?? next, end))
      ranges.delete(shard)
    }
    slots.push({ slot: slot.id, status: statusOf(slot), shards })
  }
  const finished = [...ranges].map(([shard, { start, end }]) => inheritedShard(shard, start, end))
  return { slots, finished }
}

/** A new owner has appeared. The calls run on, and it gets all that the old one had not acknowledged. */
export function handOver(node: NodeState, job: KnownJob, nowMs: number): void {
  const { lease } = job
  if (!lease || job.code !== 'ready') {
    dropLease(node, job, nowMs)
    job.code = 'absent'
    return
  }
  for (const slot of lease.slots.values()) slot.queued = []
  lease.inherited = describeHoldings(lease)
  const owed = lease.sequence.unacked().filter(message => isOutcome(message) || message.type === 'log')
  lease.sequence = new Sequence()
  lease.claimed = []
  lease.heardAtMs = nowMs
  lease.closedAtMs = nowMs
  for (const message of owed) lease.sequence.remember(message)
  attach(node, job, nowMs)
}
