import { getOrAdd } from '../../base/collections.js'
import { MAX_CLAIM_SLOTS, TIMING } from '../../protocol/limits.js'
import { gpuMatches, hasGpus, waitsForEngine } from '../../protocol/needs.js'
import { chooseGpus, couldUse, freeRoom, hasRoom, heldBy, isLeaving, needsOf, type Room, take } from './room.js'
import type { HeldSlot, KnownJob, NodeState } from './state.js'

/** Shares are sums of fractions, so equal ones may differ in the last digit. */
const EPSILON = 1e-9
/** A job with a free GPU waits this long for CPU-only calls to end. Then it starts beside them. */
const BORROW_AFTER_MS = 2000
/** Long enough to hear that the job has found room on another node, which saves a warm worker here. */
const GIVE_WAY_AFTER_MS = 300
/** A pool that gave way does not load its model again in every gap between another client's jobs. */
const SPARE_AFTER_YIELD_MS = 5000
/** A slot that was slow to load has turns this many times as long as that took. */
const TURN_PER_LOAD = 4
/** A map is small while it has had its slot for less than this, or if it has no more inputs than this. */
const SMALL_MAP_MS = 50
const SMALL_MAP_INPUTS = 32
/** How long a script takes to start its next small map. */
const NEXT_MAP_MS = 20
const WAITING_PER_CPU = 4
const WAITING_WORKER_MB = 80

const usesGpus = (job: KnownJob): boolean => job.advert.needs.gpu !== undefined

export const hasWaited = (job: KnownJob, nowMs: number): boolean => nowMs - job.shortSinceMs >= GIVE_WAY_AFTER_MS

/** The part of this node that one slot takes, by whichever resource it takes most of. */
function slotShare({ capacity, equipment }: NodeState, { advert: { needs } }: KnownJob): number {
  return Math.max(
    needs.milliCpus / capacity.milliCpus,
    needs.ramMb > 0 ? needs.ramMb / capacity.ramMb : 0,
    needs.gpu ? needs.gpu.count / equipment.gpus.length : 0
  )
}

const slotsClaimed = ({ lease }: KnownJob): number => lease?.claimed.length ?? 0

const slotsHeld = (job: KnownJob): number => (job.lease?.slots.size ?? 0) + slotsClaimed(job)

const wasNeverServed = (job: KnownJob): boolean => job.servedAtMs === -Infinity

/** Each call that waits frees a CPU for the next, and all of them together would leave no memory for what they wait for. */
function hasEnoughWaiting(node: NodeState, job: KnownJob, nowMs: number): boolean {
  const waiting = [...(job.lease?.slots.values() ?? [])].filter(slot => slot.isWaiting).length
  if (waiting === 0) return false
  const { milliCpus, ramMb } = job.advert.needs
  const isShortOfMemory = freeRoom(node).ramMb < 2 * ramMb || waiting * WAITING_WORKER_MB > node.available.ramMb / 2
  if (isShortOfMemory) return true
  // What they wait for may be more calls of the same function, so it slows down and does not stop.
  const areMany = waiting * milliCpus >= WAITING_PER_CPU * node.capacity.milliCpus
  return areMany && nowMs - job.servedAtMs < TIMING.idleSlotMs
}

function mayClaim(node: NodeState, job: KnownJob, nowMs: number): boolean {
  const { lease } = job
  const isInTouch = lease !== undefined && job.stream === 'open' && nowMs - lease.heardAtMs < TIMING.doubtMs
  if (!isInTouch || job.code !== 'ready' || hasEnoughWaiting(node, job, nowMs)) return false
  if (waitsForEngine(job.advert.needs, node.equipment)) return false
  const usableGpus = node.equipment.gpus.filter(gpu => gpu.state !== 'busy')
  return hasGpus(job.advert.needs, usableGpus)
}

const hasJustYielded = (job: KnownJob, nowMs: number): boolean => nowMs - job.yieldedAtMs < TIMING.turnMs

/**
 * For a job that is ending. A script's small maps often come in a row, and each would wait for a whole shard if the same
 * script's long job took the slot back in between. So they get a turn together.
 */
export function expectNextMap(node: NodeState, ended: KnownJob, nowMs: number): void {
  const { owner } = ended.advert
  const wasSmall = [...(ended.lease?.slots.values() ?? [])].some(slot => nowMs - slot.grantedAtMs < SMALL_MAP_MS)
  const waitsForSlot = (job: KnownJob): boolean =>
    job !== ended && job.advert.owner === owner && job.wanted > 0 && hasJustYielded(job, nowMs)
  if (!wasSmall || ![...node.jobs.values()].some(waitsForSlot)) return
  node.expected = { owner, untilMs: nowMs + NEXT_MAP_MS }
  // A timer may be a little early.
  node.effects.push({ type: 'wake', inMs: NEXT_MAP_MS + 2 })
}

