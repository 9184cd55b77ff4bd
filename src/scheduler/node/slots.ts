import { present } from '../../base/invariant.js'
import { TIMING } from '../../protocol/limits.js'
import type { Shard, SlotStatus } from '../../protocol/messages/lease.js'
import { waitsForEngine } from '../../protocol/needs.js'
import { crowdedOut, hasWaited, inTheWay, shouldYield } from './placement.js'
import { isLeaving, isWorking } from './room.js'
import type { HeldLease, HeldSlot, KnownJob, NodeState } from './state.js'

/** Long enough for the owner to answer the report that left the slot empty. */
const CONTESTED_IDLE_MS = 200

export function onGrant(node: NodeState, job: KnownJob, lease: HeldLease, ids: number[], nowMs: number): void {
  const { claimed } = lease
  const refused = ids.length < claimed.length
  const grantedAsSpare = Math.max(0, ids.length - job.wanted)
  job.spare = refused ? 0 : Math.max(0, job.spare - grantedAsSpare)
  job.wanted = refused ? 0 : Math.max(0, job.wanted - ids.length)
  if (ids.length > 0) job.servedAtMs = nowMs
  const granted = [...new Set(ids)].filter(id => !lease.slots.has(id)).slice(0, claimed.length)
  lease.claimed = []
  for (const [at, id] of granted.entries()) {
    const slot: HeldSlot = {
      id,
      key: node.newKey(),
      job,
      lease,
      gpus: present(claimed[at], 'no more slots are taken than were claimed'),
      running: new Map(),
      queued: [],
      phase: 'active',
      isLoading: lease.isPool,
      isKilled: false,
      loadMs: 0,
      grantedAtMs: nowMs,
      idleSinceMs: nowMs
    }
    lease.slots.set(id, slot)
    node.slots.set(slot.key, slot)
    node.effects.push({ type: 'open-slot', jobId: job.advert.jobId, slot: slot.key, gpus: slot.gpus })
  }
}

function notifyOfStatus(node: NodeState, slot: HeldSlot, status: SlotStatus): void {
  if (slot.job.lease === slot.lease) node.send(slot.job, { type: 'status', slot: slot.id, status })
}

function giveBack(node: NodeState, { job, lease }: HeldSlot, shard: Shard): void {
  if (job.lease === lease) node.send(job, { type: 'return', shard: shard.shard, from: shard.start, reason: 'recalled' })
}

export function onSlotClosed(node: NodeState, slot: HeldSlot, nowMs: number): void {
  node.slots.delete(slot.key)
  slot.lease.slots.delete(slot.id)
  slot.job.servedAtMs = nowMs
  if (slot.job.lease === slot.lease) node.send(slot.job, { type: 'release', slot: slot.id })
}

/** Gives the slot up when its running shards have ended. */
export function drain(node: NodeState, slot: HeldSlot, nowMs: number): void {
  if (slot.phase === 'closing') return
  // A model or a GPU stays in use until its worker has exited. Any other worker is idle, and takes next to nothing.
  const waitsForWorker = slot.lease.isPool || slot.gpus.length > 0
  if (slot.phase === 'active' && (waitsForWorker || slot.running.size > 0)) {
    slot.phase = 'draining'
    notifyOfStatus(node, slot, 'draining')
    for (const shard of slot.queued.splice(0)) giveBack(node, slot, shard)
  }
  if (slot.running.size > 0) return
  slot.phase = 'closing'
  node.effects.push({ type: 'close-slot', slot: slot.key })
  if (!waitsForWorker) onSlotClosed(node, slot, nowMs)
}

/** Gives the slot up, first stopping its calls. The owner reopens whatever of its shards was not reported. */
export function release(node: NodeState, slot: HeldSlot, nowMs: number): void {
  drain(node, slot, nowMs)
  if (slot.phase !== 'draining') return
  slot.phase = 'stopping'
  node.effects.push({ type: 'stop', slot: slot.key })
}

function mayRun(lease: HeldLease, nowMs: number): boolean {
  return !lease.capped || nowMs < lease.validUntilMs
}

export function startQueued(node: NodeState, slot: HeldSlot, nowMs: number): void {
  const mayStart = node.mode === 'working' && slot.job.stream === 'open' && mayRun(slot.lease, nowMs)
  if (!mayStart) return
  for (const shard of slot.queued.splice(0, slot.lease.lanes - slot.running.size)) {
    const run = node.newKey()
    slot.running.set(run, { shard, next: shard.start, end: shard.start + shard.count })
    node.runs.set(run, slot)
    node.effects.push({ type: 'run', slot: slot.key, run, shard })
  }
}

