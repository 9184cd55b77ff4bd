import { TIMING } from '../../protocol/limits.js'
import type { Shard } from '../../protocol/messages/lease.js'
import { crowdedOut, shouldYield } from './placement.js'
import type { HeldLease, HeldSlot, KnownJob, NodeState } from './state.js'

/** Long enough for the owner to answer the report that left the slot empty. */
const CONTESTED_IDLE_MS = 200

export function onGrant(node: NodeState, job: KnownJob, lease: HeldLease, ids: number[], nowMs: number): void {
  job.wanted = ids.length < lease.claimed ? 0 : Math.max(0, job.wanted - ids.length)
  if (ids.length > 0) job.servedAtMs = nowMs
  const granted = [...new Set(ids)].filter(id => !lease.slots.has(id)).slice(0, lease.claimed)
  lease.claimed = 0
  for (const id of granted) {
    const slot: HeldSlot = { id, job, lease, stopping: false, grantedAtMs: nowMs, idleSinceMs: nowMs }
    lease.slots.set(id, slot)
    node.slots.add(slot)
  }
}

/** Gives the slot up, first stopping its call. The owner reopens whatever of its shards was not reported. */
export function release(node: NodeState, slot: HeldSlot, nowMs: number): void {
  slot.queued = undefined
  if (slot.running) {
    if (!slot.stopping) node.effects.push({ type: 'stop', run: slot.running.run })
    slot.stopping = true
    return
  }
  node.slots.delete(slot)
  slot.lease.slots.delete(slot.id)
  slot.job.servedAtMs = nowMs
  if (slot.job.lease === slot.lease) node.send(slot.job, { type: 'release', slot: slot.id })
}

function mayRun(lease: HeldLease, nowMs: number): boolean {
  return !lease.capped || nowMs < lease.validUntilMs
}

export function startQueued(node: NodeState, slot: HeldSlot, nowMs: number): void {
  if (
    slot.running ||
    !slot.queued ||
    node.mode !== 'working' ||
    slot.job.stream !== 'open' ||
    !mayRun(slot.lease, nowMs)
  )
    return
  slot.running = { run: node.nextRun++, shard: slot.queued }
  slot.queued = undefined
  node.runs.set(slot.running.run, slot)
  node.effects.push({ type: 'run', jobId: slot.job.advert.jobId, run: slot.running.run, shard: slot.running.shard })
}

export function onShard(node: NodeState, job: KnownJob, lease: HeldLease, shard: Shard, nowMs: number): void {
  lease.fedAtMs = nowMs
  const slot = lease.slots.get(shard.slot)
  // The shard crossed our release of its slot, which reopens it.
  if (!slot || slot.stopping) return
  if (slot.queued) return giveBack(node, job, shard)
  slot.queued = shard
  startQueued(node, slot, nowMs)
}

function giveBack(node: NodeState, job: KnownJob, shard: Shard): void {
  node.send(job, { type: 'return', shard: shard.shard, from: shard.start, reason: 'recalled' })
}

export function onRecall(node: NodeState, job: KnownJob, lease: HeldLease, id: number): void {
  for (const slot of lease.slots.values()) {
    if (slot.queued?.shard !== id) continue
    giveBack(node, job, slot.queued)
    slot.queued = undefined
  }
}

export function onRunEnded(node: NodeState, run: number, nowMs: number): void {
  const slot = node.runs.get(run)
  if (!slot) return
  node.runs.delete(run)
  slot.running = undefined
  slot.idleSinceMs = nowMs
  if (slot.stopping || shouldYield(node, slot, nowMs)) release(node, slot, nowMs)
  else startQueued(node, slot, nowMs)
}

/** Frees slots that are idle, and those of an owner that seems dead when another job needs them. */
export function reclaimSlots(node: NodeState, nowMs: number): void {
  const rivals = crowdedOut(node, nowMs)
  for (const slot of node.slots) {
    // It may have had to wait for a renewal, or for a pause to end.
    startQueued(node, slot, nowMs)
    const contested = rivals.some(rival => rival !== slot.job)
    const orphaned = nowMs - (slot.lease.closedAtMs ?? Infinity) >= TIMING.orphanYieldMs
    const idle =
      !slot.running &&
      nowMs - Math.max(slot.idleSinceMs, slot.lease.fedAtMs) >= (contested ? CONTESTED_IDLE_MS : TIMING.idleSlotMs)
    if (idle) slot.job.wanted = 0
    const unwanted = node.mode === 'evicting' || (node.mode === 'draining' && !slot.running)
    if (idle || unwanted || (orphaned && contested) || !mayRun(slot.lease, nowMs)) release(node, slot, nowMs)
  }
}