function leavesRoomForNextMap({ expected }: NodeState, job: KnownJob, nowMs: number): boolean {
  return expected?.owner === job.advert.owner && nowMs < expected.untilMs && hasJustYielded(job, nowMs)
}

/** `count` says how many slots a job wants. */
function jobsThatMayClaim(node: NodeState, nowMs: number, count: (job: KnownJob) => number): KnownJob[] {
  if (node.mode !== 'working') return []
  return [...node.jobs.values()].filter(job => count(job) > slotsClaimed(job) && mayClaim(node, job, nowMs))
}

/** Jobs that have work for another slot, and will have no room for it even when the slots that are leaving have left. */
export function crowdedOut(node: NodeState, nowMs: number): KnownJob[] {
  const wanting = jobsThatMayClaim(node, nowMs, job => job.wanted)
  if (wanting.length === 0) return wanting
  const room = freeRoom(node, isLeaving)
  return wanting.filter(job => !hasRoom(room, needsOf(node, job)))
}

function cpusWithoutGpus(node: NodeState): number {
  return [...node.slots.values()].reduce(
    (sum, slot) => sum + (usesGpus(slot.job) ? 0 : heldBy(node, slot).milliCpus),
    0
  )
}

/** Room is saved up for a job with large calls, or small ones would take each piece as it came free. */
function mayPass(
  node: NodeState,
  room: Room,
  blocked: KnownJob,
  job: KnownJob,
  share: (job: KnownJob) => number
): boolean {
  const { needs } = blocked.advert
  if (needs.gpu && !hasGpus(needs, room.gpus)) {
    const need = needs.gpu
    const awaited = node.equipment.gpus.filter(gpu => gpuMatches(need, gpu)).map(gpu => gpu.index)
    if (!couldUse(node, job, awaited)) return true
  } else if (usesGpus(blocked) && !usesGpus(job)) {
    return false
  }
  if (share(blocked) === 0) return wasNeverServed(job) && share(job) === 0
  return share(job) + EPSILON < share(blocked) + slotShare(node, blocked)
}

/** A new job goes ahead of those that have just had a turn. It does not pass all, or a stream of new jobs would starve the rest. */
const inLineSinceMs = (job: KnownJob): number => (wasNeverServed(job) ? job.knownAtMs - TIMING.turnMs : job.servedAtMs)

/** Jobs with GPUs go first, then that with the smaller share, and then that which has been in line longer. */
function goesBefore(job: KnownJob, other: KnownJob, share: (job: KnownJob) => number): boolean {
  if (usesGpus(job) !== usesGpus(other)) return usesGpus(job)
  const lead = share(other) - share(job)
  if (lead > EPSILON) return true
  return lead > -EPSILON && inLineSinceMs(job) < inLineSinceMs(other)
}

/** For each job, the devices of each slot to claim. */
type PlannedSlots = Map<KnownJob, number[][]>

/** Returns whether some job went short of anything but GPUs. */
function shareOut(
  node: NodeState,
  room: Room,
  claims: PlannedSlots,
  count: (job: KnownJob) => number,
  nowMs: number
): boolean {
  const planned = (job: KnownJob): number => claims.get(job)?.length ?? 0
  const share = (job: KnownJob): number => (slotsHeld(job) + planned(job)) * slotShare(node, job)
  const isServed = (job: KnownJob): boolean => planned(job) + slotsClaimed(job) >= Math.min(count(job), MAX_CLAIM_SLOTS)
  let isShort = false
  let candidates = jobsThatMayClaim(node, nowMs, count).filter(
    job => !isServed(job) && !leavesRoomForNextMap(node, job, nowMs)
  )
  while (candidates.length > 0) {
    const next = candidates.reduce((best, job) => (goesBefore(job, best, share) ? job : best))
    const needs = needsOf(node, next)
    const borrows = usesGpus(next) && nowMs - next.shortSinceMs >= BORROW_AFTER_MS
    const roomForIt = borrows ? { ...room, milliCpus: room.milliCpus + cpusWithoutGpus(node) } : room
    if (hasRoom(roomForIt, needs)) {
      const gpus = chooseGpus(needs, room)
      take(room, needs, gpus)
      getOrAdd(claims, next, () => []).push(gpus)
      if (isServed(next)) candidates = candidates.filter(job => job !== next)
    } else {
      if (hasGpus(needs, room.gpus)) isShort = true
      candidates = candidates.filter(job => job !== next && mayPass(node, room, next, job, share))
    }
  }
  return isShort
}

