// Which open inputs go to which slot.
import { admissionOf, admissionOfCopy, MAX_PASSED_OVER } from './admission.js'
import { batchSize, nextBatch } from './batches.js'
import { recallable, remaining } from './demand.js'
import { NEARNESS_WINDOW, nearestRun } from './nearness.js'
import type { Range } from './open-inputs.js'
import { slowCallOf, startRace } from './races.js'
import { budgetMs, plannedCount } from './sizing.js'
import type { OwnerState, ShardState, SlotState } from './state.js'
import { type Admits, NOTHING_BLOCKED } from './troubles.js'

/** Where a lane comes free less often, waiting at the node saves little and delays a slot that frees sooner. */
const MAX_PREFETCH_BEHIND_MS = 250
/** A node with very many lanes gets its shards in waves, so that no queue on the way overflows. */
const MAX_UNACKED_SHARDS = 8192

/** How many inputs from the front of `open` make a shard now. Zero if they are a batch that waits to fill. */
export function nextCount(job: OwnerState, open: Range, nowMs: number): number {
  if (job.plan.batch) return nextBatch(job, open, nowMs)
  return job.inputs.fit(open.start, plannedCount(job, open))
}

function sendShard(job: OwnerState, slot: SlotState, range: Range, nowMs: number): ShardState {
  const { start } = range
  const count = range.end - start
  const shard = job.addShard(slot, job.newId(), range, nowMs)
  const { payload, parts } = job.inputs.pack(start, count)
  shard.method = parts?.[0]?.method
  job.send(slot.lease, {
    type: 'shard',
    shard: shard.id,
    slot: slot.id,
    start,
    count,
    attempt: 1 + (job.attempts.get(start)?.made ?? 0),
    careful: range.careful === true,
    budgetMs: budgetMs(job, count),
    parts,
    payload
  })
  return shard
}

export function assign(job: OwnerState, slot: SlotState, start: number, count: number, nowMs: number): void {
  sendShard(job, slot, job.open.take(start, count), nowMs)
}

/** Inputs that are suspected of a crash run in small company, or for batches in none. */
function suitsCrowd(job: OwnerState, slot: SlotState, { crowd }: Range): boolean {
  if (job.lanesPerSlot === 1) return true
  if (!job.plan.batch) return slot.shards.length < (crowd ?? Infinity)
  const holdsSuspects = slot.crowd < Infinity
  return !holdsSuspects && (crowd === undefined || slot.shards.length === 0)
}

/** Slots take turns, except that a pool fills its oldest first, so that those it has too many of fall idle. */
function pick(
  job: OwnerState,
  slots: Set<SlotState>,
  range: Range,
  admits: Admits | undefined,
  order: 'turns' | 'oldest'
): SlotState | undefined {
  let oldest: SlotState | undefined
  for (const slot of slots) {
    const isBackedUp = slot.lease.sequence.unacked().length >= MAX_UNACKED_SHARDS
    const isBarred = admits !== undefined && !admits(slot.lease.node)
    if (isBackedUp || isBarred || !suitsCrowd(job, slot, range)) continue
    if (order === 'turns') return slot
    if (!oldest || slot.id < oldest.id) oldest = slot
  }
  return oldest
}

