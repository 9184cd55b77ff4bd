import {
  LONGEST_SHARD_MS,
  MAX_SHARD_INPUTS,
  SHARD_BUDGET_MS,
  SHARD_TARGET_MS,
  shardTimeScale,
  SHORTEST_SHARD_MS
} from '../../protocol/limits.js'
import { batchSize, nextBatch } from './batches.js'
import { recallable, remaining } from './demand.js'
import type { Range } from './open-inputs.js'
import type { OwnerState, SlotState } from './state.js'

/** Where a lane comes free less often, waiting at the node saves little and delays a slot that frees sooner. */
const MAX_PREFETCH_BEHIND_MS = 250
/** A node with very many lanes gets its shards in waves, so that no queue on the way overflows. */
const MAX_UNACKED_SHARDS = 8192

function nextCount(job: OwnerState, first: Range, nowMs: number): number {
  if (job.plan.batch) return nextBatch(job, first, nowMs)
  // Shards shrink toward the end, so that slots finish together.
  const fairPart = Math.max(
    Math.ceil(remaining(job) / (2 * job.laneCount)),
    job.pool ? 0 : Math.floor(SHORTEST_SHARD_MS / job.sizing.msPerInput)
  )
  const most = Math.min(first.end - first.start, job.plan.spec.maxCallsPerWorker ?? Infinity)
  const isBrief = job.plan.briefOn !== undefined && first.start === 0 && job.sizing.generation === 0
  return job.inputs.fit(first.start, Math.min(most, isBrief ? MAX_SHARD_INPUTS : Math.min(job.sizing.inputs, fairPart)))
}

function budgetMs(job: OwnerState, count: number): number | undefined {
  if (job.sizing.msPerInput === Infinity) return undefined
  const budget = (SHARD_BUDGET_MS / SHARD_TARGET_MS) * Math.min(LONGEST_SHARD_MS, count * job.sizing.msPerInput)
  return !job.pool && count > 1 && budget > SHARD_BUDGET_MS * shardTimeScale(job.plan.spec) ? budget : undefined
}

function assign(job: OwnerState, slot: SlotState, count: number, nowMs: number): void {
  const range = job.open.take(count)
  const id = job.nextId++
  job.addShard(slot, id, range, nowMs)
  const tried = job.attempts.get(range.start)
  const { payload, parts } = job.inputs.pack(range.start, count)
  job.send(slot.lease, {
    type: 'shard',
    shard: id,
    slot: slot.id,
    start: range.start,
    count,
    attempt: 1 + (tried ? tried.failures + tried.crashes : 0),
    careful: range.careful === true || job.plan.spec.timeoutMs !== undefined,
    budgetMs: budgetMs(job, count),
    parts,
    payload
  })
}

/** Slots take turns, except that a pool fills its oldest first, so that those it has too many of fall idle. */
function pick(job: OwnerState, slots: Set<SlotState>, { crowd }: Range, pack: boolean): SlotState | undefined {
  const loadBelow = crowd === undefined || job.lanesPerSlot === 1 ? Infinity : job.plan.batch ? 1 : crowd
  let oldest: SlotState | undefined
  for (const slot of slots) {
    const fitsIn = slot.shards.length < loadBelow && !(job.plan.batch && job.lanesPerSlot > 1 && slot.crowd < Infinity)
    if (!fitsIn || slot.lease.sequence.unacked().length >= MAX_UNACKED_SHARDS) continue
    if (!pack) return slot
    if (!oldest || slot.id < oldest.id) oldest = slot
  }
  return oldest
}

function mayPrefetch(job: OwnerState): boolean {
  const calls = remaining(job) / batchSize(job)
  const aheadMs = (job.sizing.msPerInput * batchSize(job)) / job.lanesPerSlot
  // Lanes that start together end together, and refilling them all from here would take long.
  const isFirstWave = job.lanesPerSlot > 1 && job.sizing.msPerInput === Infinity && calls >= job.laneCount
  return (
    (isFirstWave || aheadMs <= MAX_PREFETCH_BEHIND_MS) && calls >= job.slotCount && job.open.count >= batchSize(job)
  )
}

function recall(job: OwnerState, nowMs: number): void {
  const waiting = recallable(job, nowMs)
  const stillWanted = job.freeLanes - waiting.filter(shard => shard.recalled).length
  for (const shard of waiting.filter(candidate => !candidate.recalled).slice(0, Math.max(0, stillWanted))) {
    shard.recalled = true
    job.send(shard.slot.lease, { type: 'recall', shard: shard.id })
  }
}

/** Fills slots up to their target, then their other lanes, and then puts shards behind the running ones. */
export function dispatch(job: OwnerState, nowMs: number): void {
  const { belowTarget, belowLanes, busy } = job.slotsByLoad
  for (let first = job.open.first(); first; first = job.open.first()) {
    const slot =
      pick(job, belowTarget, first, job.pool !== undefined) ??
      pick(job, belowLanes, first, false) ??
      (mayPrefetch(job) ? pick(job, busy, first, false) : undefined)
    const count = slot ? nextCount(job, first, nowMs) : 0
    if (count === 0) break
    assign(job, slot!, count, nowMs)
  }
  if (belowTarget.size > 0) recall(job, nowMs)
}
