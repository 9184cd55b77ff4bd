import { getOrAdd } from '../../base/collections.js'
import type { Failure, Report } from '../../protocol/messages/lease.js'
import type { Range } from './open-inputs.js'
import { resize, restartSizing } from './sizing.js'
import type { LeaseState, OwnerState, ShardState } from './state.js'

/** A worker may die for reasons of its own, so an input is blamed only when that keeps happening. */
const MAX_CRASHES = 3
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
  job.open.add({
    start: from,
    end: shard.end,
    careful: shard.careful,
    retry: shard.retry,
    crowd: shard.crowd,
    ...marks
  })
  shard.end = from
}

function suspect(among: number | undefined): Partial<Range> {
  return among ? { careful: true, crowd: Math.ceil(among / CROWD_DIVISOR) } : { careful: true }
}

/** Losing a slot is not the inputs' fault, so they return without using up an attempt. */
export function reopen(job: OwnerState, shard: ShardState): void {
  const lost = shard.end - shard.next
  reopenTail(job, shard, shard.next)
  endShard(job, shard, lost)
}

function retryDelayMs(job: OwnerState, failures: number): number {
  const { initialDelayMs, backoffCoefficient, maxDelayMs } = job.plan.retries
  // The power may reach Infinity, and zero times that is not a number.
  if (initialDelayMs === 0) return 0
  return Math.min(maxDelayMs, initialDelayMs * backoffCoefficient ** (failures - 1))
}

function onFailure(job: OwnerState, lease: LeaseState, failure: Failure, nowMs: number): void {
  const { index, cause } = failure
  const tried = getOrAdd(job.attempts, index, () => ({ failures: 0, crashes: 0 }))
  if (cause === 'crash') tried.crashes++
  else tried.failures++
  const mayPassNextTime = cause === 'threw' || cause === 'timeout'
  if (cause === 'crash' && tried.crashes < MAX_CRASHES) {
    job.open.add({ start: index, end: index + 1, retry: true, crowd: 1 })
  } else if (mayPassNextTime && tried.failures <= job.plan.retries.maxRetries) {
    const delayMs = retryDelayMs(job, tried.failures)
    if (delayMs > 0) job.delayed.push({ index, dueAtMs: nowMs + delayMs })
    else job.open.add({ start: index, end: index + 1, retry: true })
  } else {
    job.attempts.delete(index)
    job.failed++
    job.effects.push({ type: 'failed', nodeName: lease.nodeName, failure, attempts: tried.failures + tried.crashes })
  }
}

/** Returns false if the report does not continue a shard of this lease, which only a faulty node sends. */
export function onReport(job: OwnerState, lease: LeaseState, report: Report, nowMs: number): boolean {
  const shard = lease.shards.get(report.shard)
  if (!shard) return false
  switch (report.type) {
    case 'results':
      if (report.start !== shard.next || report.start + report.count > shard.end) return false
      shard.next += report.count
      shard.elapsedMs += report.elapsedMs
      shard.resultBytes += report.payload.length
      job.done += report.count
      if (shard.retry) job.attempts.delete(shard.start)
      job.effects.push({
        type: 'results',
        nodeName: lease.nodeName,
        start: report.start,
        count: report.count,
        payload: report.payload
      })
      break
    case 'failure':
      if (report.index !== shard.next) return false
      shard.next++
      shard.failures++
      onFailure(job, lease, report, nowMs)
      break
    case 'return':
      if (report.from < shard.next || report.from >= shard.end) return false
      reopenTail(job, shard, report.from, report.reason === 'crash' ? suspect(report.among) : {})
      if (report.reason === 'overrun') restartSizing(job, nowMs)
  }
  if (shard.next === shard.end) {
    if (shard.resultBytes > 0) resize(job, shard, nowMs)
    shard.slot.idleSinceMs = nowMs
    shard.slot.usedAtMs = nowMs
    endShard(job, shard)
  }
  return true
}

export function reopenDueRetries(job: OwnerState, nowMs: number): void {
  for (const { index, dueAtMs } of job.delayed)
    if (dueAtMs <= nowMs) job.open.add({ start: index, end: index + 1, retry: true })
  job.delayed = job.delayed.filter(({ dueAtMs }) => dueAtMs > nowMs)
}
