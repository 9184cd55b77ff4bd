import { present } from '../../base/invariant.js'
import { SHARD_BUDGET_MS } from '../../protocol/limits.js'
import { batchSize, unread } from './batches.js'
import type { OwnerState, ShardState } from './state.js'

const LEAST_READ_AHEAD = 32
const MOST_READ_AHEAD = 1_000_000

/** Inputs still to be handed out, counting those not read yet. */
export function remaining(job: OwnerState): number {
  return job.open.count + (unread(job) ?? Infinity)
}

/** Shards that wait at a node and would be better off in a free lane. */
export function recallable(job: OwnerState, nowMs: number): ShardState[] {
  return [...job.slotsWithQueue]
    .flatMap(slot => slot.shards.slice(slot.lanes))
    .filter(shard => job.total !== undefined || nowMs - shard.sentAtMs > SHARD_BUDGET_MS)
}

/** What `maxParallelism` leaves for further slots. */
export function lanesAllowed(job: OwnerState): number {
  return job.plan.maxParallelism - job.laneCount - job.unconfirmed.reduce((sum, entry) => sum + entry.lanes, 0)
}

/** What that and `maxContainers` leave, in slots. */
export function slotsAllowed(job: OwnerState): number {
  return Math.min(
    Math.ceil(lanesAllowed(job) / job.lanesPerSlot),
    (job.pool?.scaling.maxContainers ?? Infinity) - job.slotCount,
    Number.MAX_SAFE_INTEGER
  )
}

function callsWaiting(job: OwnerState): number {
  const calls = job.open.count > 0 ? Math.ceil(remaining(job) / batchSize(job)) : 0
  return calls + job.blocked.copies.length
}

/** How many slots would carry all calls, running and waiting, at their target. */
export function slotsNeeded(job: OwnerState): number {
  return Math.ceil((job.shardCount + callsWaiting(job)) / job.targetPerSlot) + job.blocked.uselessSlots
}

/** How many workers a pool should have, if the mesh has room. */
export function poolSize(job: OwnerState): number {
  const { scaling, inUse } = present(job.pool, 'only a pool has a size')
  const active = Math.max(slotsNeeded(job), inUse)
  const wished = Math.max(scaling.minContainers, active > 0 ? active + scaling.bufferContainers : 0)
  return Math.min(scaling.maxContainers, wished)
}

function mapSlotsWanted(job: OwnerState, nowMs: number): number {
  const waiting = callsWaiting(job) + (job.open.count > 0 ? 0 : recallable(job, nowMs).length)
  const usefulLanes = job.freeLanes - job.blocked.uselessLanes
  return Math.ceil((waiting - usefulLanes) / job.targetPerSlot)
}

/** How many more slots the job has work for now, and how many beyond those it would like to keep warm. */
export function slotsWanted(job: OwnerState, nowMs: number): { open: number; spare: number } {
  const { pool } = job
  const allowed = slotsAllowed(job)
  const within = (count: number): number => Math.max(0, Math.min(allowed, count))
  if (!pool) return { open: within(mapSlotsWanted(job, nowMs)), spare: 0 }
  const staying = job.slotCount - job.drainingCount
  const open = within(slotsNeeded(job) - staying)
  return { open, spare: Math.max(0, within(poolSize(job) - staying) - open) }
}

/** How many more inputs to read: enough to fill every lane twice, and no more. */
export function inputsWanted(job: OwnerState): number {
  if (job.ended || job.total !== undefined) return 0
  const perShard = job.plan.batch ? batchSize(job) : job.sizing.inputs
  const twice = 2 * perShard * (job.laneCount + job.lanesPerSlot)
  const enough = Math.max(LEAST_READ_AHEAD, Math.min(twice, MOST_READ_AHEAD))
  return job.open.count > enough / 2 ? 0 : enough - job.open.count
}
