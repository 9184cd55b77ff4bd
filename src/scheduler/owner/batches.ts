import { present } from '../../base/invariant.js'
import { MAX_SHARD_INPUTS } from '../../protocol/limits.js'
import type { Range } from './open-inputs.js'
import type { OwnerState } from './state.js'

/** Inputs that are known to exist only have to be read, which is worth a wait whatever `waitMs` says. */
const WAIT_FOR_UNREAD_MS = 2000

/** How many inputs one call takes at most. */
export function batchSize(job: OwnerState): number {
  return Math.min(job.plan.batch?.maxBatchSize ?? 1, MAX_SHARD_INPUTS)
}

/** The same for these inputs, which go in smaller batches if they are suspected of a crash. */
export function batchSizeIn(job: OwnerState, { crowd }: Range): number {
  return Math.min(batchSize(job), crowd ?? Infinity)
}

/** Inputs that are known to be coming. */
export function unread(job: OwnerState): number | undefined {
  if (job.pool) return job.pool.unread
  const total = job.total ?? job.plan.expectedTotal
  return total === undefined ? undefined : Math.max(0, total - job.read)
}

/** With `isLast`, the caller has given all that it has. */
export function noteArrival(job: OwnerState, isLast: boolean, nowMs: number): void {
  if (!job.plan.batch) return
  job.arrivals.times.push({ end: job.read, atMs: nowMs })
  if (isLast) job.arrivals.lastEnd = job.read
}

/** How many inputs make the next batch. Zero while it should wait for more, in which case a wake-up is arranged. */
export function nextBatch(job: OwnerState, open: Range, nowMs: number): number {
  const { arrivals } = job
  const batch = present(job.plan.batch, 'only a job with batches cuts one')
  const most = batchSizeIn(job, open)
  const count = job.inputs.fit(open.start, Math.min(open.end - open.start, most))
  while (arrivals.times[0] && arrivals.times[0].end <= open.start) arrivals.times.shift()

  const reachesNewest = open.start + count === job.read
  const mayGetMore = !open.retry && open.start >= arrivals.lastEnd
  const mayGrow = count < most && reachesNewest && mayGetMore
  const waitMs = Math.max(batch.waitMs, unread(job) ? WAIT_FOR_UNREAD_MS : 0)
  const dueAtMs = (arrivals.times[0]?.atMs ?? -Infinity) + waitMs
  if (!mayGrow || nowMs >= dueAtMs) return count
  if (arrivals.wakeAtMs !== dueAtMs) job.effects.push({ type: 'wake', inMs: dueAtMs - nowMs })
  arrivals.wakeAtMs = dueAtMs
  return 0
}
