import { TIMING } from '../../protocol/limits.js'
import type { LeaseRecord, NodeMessage } from '../../protocol/messages/lease.js'
import { resumeCounting } from './acknowledgements.js'
import { inherit } from './handover.js'
import { reopen } from './reports.js'
import type { LeaseState, OwnerState, SlotState } from './state.js'

const RECORD_READ_GAP_MS = 300

function setConnected(job: OwnerState, lease: LeaseState, connected: boolean): void {
  lease.connected = connected
  for (const slot of lease.slots.values()) job.refile(slot)
}

export function dropSlot(job: OwnerState, slot: SlotState): void {
  for (const shard of [...slot.shards]) reopen(job, shard)
  slot.lease.slots.delete(slot.id)
  job.refile(slot)
  job.slotCount--
  job.laneCount -= slot.lanes
  if (slot.status === 'draining') job.drainingCount--
  job.advert.owed = true
}

export function dropEmptyHolding(job: OwnerState, lease: LeaseState): void {
  if (lease.holding?.shards.length !== 0) return
  dropSlot(job, lease.holding)
  lease.holding = undefined
}

/** From here on, nothing sent under this epoch is accepted. */
export function revoke(job: OwnerState, lease: LeaseState, reason: 'ended' | 'fenced'): void {
  const mayStillRun = !lease.gone && lease.slots.size > 0
  if (job.plan.spec.capped && mayStillRun) {
    const lanes = [...lease.slots.values()].reduce((sum, slot) => sum + slot.lanes, 0)
    job.unconfirmed.push({ node: lease.node, lanes, untilMs: lease.heardAtMs + TIMING.leaseMs })
  }
  for (const slot of lease.slots.values()) dropSlot(job, slot)
  job.leases.delete(lease.node)
  if (lease.connected) job.effects.push({ type: 'send', node: lease.node, message: { type: 'revoke', reason } })
}

/** The first message on a new stream, which replaces any earlier stream from that node. */
export function onAttach(
  job: OwnerState,
  node: string,
  attach: Extract<NodeMessage, { type: 'attach' }>,
  nowMs: number
): void {
  let lease = job.leases.get(node)
  if (lease && lease.epoch !== attach.epoch) {
    lease.connected = false
    // What it ran is about to be counted again, so it must not also count as unconfirmed.
    if (attach.inherited) lease.gone = true
    revoke(job, lease, 'fenced')
    lease = undefined
  }
  if (!lease && attach.epoch !== 0) {
    job.effects.push({ type: 'send', node, message: { type: 'revoke', reason: 'fenced' } })
    return
  }
  if (!lease) {
    job.lastEpoch++
    lease = job.addLease(node, attach.name, job.lastEpoch, nowMs)
  }
  lease.heardAtMs = nowMs
  lease.closedAtMs = undefined
  lease.gone = false
  resumeCounting(job, lease)
  setConnected(job, lease, true)
  lease.sequence.acknowledge(attach.received)
  const { spec, inlineCode } = job.plan
  const terms = { epoch: lease.epoch, durationMs: TIMING.leaseMs, received: lease.acked, sentAtMs: attach.sentAtMs }
  job.effects.push({ type: 'send', node, message: { type: 'lease', ...terms, spec, payload: inlineCode } })
  for (const message of lease.sequence.unacked()) job.effects.push({ type: 'send', node, message })
  const isNewToQueue = attach.epoch === 0 && job.plan.term !== undefined
  if (attach.inherited && isNewToQueue) inherit(job, lease, attach.inherited, nowMs)
}

export function onStreamClosed(job: OwnerState, lease: LeaseState, nowMs: number): void {
  lease.closedAtMs ??= nowMs
  setConnected(job, lease, false)
}

export function onNodeGone(job: OwnerState, node: string): void {
  job.unconfirmed = job.unconfirmed.filter(entry => entry.node !== node)
  const lease = job.leases.get(node)
  if (lease && !lease.connected) lease.gone = true
}

/** A record that was renewed while cut off shows that the node is alive and still at work. */
export function onRecord(job: OwnerState, record: LeaseRecord, nowMs: number): void {
  const lease = job.leases.get(record.node)
  if (lease?.epoch !== record.epoch || record.renewal <= lease.renewalSeen) return
  lease.renewalSeen = record.renewal
  if (!record.cutOff) return
  lease.gone = false
  // A capped job's calls stop when the lease runs out, whatever the DHT says.
  const boundMs = lease.heardAtMs + (job.plan.spec.capped ? TIMING.leaseMs : TIMING.silentOwnerGraceMs)
  lease.vouchedUntilMs = Math.min(nowMs + TIMING.vouchMs, boundMs)
}

function expiresAtMs(lease: LeaseState): number {
  const unvouchedMs = Math.min(lease.heardAtMs + TIMING.leaseMs, (lease.closedAtMs ?? Infinity) + TIMING.reconnectMs)
  return Math.max(unvouchedMs, lease.vouchedUntilMs)
}

export function checkLeases(job: OwnerState, nowMs: number): void {
  job.unconfirmed = job.unconfirmed.filter(entry => entry.untilMs > nowMs)
  const inTouch = (lease: LeaseState): boolean => lease.connected && nowMs - lease.heardAtMs < TIMING.doubtMs
  job.overdueShards = 0
  const anyInTouch = [...job.leases.values()].some(inTouch)
  for (const lease of job.leases.values()) {
    if (inTouch(lease)) continue
    // With nobody to take the work over, revoking would only throw away calls that may still finish.
    const mayFinishCalls = !lease.gone && lease.shards.size > 0 && nowMs - lease.heardAtMs < TIMING.silentOwnerGraceMs
    const worthKeeping = !anyInTouch && mayFinishCalls
    const overdue = nowMs >= expiresAtMs(lease)
    if (overdue && worthKeeping) job.overdueShards += lease.shards.size
    if (overdue && !worthKeeping) {
      revoke(job, lease, 'fenced')
    } else if (lease.shards.size > 0 && nowMs - lease.recordReadAtMs >= RECORD_READ_GAP_MS) {
      lease.recordReadAtMs = nowMs
      job.effects.push({ type: 'read-record', node: lease.node })
    }
  }
}