function pickFreeLane(job: OwnerState, range: Range, admits: Admits | undefined): SlotState | undefined {
  const { belowTarget, belowLanes } = job.slotsByLoad
  return (
    pick(job, belowTarget, range, admits, job.pool ? 'oldest' : 'turns') ??
    pick(job, belowLanes, range, admits, 'turns')
  )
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

/** Asks for as many waiting shards back as there are free lanes, of those that may run there. */
function recall(job: OwnerState, nowMs: number): void {
  const couldStart = (shard: ShardState): boolean => {
    const admits = admissionOf(job, shard, nowMs)
    return !admits || [...job.slotsByLoad.belowTarget].some(slot => admits(slot.lease.node))
  }
  const waiting = recallable(job, nowMs).filter(couldStart)
  const notRecalled = waiting.filter(shard => !shard.recalled)
  const onTheirWay = waiting.length - notRecalled.length
  for (const shard of notRecalled.slice(0, Math.max(0, job.freeLanes - onTheirWay))) {
    shard.recalled = true
    job.send(shard.slot.lease, { type: 'recall', shard: shard.id })
  }
}

/** The nodes with a slot that could take another shard. */
function nodesWithRoom({ slotsByLoad: { belowTarget, belowLanes, busy } }: OwnerState): Set<string> {
  return new Set([...belowTarget, ...belowLanes, ...busy].map(slot => slot.lease.node))
}

/** Undefined if it makes no difference which inputs this slot gets. */
function nearestTo(job: OwnerState, slot: SlotState, nowMs: number): Range | undefined {
  const nearnessOf = job.plan.batch ? undefined : job.inputs.nearnessTo?.(slot.lease.node)
  if (!nearnessOf) return undefined
  const isPlain = (range: Range): boolean => range.crowd === undefined && !admissionOf(job, range, nowMs)
  return nearestRun(job.open.ranges().slice(0, NEARNESS_WINDOW).filter(isPlain), nearnessOf)
}

/**
 * Fills slots up to their target, then their other lanes, and then puts shards behind the running ones. Inputs that
 * wait for certain nodes are passed over, but only by the other nodes. Returns whom they wait for.
 */
function placeInputs(job: OwnerState, nowMs: number): Admits[] {
  const passedOver: Admits[] = []
  /** Once inputs have been passed over: the nodes that may run none of them. */
  let others: Set<string> | undefined
  while (passedOver.length < MAX_PASSED_OVER && others?.size !== 0) {
    const range = job.open.ranges()[passedOver.length]
    if (!range) break
    const admits = admissionOf(job, range, nowMs)
    const mayRun = others ? within(others, admits) : admits
    const slot =
      pickFreeLane(job, range, mayRun) ??
      (mayPrefetch(job) ? pick(job, job.slotsByLoad.busy, range, mayRun, 'turns') : undefined)
    if (slot) {
      const chosen = (mayRun ? undefined : nearestTo(job, slot, nowMs)) ?? range
      const count = nextCount(job, chosen, nowMs)
      if (count === 0) break
      assign(job, slot, chosen.start, count, nowMs)
    } else {
      if (!admits) break
      passedOver.push(admits)
      others ??= nodesWithRoom(job)
      for (const node of others) if (admits(node)) others.delete(node)
    }
  }
  return passedOver
}

function within(nodes: Set<string>, admits: Admits | undefined): Admits {
  return node => nodes.has(node) && (admits?.(node) ?? true)
}

/** Starts copies of stragglers in free lanes. Returns whom the rest wait for. */
function placeCopies(job: OwnerState, nowMs: number): Admits[] {
  const unplaced: Admits[] = []
  for (const shard of job.pace.toCopy) {
    const isUnchanged = shard.slot.lease.shards.has(shard.id) && shard.seen?.next === shard.next
    if (!isUnchanged || shard.race || shard.isVoid || shard.withdrawn) continue
    const call = slowCallOf(job, shard)
    const admits = admissionOfCopy(job, shard)
    const slot = pickFreeLane(job, call, admits)
    if (slot) startRace(shard, sendShard(job, slot, call, nowMs))
    else unplaced.push(admits)
  }
  return unplaced
}

function noteBlocked(job: OwnerState, inputs: Admits[], copies: Admits[]): void {
  const waiting = [...inputs, ...copies]
  if (waiting.length === 0) {
    job.blocked = NOTHING_BLOCKED
    return
  }
  // The nodes that it waits for may believe that the job wants no slot.
  if (job.blocked === NOTHING_BLOCKED) job.advert.owed = true
  const useless = [...job.slotsByLoad.belowTarget].filter(slot => !waiting.some(admits => admits(slot.lease.node)))
  const uselessLanes = useless.reduce((sum, slot) => sum + slot.freeLanes, 0)
  job.blocked = { inputs, copies, uselessSlots: useless.length, uselessLanes }
}

export function dispatch(job: OwnerState, nowMs: number): void {
  const inputs = placeInputs(job, nowMs)
  const copies = placeCopies(job, nowMs)
  noteBlocked(job, inputs, copies)
  if (job.slotsByLoad.belowTarget.size > 0) recall(job, nowMs)
}
