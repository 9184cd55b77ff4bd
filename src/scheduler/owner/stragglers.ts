// Finds the calls that hold up the end of a job.
import { getOrAdd } from '../../base/collections.js'
import { TIMING } from '../../protocol/limits.js'
import { admissionOfCopy, seemsStuck } from './admission.js'
import { callOff, slowCallOf } from './races.js'
import type { OwnerState, ShardState } from './state.js'

/** A straggler has run this many times as long as the usual call, which three in four recent calls do not exceed. */
const TIMES_USUAL = 4
const USUAL_QUANTILE = 0.75
const RECENT_SHARDS = 64
/** A shorter wait is not worth a word, and may be no more than a worker's start. */
const LEAST_MS = 5000
const LEAST_MS_TO_SPECULATE = 3000
/** More would tell the user nothing new. */
const MAX_NAMED = 10
const MAX_COPIES = 3

/** For a shard that has ended with results. */
export function notePace(job: OwnerState, shard: ShardState): void {
  const calls = job.plan.batch ? 1 : shard.next - shard.start
  const recentMs = getOrAdd(job.pace.recentMs, shard.method, () => [])
  recentMs.push(shard.elapsedMs / calls)
  if (recentMs.length > RECENT_SHARDS) recentMs.shift()
}

/** Infinity for a call that has no peers yet. */
function usualMsOf(job: OwnerState, shard: ShardState): number {
  const sorted = job.pace.recentMs.get(shard.method)?.toSorted((a, b) => a - b) ?? []
  return sorted[Math.ceil(USUAL_QUANTILE * sorted.length) - 1] ?? Infinity
}

/** Nothing waits, most inputs are done, and the mesh could run more than it does. */
function isTrailingOff(job: OwnerState, running: ShardState[]): boolean {
  const { shardCount } = job
  const unfinished = running.filter(shard => !shard.isVoid && shard.race?.copy !== shard)
  const isNearEnd = job.open.count === 0 && job.done >= unfinished.length
  if (!isNearEnd || shardCount >= job.plan.maxParallelism) return false
  const hasIdleNode = job.reach.takers.some(node => !job.leases.get(node)?.shards.size)
  return shardCount < job.pace.mostLanes || hasIdleNode
}

/** Times are taken at ticks, so that reports cost nothing more. */
function clock(running: ShardState[], nowMs: number): void {
  for (const shard of running) if (shard.seen?.next !== shard.next) shard.seen = { next: shard.next, sinceMs: nowMs }
}

const runMsOf = ({ seen }: ShardState, nowMs: number): number => nowMs - (seen?.sinceMs ?? nowMs)

function isStraggler(job: OwnerState, shard: ShardState, nowMs: number): boolean {
  const runMs = runMsOf(shard, nowMs)
  // A silent node's calls are about to move anyway.
  const isInTouch = nowMs - shard.slot.lease.heardAtMs < TIMING.doubtMs
  if (shard.isVoid || shard.withdrawn || !isInTouch) return false
  if (runMs < (job.plan.speculate ? LEAST_MS_TO_SPECULATE : LEAST_MS)) return false
  return runMs >= TIMES_USUAL * usualMsOf(job, shard)
}

function name(job: OwnerState, shard: ShardState, nowMs: number): void {
  const { named } = job.pace
  const { start, end } = slowCallOf(job, shard)
  if (named.has(start) || named.size >= MAX_NAMED) return
  named.add(start)
  job.effects.push({
    type: 'straggler',
    nodeName: shard.slot.lease.nodeName,
    start,
    count: end - start,
    runMs: runMsOf(shard, nowMs),
    usualMs: usualMsOf(job, shard),
    isCopied: job.pace.toCopy.includes(shard)
  })
}

function mayCopy(job: OwnerState, shard: ShardState): boolean {
  const hasCopiesLeft = (shard.copiedTo?.size ?? 0) < MAX_COPIES
  return hasCopiesLeft && job.reach.takers.some(admissionOfCopy(job, shard))
}

function speculate(job: OwnerState, stragglers: ShardState[]): void {
  const { pace } = job
  for (const shard of stragglers) {
    const isStuckCopy = shard.race?.copy === shard && seemsStuck(job, shard.slot.lease.node)
    if (shard.race && isStuckCopy && mayCopy(job, shard.race.original)) callOff(job, shard)
  }
  pace.toCopy = stragglers.filter(shard => !shard.race && !shard.isVoid && mayCopy(job, shard))
}

/** Call at each tick, with the shards in which a call is under way. */
export function watchStragglers(job: OwnerState, running: ShardState[], nowMs: number): void {
  const { pace } = job
  clock(running, nowMs)
  pace.toCopy = []
  // A pool's next callers are told afresh.
  if (!job.hasWork) pace.named.clear()
  if (!isTrailingOff(job, running)) return
  const stragglers = running.filter(shard => isStraggler(job, shard, nowMs))
  for (const shard of stragglers) pace.laggards.add(shard.slot.lease.node)
  if (job.plan.speculate) speculate(job, stragglers)
  for (const shard of stragglers) name(job, shard, nowMs)
}
