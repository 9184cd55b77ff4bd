import { batchSize, nextBatch } from './batches.js'
import { recallable, remaining } from './demand.js'
import type { Range } from './open-inputs.js'
import type { OwnerState, ShardState, SlotState } from './state.js'

/** Behind a longer shard, waiting at the node saves little and delays a slot that frees sooner. */
const MAX_PREFETCH_BEHIND_MS = 250
/** A node with very many lanes gets its shards in waves, so that no queue on the way overflows. */
const MAX_UNACKED_SHARDS = 8192

function nextCount(job: OwnerState, first: Range, nowMs: number): number {
  if (job.plan.batch) return nextBatch(job, first, nowMs)
  // Shards shrink toward the end, so that slots finish together.
  const fairPart = Math.ceil(remaining(job) / (2 * job.laneCount))
  const most = Math.min(first.end - first.start, job.plan.spec.maxCallsPerWorker ?? Infinity)
  return job.inputs.fit(first.start, Math.min(most, job.sizing.inputs, fairPart))
}

function assign(job: OwnerState, slot: SlotState, count: number, nowMs: number): void {
  const range = job.open.take(count)
  const shard: ShardState = {
    ...range,
    id: job.nextId++,
    slot,
    next: range.start,
    sizing: job.sizing.generation,
    sentAtMs: nowMs,
    elapsedMs: 0,
    resultBytes: 0,
    recalled: false,
    withdrawn: false
  }
  slot.shards.push(shard)
  slot.crowd = Math.min(slot.crowd, range.crowd ?? Infinity)
  slot.lease.shards.set(shard.id, shard)
  job.shardCount++
  job.refile(slot)
  const tried = job.attempts.get(range.start)
  job.send(slot.lease, {
    type: 'shard',
    shard: shard.id,
    slot: slot.id,
    start: range.start,
    count,
    attempt: 1 + (tried ? tried.failures + tried.crashes : 0),
    careful: range.careful === true || job.plan.spec.timeoutMs !== undefined,
    ...job.inputs.pack(range.start, count)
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

/** For a job without concurrency, whose shard would wait behind the running one. */
function mayPrefetch(job: OwnerState): boolean {
  const calls = remaining(job) / batchSize(job)
  const aheadMs = job.sizing.msPerInput * batchSize(job)
  return aheadMs <= MAX_PREFETCH_BEHIND_MS && calls >= job.slotCount && job.open.count >= batchSize(job)
}

function recall(job: OwnerState, nowMs: number): void {
  const waiting = recallable(job, nowMs).map(slot => slot.shards[1]!)
  const stillWanted = job.slotsByLoad[0].size - waiting.filter(shard => shard.recalled).length
  for (const shard of waiting.filter(candidate => !candidate.recalled).slice(0, Math.max(0, stillWanted))) {
    shard.recalled = true
    job.send(shard.slot.lease, { type: 'recall', shard: shard.id })
  }
}

/** Fills slots up to their target, and then beyond it. */
export function dispatch(job: OwnerState, nowMs: number): void {
  const [belowTarget, atTarget] = job.slotsByLoad
  for (let first = job.open.first(); first; first = job.open.first()) {
    const slot =
      pick(job, belowTarget, first, job.pool !== undefined) ??
      (job.lanesPerSlot > 1 || mayPrefetch(job) ? pick(job, atTarget, first, false) : undefined)
    const count = slot ? nextCount(job, first, nowMs) : 0
    if (count === 0) break
    assign(job, slot!, count, nowMs)
  }
  if (belowTarget.size > 0) recall(job, nowMs)
}
