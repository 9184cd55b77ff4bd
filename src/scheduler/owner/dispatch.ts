// Which open inputs go to which slot.
import { batchSize, nextBatch } from './batches.js'
import { recallable, remaining } from './demand.js'
import type { Range } from './open-inputs.js'
import { budgetMs, plannedCount } from './sizing.js'
import type { OwnerState, SlotState } from './state.js'

/** Where a lane comes free less often, waiting at the node saves little and delays a slot that frees sooner. */
const MAX_PREFETCH_BEHIND_MS = 250
/** A node with very many lanes gets its shards in waves, so that no queue on the way overflows. */
const MAX_UNACKED_SHARDS = 8192

/** How many inputs from the front of `open` make a shard now. Zero if they are a batch that waits to fill. */
export function nextCount(job: OwnerState, open: Range, nowMs: number): number {
  if (job.plan.batch) return nextBatch(job, open, nowMs)
  return job.inputs.fit(open.start, plannedCount(job, open))
}

export function assign(job: OwnerState, slot: SlotState, start: number, count: number, nowMs: number): void {
  const range = job.open.take(start, count)
  const id = job.newId()
  job.addShard(slot, id, range, nowMs)
  const tried = job.attempts.get(start)
  const { payload, parts } = job.inputs.pack(start, count)
  job.send(slot.lease, {
    type: 'shard',
    shard: id,
    slot: slot.id,
    start,
    count,
    attempt: 1 + (tried ? tried.failures + tried.crashes : 0),
    careful: range.careful === true || job.plan.spec.timeoutMs !== undefined,
    budgetMs: budgetMs(job, count),
    parts,
    payload
  })
}

/** Inputs that are suspected of a crash run in small company, or for batches in none. */
function suitsCrowd(job: OwnerState, slot: SlotState, { crowd }: Range): boolean {
  if (job.lanesPerSlot === 1) return true
  if (!job.plan.batch) return slot.shards.length < (crowd ?? Infinity)
  const holdsSuspects = slot.crowd < Infinity
  return !holdsSuspects && (crowd === undefined || slot.shards.length === 0)
}

/** Slots take turns, except that a pool fills its oldest first, so that those it has too many of fall idle. */
function pick(job: OwnerState, slots: Set<SlotState>, range: Range, order: 'turns' | 'oldest'): SlotState | undefined {
  let oldest: SlotState | undefined
  for (const slot of slots) {
    const isBackedUp = slot.lease.sequence.unacked().length >= MAX_UNACKED_SHARDS
    if (isBackedUp || !suitsCrowd(job, slot, range)) continue
    if (order === 'turns') return slot
    if (!oldest || slot.id < oldest.id) oldest = slot
  }
  return oldest
}

/** Whether a shard may wait at a node, behind those that run there. */
function mayPrefetch(job: OwnerState): boolean {
  const calls = remaining(job) / batchSize(job)
  const hasPlenty = calls >= job.slotCount && job.open.count >= batchSize(job)
  const aheadMs = (job.sizing.msPerInput * batchSize(job)) / job.lanesPerSlot
  // Lanes that start together end together, and refilling them all from here would take long.
  const isFirstWave = job.lanesPerSlot > 1 && job.sizing.msPerInput === Infinity && calls >= job.laneCount
  return hasPlenty && (isFirstWave || aheadMs <= MAX_PREFETCH_BEHIND_MS)
}

/** Asks for as many waiting shards back as there are free lanes. */
function recall(job: OwnerState, nowMs: number): void {
  const waiting = recallable(job, nowMs)
  const notRecalled = waiting.filter(shard => !shard.recalled)
  const onTheirWay = waiting.length - notRecalled.length
  for (const shard of notRecalled.slice(0, Math.max(0, job.freeLanes - onTheirWay))) {
    shard.recalled = true
    job.send(shard.slot.lease, { type: 'recall', shard: shard.id })
  }
}

/** Fills slots up to their target, then their other lanes, and then puts shards behind the running ones. */
export function dispatch(job: OwnerState, nowMs: number): void {
  const { belowTarget, belowLanes, busy } = job.slotsByLoad
  for (let first = job.open.first(); first; first = job.open.first()) {
    const slot =
      pick(job, belowTarget, first, job.pool ? 'oldest' : 'turns') ??
      pick(job, belowLanes, first, 'turns') ??
      (mayPrefetch(job) ? pick(job, busy, first, 'turns') : undefined)
    if (!slot) break
    const count = nextCount(job, first, nowMs)
    if (count === 0) break
    assign(job, slot, first.start, count, nowMs)
  }
  if (belowTarget.size > 0) recall(job, nowMs)
}