export function onShard(node: NodeState, lease: HeldLease, shard: Shard, nowMs: number): void {
  if (!lease.isPool) lease.fedAtMs = nowMs
  const slot = lease.slots.get(shard.slot)
  // The shard crossed our release of its slot, which reopens it.
  if (!slot) return
  if (isLeaving(slot) || slot.queued.length >= lease.lanes) return giveBack(node, slot, shard)
  slot.queued.push(shard)
  startQueued(node, slot, nowMs)
}

/** A shard that has started is left alone, unless it is `withdrawn`. */
export function onRecall(node: NodeState, lease: HeldLease, id: number, withdrawn: boolean): void {
  for (const slot of lease.slots.values()) {
    const waiting = slot.queued.find(shard => shard.shard === id)
    if (waiting) {
      slot.queued.splice(slot.queued.indexOf(waiting), 1)
      return giveBack(node, slot, waiting)
    }
    if (!withdrawn) continue
    for (const [run, { shard }] of slot.running) {
      if (shard.shard !== id) continue
      node.effects.push({ type: 'withdraw', slot: slot.key, run })
      return
    }
  }
}

export function onLoading(node: NodeState, slot: HeldSlot, isLoading: boolean, nowMs: number): void {
  slot.isKilled = false
  if (isLeaving(slot) || slot.isLoading === isLoading) return
  slot.isLoading = isLoading
  slot.idleSinceMs = nowMs
  const isFirstLoad = !isLoading && slot.loadMs === 0
  if (isFirstLoad) slot.loadMs = nowMs - slot.grantedAtMs
  notifyOfStatus(node, slot, isLoading ? 'cold' : 'warm')
}

export function onRunEnded(node: NodeState, run: number, nowMs: number): void {
  const slot = node.runs.get(run)
  if (!slot) return
  node.runs.delete(run)
  slot.running.delete(run)
  slot.idleSinceMs = nowMs
  slot.hasWorked = true
  if (slot.running.size === 0) slot.isKilled = false
  if (!isLeaving(slot) && !shouldYield(node, slot, nowMs)) return startQueued(node, slot, nowMs)
  slot.job.yieldedAtMs = nowMs
  drain(node, slot, nowMs)
}

function idleMs(slot: HeldSlot, nowMs: number): number {
  return isWorking(slot) ? 0 : nowMs - Math.max(slot.idleSinceMs, slot.lease.fedAtMs)
}

/** A pool keeps its idle slots until the owner retires them, or another job needs their room. */
function makeWay(node: NodeState, rivals: KnownJob[], nowMs: number): void {
  for (const rival of rivals) {
    if (!hasWaited(rival, nowMs)) continue
    const idle = [...node.slots.values()].filter(
      slot => !isLeaving(slot) && idleMs(slot, nowMs) >= (slot.hasWorked ? CONTESTED_IDLE_MS : TIMING.idleSlotMs)
    )
    for (const slot of inTheWay(node, rival, idle)) {
      slot.job.yieldedAtMs = nowMs
      drain(node, slot, nowMs)
    }
  }
}

/** Their inputs go to other nodes meanwhile. A container that has outlived its engine ends its shard first. */
export function drainWithoutEngine(node: NodeState, nowMs: number): void {
  for (const slot of node.slots.values()) {
    if (waitsForEngine(slot.job.advert.needs, node.equipment)) drain(node, slot, nowMs)
  }
}

/** Frees slots that are idle, and those of an owner that seems dead when another job needs them. */
export function reclaimSlots(node: NodeState, nowMs: number): void {
  const rivals = crowdedOut(node, nowMs)
  const short = new Set(rivals)
  for (const job of node.jobs.values()) job.shortSinceMs = short.has(job) ? Math.min(job.shortSinceMs, nowMs) : Infinity
  for (const slot of node.slots.values()) {
    // It may have had to wait for a renewal, or for a pause to end.
    startQueued(node, slot, nowMs)
    const contested = rivals.some(rival => rival !== slot.job)
    const orphaned = nowMs - (slot.lease.closedAtMs ?? Infinity) >= TIMING.orphanYieldMs
    const longestIdleMs = contested ? CONTESTED_IDLE_MS : TIMING.idleSlotMs
    const idle = !slot.lease.isPool && idleMs(slot, nowMs) >= longestIdleMs
    // An owner that leaves a slot idle has no work for another, whatever its last advert said.
    if (idle && !isLeaving(slot)) slot.job.wanted = 0
    const mustStop = node.mode === 'evicting' || (orphaned && contested) || !mayRun(slot.lease, nowMs)
    if (mustStop) release(node, slot, nowMs)
    else if (idle || node.mode === 'draining') drain(node, slot, nowMs)
  }
  drainWithoutEngine(node, nowMs)
  makeWay(node, rivals, nowMs)
}
