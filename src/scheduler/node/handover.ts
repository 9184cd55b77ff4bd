import type { Inherited, Shard } from '../../protocol/messages/lease.js'
import { Sequence } from '../sequence.js'
import { attach, dropLease } from './leases.js'
import { isOutcome, undelivered } from './outcomes.js'
import { isLeaving } from './room.js'
import type { KnownJob, NodeState } from './state.js'

/** A new owner has appeared. The calls run on, and it gets all that the old one had not acknowledged. */
export function handOver(node: NodeState, job: KnownJob, nowMs: number): void {
  const { lease } = job
  if (!lease || job.code !== 'ready') {
    dropLease(node, job, nowMs)
    job.code = 'absent'
    return
  }
  const ranges = undelivered(lease)
  const inherited = (shard: Shard, start: number, end: number): Inherited['finished'][number] => ({
    shard: shard.shard,
    origin: shard.start,
    parts: shard.parts,
    start,
    end
  })
  const slots = [...lease.slots.values()].map((slot): Inherited['slots'][number] => {
    slot.queued = []
    const shards = [...slot.running.values()].map(({ shard, next, end }) => {
      const { start = next } = ranges.get(shard) ?? {}
      ranges.delete(shard)
      return inherited(shard, start, end)
    })
    return { slot: slot.id, status: isLeaving(slot) ? 'draining' : slot.isLoading ? 'cold' : 'warm', shards }
  })
  const owed = lease.sequence.unacked().filter(message => isOutcome(message) || message.type === 'log')
  lease.inherited = { slots, finished: [...ranges].map(([shard, { start, end }]) => inherited(shard, start, end)) }
  Object.assign(lease, { sequence: new Sequence(), claimed: [], heardAtMs: nowMs, closedAtMs: nowMs })
  for (const message of owed) lease.sequence.remember(message)
  attach(node, job, nowMs)
}
