// How many inputs go in one shard, learnt from the shards that have ended.
import {
  LONGEST_SHARD_MS,
  MAX_SHARD_BYTES,
  MAX_SHARD_INPUTS,
  SHARD_BUDGET_MS,
  SHARD_TARGET_MS,
  shardTimeScale,
  SHORTEST_SHARD_MS
} from '../../protocol/limits.js'
import { remaining } from './demand.js'
import type { Range } from './open-inputs.js'
import type { OwnerState, ShardState } from './state.js'

/** A few quick calls say little about the next thousands, but a worker hands back a shard that proves too long. */
const MAX_GROWTH = 64
/** Once one has, the calls are known to differ. */
const MAX_GROWTH_AFTER_OVERRUN = 8
/** A map's shards may take the time that it has run, divided by this. */
const AGE_PER_SHARD = 2

/** Fetching a shard's files and bringing its outputs takes five streams, however few they are. */
const LONGEST_SHARD_WITH_FILES_MS = 1000

const longestMs = ({ plan }: OwnerState): number => (plan.spec.project ? LONGEST_SHARD_WITH_FILES_MS : LONGEST_SHARD_MS)

/** A pool's shards stay short, since a caller may come at any time. */
function targetMs(job: OwnerState, nowMs: number): number {
  const grownMs = job.pool ? 0 : Math.min(longestMs(job), (nowMs - job.sizing.sinceMs) / AGE_PER_SHARD)
  return Math.max(grownMs, SHARD_TARGET_MS * shardTimeScale(job.plan.spec))
}

/** A small shard that ends at once shows mostly what any shard costs, so it does not make calls count as slower. */
function msPerInputAfter({ sizing }: OwnerState, count: number, elapsedMs: number): number {
  const isMostlyOverhead = count < sizing.inputs && elapsedMs < SHORTEST_SHARD_MS
  return Math.min(elapsedMs / count, isMostlyOverhead ? sizing.msPerInput : Infinity)
}

export function resize(job: OwnerState, shard: ShardState, nowMs: number): void {
  job.sizing.sinceMs = Math.min(job.sizing.sinceMs, shard.sentAtMs)
  const count = shard.next - shard.start
  const wasHeldBySlowCall = shard.overranAtMs !== undefined && nowMs - shard.overranAtMs > SHARD_TARGET_MS
  if (count === 0 || shard.sizing !== job.sizing.generation || wasHeldBySlowCall) return
  const msPerInput = msPerInputAfter(job, count, shard.elapsedMs)
  const byTime = targetMs(job, nowMs) / msPerInput
  const byBytes = MAX_SHARD_BYTES / (shard.resultBytes / count)
  const growth = job.sizing.generation === 0 ? MAX_GROWTH : MAX_GROWTH_AFTER_OVERRUN
  const byEvidence = Math.max(job.sizing.inputs, count * growth)
  job.sizing.inputs = Math.max(1, Math.floor(Math.min(byTime, byBytes, byEvidence, MAX_SHARD_INPUTS)))
  job.sizing.msPerInput = msPerInput
}

/**
 * After an overrun. The neighbours of a slow input are likely slow too, so they go out one by one. If the shard ends
 * soon after, its calls were only slower than expected, and their pace sets the size again.
 */
export function restartSizing({ sizing }: OwnerState, shard: ShardState, nowMs: number): void {
  sizing.inputs = 1
  sizing.generation++
  sizing.sinceMs = nowMs
  shard.sizing = sizing.generation
  shard.overranAtMs = nowMs
}

/** How many inputs from the front of `open` should make a shard, if their bytes allow. Not for batches. */
export function plannedCount(job: OwnerState, open: Range): number {
  const most = Math.min(open.end - open.start, job.plan.spec.maxCallsPerWorker ?? Infinity)
  const isBrief = job.plan.briefOn !== undefined && open.start === 0 && job.sizing.generation === 0
  if (isBrief) return Math.min(most, MAX_SHARD_INPUTS)
  // Shards shrink toward the end, so that slots finish together.
  const fairPart = Math.ceil(remaining(job) / (2 * job.laneCount))
  const worthSending = job.pool ? 0 : Math.floor(SHORTEST_SHARD_MS / job.sizing.msPerInput)
  return Math.min(most, job.sizing.inputs, Math.max(fairPart, worthSending))
}

/**
 * When a worker should hand back the rest of a shard, if that is later than the usual budget. A worker that runs in the
 * script's own folder cannot tell that its job has files, so it is told of their longer budget too.
 */
export function budgetMs(job: OwnerState, count: number): number | undefined {
  const { msPerInput } = job.sizing
  if (job.pool || count <= 1 || msPerInput === Infinity) return undefined
  const expectedMs = Math.min(longestMs(job), count * msPerInput)
  const plannedMs = Math.max(expectedMs, SHARD_TARGET_MS * shardTimeScale(job.plan.spec))
  return plannedMs > SHARD_TARGET_MS ? (SHARD_BUDGET_MS / SHARD_TARGET_MS) * plannedMs : undefined
}
