// What a node remembers of its shards' results and failures, until the owner acknowledges them.
import { present } from '../../base/invariant.js'
import type { NodeMessage, Report, Shard } from '../../protocol/messages/lease.js'
import type { HeldLease, Run } from './state.js'

type Outcome = Exclude<Report, { type: 'return' }>

export const isOutcome = (message: NodeMessage): message is Outcome =>
  message.type === 'results' || message.type === 'failure'
const startOf = (outcome: Outcome): number => (outcome.type === 'results' ? outcome.start : outcome.index)
const endOf = (outcome: Outcome): number => startOf(outcome) + (outcome.type === 'results' ? outcome.count : 1)

/** Keeps track of how far each shard has got, which a new owner would need to know. */
export function noteReport(lease: HeldLease, run: Run, report: Report): void {
  if (report.type === 'return') run.end = report.from
  else run.next = endOf(report)
  lease.shardOfReport.set(report, run.shard)
}

/** By shard, the inputs whose outcomes the owner has not acknowledged. */
export function undelivered(lease: HeldLease): Map<Shard, { start: number; end: number }> {
  const ranges = new Map<Shard, { start: number; end: number }>()
  for (const outcome of lease.sequence.unacked().filter(isOutcome)) {
    const shard = present(lease.shardOfReport.get(outcome), 'every outcome that was sent has a shard')
    ranges.set(shard, { start: ranges.get(shard)?.start ?? startOf(outcome), end: endOf(outcome) })
  }
  return ranges
}