/**
 * Which slots to claim for which job. Free room goes slot by slot to the job with the smallest share of this node, and
 * first to jobs with GPUs. Every node doing so gives equal shares of the mesh, with no agreement between them. What is
 * left over goes to pools that want to keep workers warm.
 */
export function planClaims(node: NodeState, nowMs: number): PlannedSlots {
  const claims: PlannedSlots = new Map()
  if (![...node.jobs.values()].some(job => job.wanted + job.spare > 0)) return claims
  const room = freeRoom(node)
  const isShort = shareOut(node, room, claims, job => job.wanted, nowMs)
  if (isShort) return claims
  const withSpare = (job: KnownJob): number =>
    job.spare > 0 && nowMs - job.yieldedAtMs >= SPARE_AFTER_YIELD_MS ? job.wanted + job.spare : 0
  shareOut(node, room, claims, withSpare, nowMs)
  return claims
}

/** Such a job keeps its turn against the same owner's newer ones, so that small maps end in order and do not all take turns. */
function isAboutToEnd({ job, queued, grantedAtMs }: HeldSlot, nowMs: number): boolean {
  const { total = Infinity } = job.advert
  return nowMs - grantedAtMs < SMALL_MAP_MS || (total <= SMALL_MAP_INPUTS && queued.length > 0)
}

/** Whether a slot that has just finished a shard should go: to another job, or back to the machine. */
export function shouldYield(node: NodeState, slot: HeldSlot, nowMs: number): boolean {
  const { job } = slot
  const room = freeRoom(node, isLeaving)
  const cpusLeft = room.milliCpus + (usesGpus(job) ? cpusWithoutGpus(node) : 0)
  const isOverdrawn = cpusLeft < 0 || (room.ramMb < 0 && needsOf(node, job).ramMb > 0)
  if (node.mode !== 'working' || isOverdrawn) return true
  const rivals = crowdedOut(node, nowMs).filter(
    rival => rival !== job && (!slot.lease.isPool || hasWaited(rival, nowMs))
  )
  if (rivals.length === 0) return false
  const unit = slotShare(node, job)
  const staying = [...slot.lease.slots.values()].filter(one => !isLeaving(one))
  const held = (staying.length + slot.lease.claimed.length) * unit
  const turnIsUp = nowMs - slot.grantedAtMs - slot.loadMs >= Math.max(TIMING.turnMs, TURN_PER_LOAD * slot.loadMs)
  return rivals.some(rival => {
    if (!hasGpus(rival.advert.needs, room.gpus)) {
      if (!couldUse(node, rival, slot.gpus)) return false
    } else if (usesGpus(rival) !== usesGpus(job)) {
      return usesGpus(rival)
    }
    const rivalUnit = slotShare(node, rival)
    const rivalHeld = slotsHeld(rival) * rivalUnit
    const wouldStillHaveLess = rivalHeld + rivalUnit <= held - unit + EPSILON
    if (wouldStillHaveLess) return true
    const endsFirst = rival.advert.owner === job.advert.owner && isAboutToEnd(slot, nowMs)
    if (rivalHeld === 0) return turnIsUp || (wasNeverServed(rival) && !endsFirst)
    // Equal shares are out of reach, so jobs with slots of one size take turns with the odd slot.
    const hasSameUnit = Math.abs(rivalUnit - unit) < EPSILON
    return turnIsUp && hasSameUnit && rivalHeld < held - EPSILON
  })
}

/** The fewest of these idle slots that make room for what `rival` wants, those idle longest first. */
export function inTheWay(node: NodeState, rival: KnownJob, idle: HeldSlot[]): HeldSlot[] {
  const needs = needsOf(node, rival)
  const fitting = (without: Set<HeldSlot>): number => {
    const room = freeRoom(node, slot => isLeaving(slot) || without.has(slot))
    let count = 0
    while (count < rival.wanted && hasRoom(room, needs)) {
      take(room, needs, chooseGpus(needs, room))
      count++
    }
    return count
  }
  const going = new Set(idle.filter(slot => slot.job !== rival).sort((a, b) => b.idleSinceMs - a.idleSinceMs))
  const most = going.size > 0 ? fitting(going) : 0
  if (most === 0) return []
  for (const slot of [...going]) {
    going.delete(slot)
    if (fitting(going) < most) going.add(slot)
  }
  return [...going]
}
