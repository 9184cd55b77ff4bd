import type { Report } from '../../protocol/messages/lease.js'
import { onFailure } from './attempts.js'
import type { Range } from './open-inputs.js'
import { decideRace, dropOut } from './races.js'
import { resize, restartSizing } from './sizing.js'
import type { LeaseState, OwnerState, ShardState } from './state.js'
import { notePace } from './stragglers.js'
import { noteResults } from './suspicion.js'

/** After a crash among many calls, they run again in groups this much smaller. */
const CROWD_DIVISOR = 4

function endShard(job: OwnerState, shard: ShardState, lost = 0): void {
  const { slot } = shard
  job.effects.push({ type: 'shard-ended', shard, lost })
  slot.lease.shards.delete(shard.id)
  slot.shards.splice(slot.shards.indexOf(shard), 1)
  if (shard.crowd) slot.crowd = Math.min(...slot.shards.map(other => other.crowd ?? Infinity))
  job.shardCount--
  job.refile(slot)
}

function reopenTail(job: OwnerState, shard: ShardState, from: number, marks: Partial<Range> = {}): void {
  const { end, careful, retry, crowd } = shard
  if (!shard.isVoid) job.open.add({ start: from, end, careful, retry, crowd, ...marks })
  shard.end = from
}

function suspect(among: number | undefined): Partial<Range> {
  return among ? { careful: true, crowd: Math.ceil(among / CROWD_DIVISOR) } : { careful: true }
}

/** Losing a slot is not the inputs' fault, so they return without using up an attempt. */
export function reopen(job: OwnerState, shard: ShardState): void {
  dropOut(job, shard)
  const lost = shard.isVoid ? 0 : shard.end - shard.next
  reopenTail(job, shard, shard.next)
  endShard(job, shard, lost)
}

function continues(shard: ShardState, report: Report): boolean {
  if (report.type === 'results') return report.start === shard.next && report.start + report.count <= shard.end
  if (report.type === 'failure') return report.index === shard.next
  return report.from >= shard.next && report.from < shard.end
}

function acceptResults(
  job: OwnerState,
  shard: ShardState,
  results: Extract<Report, { type: 'results' }>,
  nowMs: number
): void {
  const { start, count, payload } = results
  shard.elapsedMs += results.elapsedMs
  shard.resultBytes += payload.length
  job.done += count
  noteResults(job, shard, count, nowMs)
  if (shard.retry) job.attempts.delete(shard.start)
  job.effects.push({ type: 'results', nodeName: shard.slot.lease.nodeName, start, count, payload })
}

/** Returns false if the report does not continue a shard of this lease, which only a faulty node sends. */
export function onReport(job: OwnerState, lease: LeaseState, report: Report, nowMs: number): boolean {
  const shard = lease.shards.get(report.shard)
  if (!shard || !continues(shard, report)) return false
  decideRace(job, shard, report)
  switch (report.type) {
    case 'results':
      shard.next += report.count
      if (!shard.isVoid) acceptResults(job, shard, report, nowMs)
      break
    case 'failure':
      shard.next++
      shard.failures++
      if (!shard.isVoid) onFailure(job, shard, report, nowMs)
      break
    case 'return':
      reopenTail(job, shard, report.from, report.reason === 'crash' ? suspect(report.among) : {})
      if (report.reason === 'overrun') restartSizing(job, shard, nowMs)
  }
  if (shard.next === shard.end) {
    if (shard.resultBytes > 0 && !shard.isVoid) {
      resize(job, shard, nowMs)
      notePace(job, shard)
    }
    shard.slot.idleSinceMs = nowMs
    shard.slot.usedAtMs = nowMs
    endShard(job, shard)
  }
  return true
}
