import { MAX_CLAIM_SLOTS, TIMING } from '../../protocol/limits.js'
import type { Needs } from '../../protocol/messages/membership.js'
import { fits } from '../fit.js'
import type { HeldSlot, KnownJob, NodeState } from './state.js'

/** Shares are sums of fractions, so equal ones may differ in the last digit. */
const EPSILON = 1e-9
const EMPTY_WORKER_MB = 16

function take(room: Needs, needs: Needs, count = 1): void {
  room.milliCpus -= needs.milliCpus * count
  room.ramMb -= needs.ramMb * count
}

/** However much a job was seen to use, one call of it may try. */
function needsOf(node: NodeState, { advert: { needs }, observed }: KnownJob): Needs {
  return needs.ramMb > 0 ? needs : { milliCpus: needs.milliCpus, ramMb: Math.min(observed.ramMb, node.available.ramMb) }
}

export function freeRoom(node: NodeState): Needs {
  const room = { ...node.available }
  for (const slot of node.slots) take(room, needsOf(node, slot.job))
  for (const job of node.jobs.values()) if (job.lease?.claimed) take(room, needsOf(node, job), job.lease.claimed)
  return room
}

/** The part of this node that one slot takes, by whichever resource it takes more of. */
function slotShare(node: NodeState, { advert: { needs } }: KnownJob): number {
  return Math.max(needs.milliCpus / node.capacity.milliCpus, needs.ramMb && needs.ramMb / node.capacity.ramMb)
}

function slotsHeld({ lease }: KnownJob): number {
  return lease ? lease.slots.size + lease.claimed : 0
}

/** A tiny `funcCpu` would otherwise start more processes than the machine has memory for. */
function maxWorkers({ capacity, available }: NodeState): number {
  return Math.max(Math.ceil(capacity.milliCpus / 1000), Math.floor(available.ramMb / EMPTY_WORKER_MB))
}

function wantingJobs(node: NodeState, nowMs: number): KnownJob[] {
  if (node.mode !== 'working') return []
  return [...node.jobs.values()].filter(
    job =>
      job.wanted > (job.lease?.claimed ?? 0) &&
      job.code === 'ready' &&
      job.stream === 'open' &&
      nowMs - job.lease!.heardAtMs < TIMING.doubtMs
  )
}

/** Jobs that want a slot and have no room for one. */
export function crowdedOut(node: NodeState, nowMs: number): KnownJob[] {
  const wanting = wantingJobs(node, nowMs)
  if (wanting.length === 0) return wanting
  const room = freeRoom(node)
  return wanting.filter(job => node.slots.size >= maxWorkers(node) || !fits(needsOf(node, job), room))
}

/**
 * How many slots to claim for which job. Free room goes slot by slot to the job with the smallest share of this
 * node. Every node doing so gives equal shares of the mesh, with no agreement between them.
 */
export function planClaims(node: NodeState, nowMs: number): Map<KnownJob, number> {
  const claims = new Map<KnownJob, number>()
  let candidates = wantingJobs(node, nowMs)
  if (candidates.length === 0) return claims
  const room = freeRoom(node)
  const planned = (job: KnownJob): number => claims.get(job) ?? 0
  const share = (job: KnownJob): number => (slotsHeld(job) + planned(job)) * slotShare(node, job)
  for (
    let workersLeft = maxWorkers(node) - [...node.jobs.values()].reduce((sum, job) => sum + slotsHeld(job), 0);
    candidates.length > 0 && workersLeft > 0;
  ) {
    const next = candidates.reduce((a, b) => {
      const lead = share(a) - share(b)
      return lead > EPSILON || (lead > -EPSILON && b.servedAtMs < a.servedAtMs) ? b : a
    })
    if (fits(needsOf(node, next), room)) {
      take(room, needsOf(node, next))
      workersLeft--
      claims.set(next, planned(next) + 1)
      if (planned(next) + next.lease!.claimed >= Math.min(next.wanted, MAX_CLAIM_SLOTS))
        candidates = candidates.filter(job => job !== next)
    } else {
      // Room is saved up for a job with large calls, or small ones would take each piece as it came free.
      const mayPass = (job: KnownJob): boolean =>
        share(next) === 0
          ? job.servedAtMs === -Infinity && share(job) === 0
          : share(job) + EPSILON < share(next) + slotShare(node, next)
      candidates = candidates.filter(job => job !== next && mayPass(job))
    }
  }
  return claims
}

/** Whether a slot that is between two shards should go: to another job, or back to the machine. */
export function shouldYield(node: NodeState, slot: HeldSlot, nowMs: number): boolean {
  const room = freeRoom(node)
  if (node.mode !== 'working' || room.milliCpus < 0 || (room.ramMb < 0 && needsOf(node, slot.job).ramMb > 0))
    return true
  const unit = slotShare(node, slot.job)
  const held = slotsHeld(slot.job) * unit
  const turnIsUp = nowMs - slot.grantedAtMs >= TIMING.turnMs
  return crowdedOut(node, nowMs).some(rival => {
    if (rival === slot.job) return false
    const rivalUnit = slotShare(node, rival)
    const rivalHeld = slotsHeld(rival) * rivalUnit
    if (rivalHeld + rivalUnit <= held - unit + EPSILON) return true
    if (rivalHeld === 0) return turnIsUp || rival.servedAtMs === -Infinity
    return turnIsUp && Math.abs(rivalUnit - unit) < EPSILON && rivalHeld < held - EPSILON
  })
}
