// Tells a node that fails whatever it is given from inputs that fail now and then on any node.
import { getOrAdd } from '../../base/collections.js'
import type { OwnerState, ShardState } from './state.js'
import type { Streak, Strike } from './troubles.js'

/** Fewer failures in a row say nothing about a node, however rare failures are elsewhere. */
export const LEAST_STREAK = 3
/** No node is left out before so many of its failures have succeeded elsewhere. */
const LEAST_CURED = 4
/** A node that has never had a result needs no second chance after this many, if the others have had as many results. */
const HOPELESS_STREAK = 8
/** How often in a job chance alone may give some healthy node a streak that counts. */
const FALSE_ALARMS = 0.001
/** A benched node gets another try after so many results elsewhere. With fewer, it might just get every other input. */
const BENCH_PASSES = 3
/** Without those, it gets one after this long, or after as long as its streak has lasted. */
const LEAST_BENCH_MS = 10_000

/** The shortest streak that the job's ordinary rate of failures does not explain, with `more` failures taken for ordinary. */
function tellingLength({ health: { passes, flukes } }: OwnerState, more = 0): number {
  if (flukes === 0) return LEAST_STREAK
  if (passes === 0) return Infinity
  const tries = passes + flukes + more
  const rate = (flukes + more) / tries
  return Math.max(LEAST_STREAK, Math.ceil(Math.log(FALSE_ALARMS / tries) / Math.log(rate)))
}

/** Its record in this job gives reason not to stake an input's last attempt on it. */
export function isDoubted(job: OwnerState, node: string): boolean {
  const streak = job.health.streaks.get(node)
  if (!streak) return false
  return !job.health.proven.has(node) || streak.length >= tellingLength(job)
}

/**
 * A benched node waits until others have tried new inputs. That shows whether the inputs are at fault, and keeps a
 * node that fails at once from taking all of them meanwhile.
 */
export function isBenched(job: OwnerState, node: string, nowMs: number): boolean {
  const streak = job.health.streaks.get(node)
  if (!streak || streak.passesSince >= BENCH_PASSES || streak.length < tellingLength(job)) return false
  return nowMs - streak.lastAtMs < Math.max(LEAST_BENCH_MS, streak.lastAtMs - streak.firstAtMs)
}

/** Whether some node that could take work is not doubted. */
export function hasTrustedNode(job: OwnerState): boolean {
  return job.reach.takers.some(node => !isDoubted(job, node))
}

function newStreak(nodeName: string, nowMs: number): Streak {
  return {
    nodeName,
    length: 0,
    firstAttempts: 0,
    lastShard: -1,
    firstAtMs: nowMs,
    lastAtMs: nowMs,
    contrastAtMs: Infinity,
    passesSince: 0,
    cured: 0,
    isConfirmed: false
  }
}

/** For a failure of a kind that the job tries again. */
export function noteFailure(job: OwnerState, shard: ShardState, nowMs: number): Strike {
  const { node, nodeName } = shard.slot.lease
  const streak = getOrAdd(job.health.streaks, node, () => newStreak(nodeName, nowMs))
  // A retry is likelier to fail anywhere. Neighbours often fail together, and a batch always does, so a shard counts once.
  const counts = !shard.retry && streak.lastShard !== shard.id
  if (counts) streak.length++
  if (!shard.retry) streak.firstAttempts++
  streak.lastShard = shard.id
  streak.lastAtMs = nowMs
  streak.passesSince = 0
  return { streak, counts, confirms: counts && shard.sentAtMs >= streak.contrastAtMs }
}

/** Call while the job still has the attempts of the shard's inputs. */
export function noteResults(job: OwnerState, shard: ShardState, count: number, nowMs: number): void {
  const { health } = job
  const { node } = shard.slot.lease
  health.proven.add(node)
  health.flukes += health.streaks.get(node)?.firstAttempts ?? 0
  health.streaks.delete(node)
  if (shard.retry) return noteCure(job, shard.start)
  health.passes += count
  for (const streak of health.streaks.values()) {
    if (shard.sentAtMs >= streak.firstAtMs) streak.contrastAtMs = Math.min(streak.contrastAtMs, nowMs)
    if (shard.sentAtMs >= streak.lastAtMs) streak.passesSince += count
  }
}

function noteCure(job: OwnerState, index: number): void {
  for (const { strike } of job.attempts.get(index)?.byNode.values() ?? []) {
    if (strike?.counts) strike.streak.cured++
    if (strike?.confirms) strike.streak.isConfirmed = true
  }
}

function isAtFault(job: OwnerState, node: string, streak: Streak): boolean {
  // If the node is healthy, the rate on the others is too low by just the inputs that it happened to get.
  if (streak.cured < Math.max(LEAST_CURED, tellingLength(job, streak.length))) return false
  if (streak.isConfirmed) return true
  const mayYetSucceed = (job.leases.get(node)?.shards.size ?? 0) > 0
  const isFarBehind = Math.min(streak.cured, job.health.passes) >= HOPELESS_STREAK
  return isFarBehind && !mayYetSucceed && !job.health.proven.has(node)
}

export function describeFault({ cured }: Streak): string {
  return `its calls keep failing, and ${cured} of them have since succeeded on other nodes. Its failures use up no retries.`
}

/** The nodes to leave out. There are none unless a better node stays. */
export function badNodes(job: OwnerState): [node: string, streak: Streak][] {
  const bad = [...job.health.streaks].filter(([node, streak]) => isAtFault(job, node, streak))
  return bad.length > 0 && hasTrustedNode(job) ? bad : []
}
