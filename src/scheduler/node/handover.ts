import type { Inherited, NodeMessage, Report, Shard } from '../../protocol/messages/lease.js'
import { Sequence } from '../sequence.js'
import { attach, dropLease } from './leases.js'
import { isLeaving } from './room.js'
import type { HeldLease, HeldSlot, KnownJob, NodeState } from './state.js'

type Outcome = Exclude<Report, { type: 'return' }>

const isOutcome = (message: NodeMessage): message is Outcome => message.type === 'results' || message.type === 'failure'
const startOf = (outcome: Outcome): number => (outcome.type === 'results' ? outcome.start : outcome.index)
const endOf = (outcome: Outcome): number => startOf(outcome) + (outcome.type === 'results' ? outcome.count : 1)

/** Keeps track of how far each shard has got, which a new owner would need to know. */
export function noteReport(slot: HeldSlot, run: number, report: Report): void {
  const running = slot.running.get(run)!
  if (report.type === 'return') running.end = report.from
  else running.next = endOf(report)
  slot.lease.shardOfReport.set(report, running.shard)
}

/** By shard, the inputs whose outcomes the owner has not acknowledged. */
export function undelivered(lease: HeldLease): Map<Shard, { start: number; end: number }> {
  const ranges = new Map<Shard, { start: number; end: number }>()
  for (const outcome of lease.sequence.unacked().filter(isOutcome)) {
    const shard = lease.shardOfReport.get(outcome)!
    ranges.set(shard, { start: ranges.get(shard)?.start ?? startOf(outcome), end: endOf(outcome) })
  }
  return ranges
}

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
