// What becomes of an input that has failed: another attempt, or its failure for good.
import { getOrAdd } from '../../base/collections.js'
import { present } from '../../base/invariant.js'
import type { Failure } from '../../protocol/messages/lease.js'
import type { OwnerState, ShardState } from './state.js'
import { hasTrustedNode, isDoubted, LEAST_STREAK, noteFailure } from './suspicion.js'
import type { Attempts, Charge, Verdict } from './troubles.js'

/** A worker may die for reasons of its own, so an input is blamed only when that keeps happening. */
const MAX_CRASHES = 3
/** How long a verdict may wait for a doubted node to be cleared or left out, before and after it has a full streak. */
const SHORT_STAY_MS = 2000
const LONG_STAY_MS = 60_000

const noCharge = (): Charge => ({ failures: 0, crashes: 0 })

function used({ byNode }: Attempts): { failures: number; crashes: number } {
  const sum = { failures: 0, crashes: 0 }
  for (const { failures, crashes } of byNode.values()) {
    sum.failures += failures
    sum.crashes += crashes
  }
  return sum
}

function isUsedUp(job: OwnerState, attempts: Attempts): boolean {
  const { failures, crashes } = used(attempts)
  return crashes >= MAX_CRASHES || failures > job.plan.retries.maxRetries
}

/** Whether one more failure, of a kind that it has had, would be its last. */
export function isOnLastAttempt(job: OwnerState, attempts: Attempts): boolean {
  const { failures, crashes } = used(attempts)
  return crashes === MAX_CRASHES - 1 || (failures > 0 && failures === job.plan.retries.maxRetries)
}

function retryDelayMs(job: OwnerState, failures: number): number {
  const { initialDelayMs, backoffCoefficient, maxDelayMs } = job.plan.retries
  // The power may reach Infinity, and zero times that is not a number.
  if (initialDelayMs === 0) return 0
  return Math.min(maxDelayMs, initialDelayMs * backoffCoefficient ** (failures - 1))
}

function isRetried(job: OwnerState, { cause }: Failure): boolean {
  const mayPassNextTime = cause === 'threw' || cause === 'timeout'
  return cause === 'crash' || (mayPassNextTime && job.plan.retries.maxRetries > 0)
}

function retry(job: OwnerState, index: number, cause?: Failure['cause']): void {
  job.open.add({ start: index, end: index + 1, retry: true, crowd: cause === 'crash' ? 1 : undefined })
}

function fail(job: OwnerState, { nodeName, failure }: Verdict, attempts: Attempts): void {
  const { failures, crashes } = used(attempts)
  job.attempts.delete(failure.index)
  job.failed++
  job.effects.push({ type: 'failed', nodeName, failure, attempts: failures + crashes })
}

/** Whether the job's other inputs may soon show that a node which used up one of these attempts is at fault. */
function isStayed(job: OwnerState, verdict: Verdict, attempts: Attempts, nowMs: number): boolean {
  const hasOtherWork = job.open.count + job.shardCount + job.delayed.length > 0
  const mayHaveBetterNode = !job.reach.isComplete || hasTrustedNode(job)
  if (!hasOtherWork || !mayHaveBetterNode) return false
  return [...attempts.byNode].some(([node, { strike }]) => {
    const streak = job.health.streaks.get(node)
    if (!streak || streak !== strike?.streak || !isDoubted(job, node)) return false
    return nowMs - verdict.atMs < (streak.length < LEAST_STREAK ? SHORT_STAY_MS : LONG_STAY_MS)
  })
}

export function onFailure(job: OwnerState, shard: ShardState, failure: Failure, nowMs: number): void {
  const { index, cause } = failure
  const { node, nodeName } = shard.slot.lease
  const verdict = { nodeName, failure, atMs: nowMs }
  const attempts = getOrAdd(job.attempts, index, (): Attempts => ({ made: 0, byNode: new Map() }))
  const charge = getOrAdd(attempts.byNode, node, noCharge)
  // A node on which its copy came to nothing is no better a place for the retry.
  for (const other of shard.copiedTo ?? []) getOrAdd(attempts.byNode, other, noCharge)
  attempts.made++
  if (cause === 'crash') charge.crashes++
  else charge.failures++
  if (!isRetried(job, failure)) return fail(job, verdict, attempts)
  const strike = noteFailure(job, shard, nowMs)
  if (charge.strike?.streak !== strike.streak) charge.strike = strike
  if (!isUsedUp(job, attempts)) {
    const delayMs = cause === 'crash' ? 0 : retryDelayMs(job, used(attempts).failures)
    if (delayMs > 0) job.delayed.push({ index, dueAtMs: nowMs + delayMs })
    else retry(job, index, cause)
  } else if (isStayed(job, verdict, attempts, nowMs)) {
    job.stayed.set(index, verdict)
  } else {
    fail(job, verdict, attempts)
  }
}

/** For a node that is left out. */
export function giveAttemptsBack(job: OwnerState, node: string): void {
  for (const [index, attempts] of job.attempts) {
    attempts.byNode.delete(node)
    const verdict = job.stayed.get(index)
    if (!verdict || isUsedUp(job, attempts)) continue
    job.stayed.delete(index)
    retry(job, index, verdict.failure.cause)
  }
}

/** Call at each tick. It ends the delays and the stays that are over. */
export function reviewAttempts(job: OwnerState, nowMs: number): void {
  for (const { index, dueAtMs } of job.delayed) if (dueAtMs <= nowMs) retry(job, index)
  job.delayed = job.delayed.filter(({ dueAtMs }) => dueAtMs > nowMs)
  for (const [index, verdict] of job.stayed) {
    const attempts = present(job.attempts.get(index), 'an input keeps its attempts until it is settled')
    if (isStayed(job, verdict, attempts, nowMs)) continue
    job.stayed.delete(index)
    fail(job, verdict, attempts)
  }
}
