import { present } from '../../base/invariant.js'
import { MAX_CLAIM_SLOTS } from '../../protocol/limits.js'
import type { NodeMessage, Report } from '../../protocol/messages/lease.js'
import { ackable, acknowledge, onCommitted } from './acknowledgements.js'
import { advertise } from './adverts.js'
import { giveAttemptsBack, reviewAttempts } from './attempts.js'
import { noteArrival } from './batches.js'
import { onClaim } from './claims.js'
import { dispatch } from './dispatch.js'
import { isSurplus, reserve } from './handover.js'
import {
  checkLeases,
  dropEmptyHolding,
  dropSlot,
  onAttach,
  onNodeGone,
  onRecord,
  onStreamClosed,
  revoke
} from './leases.js'
import { dropWithdrawn, onScale, onStatus, onWithdraw, scaleDown } from './pool.js'
import { freeSlotForStranded, inviteBack } from './rationing.js'
import { checkPatience, noteAbsent, onNodes } from './reach.js'
import { onReport, reopen } from './reports.js'
import type { LeaseState, OwnerEffect, OwnerEvent, OwnerState, ShardState } from './state.js'
import { watchStragglers } from './stragglers.js'
import { badNodes, describeFault } from './suspicion.js'

/** Far more than a working node leaves unanswered, so that a faulty one cannot fill the owner's memory. */
const MAX_UNACKED_MESSAGES = 4 * MAX_CLAIM_SLOTS

/** The owner of one job: applies an event and returns what to do about it. */
export function stepOwner(job: OwnerState, event: OwnerEvent, nowMs: number): OwnerEffect[] {
  if (job.ended) return []
  job.effects = []
  apply(job, event, nowMs)
  if (job.health.streaks.size > 0) leaveOutBadNodes(job)
  dropWithdrawn(job)
  const complete = job.done + job.failed === job.total
  if (complete || event.type === 'cancel') {
    job.ended = true
    for (const lease of job.leases.values()) revoke(job, lease, 'ended')
    if (complete) job.effects.push({ type: 'complete' })
  } else {
    dispatch(job, nowMs)
    freeSlotForStranded(job)
  }
  advertise(job, nowMs, event.type === 'tick')
  return job.effects
}

function apply(job: OwnerState, event: OwnerEvent, nowMs: number): void {
  const lease = 'node' in event ? job.leases.get(event.node) : undefined
  switch (event.type) {
    case 'inputs':
      onInputs(job, event)
      return noteArrival(job, event.ended, nowMs)
    case 'withdraw':
      return onWithdraw(job, event.ranges, event.unread)
    case 'stored':
      return onStored(job, event, nowMs)
    case 'committed':
      for (const [each, received] of event.marks) onCommitted(job, each, received)
      return
    case 'scale':
      return onScale(job, event.scaling, nowMs)
    case 'message':
      if (event.message.type === 'attach') return onAttach(job, event.node, event.message, nowMs)
      if (lease?.connected) onMessage(job, lease, event.message, nowMs)
      return
    case 'heard':
      if (lease) lease.heardAtMs = nowMs
      return
    case 'stream-closed':
      if (lease) onStreamClosed(job, lease, nowMs)
      return
    case 'node-gone':
      return onNodeGone(job, event.node)
    case 'record':
      return onRecord(job, event.record, nowMs)
    case 'congested':
      job.congested = event.on
      for (const each of job.leases.values()) acknowledge(job, each)
      return
    case 'nodes':
      return onNodes(job, event.willing, event.isComplete)
    case 'tick':
      return onTick(job, nowMs)
    case 'wake':
      job.arrivals.wakeAtMs = -Infinity
      return
    case 'cancel':
  }
}

function onTick(job: OwnerState, nowMs: number): void {
  reviewAttempts(job, nowMs)
  for (const lease of job.leases.values()) dropEmptyHolding(job, lease)
  scaleDown(job, nowMs)
  checkLeases(job, nowMs)
  checkPatience(job, nowMs)
  inviteBack(job, nowMs)
  watchStragglers(job, runningShards(job), nowMs)
}

function onInputs(
  job: OwnerState,
  { count, settled, failed, ended, unread = 0 }: Extract<OwnerEvent, { type: 'inputs' }>
): void {
  let start = job.read
  for (const offset of [...settled, count]) {
    job.open.add({ start, end: job.read + offset })
    start = job.read + offset + 1
  }
  job.read += count
  job.done += settled.length - failed
  job.failed += failed
  if (job.pool) job.pool.unread = unread
  else if (ended) job.total = job.read
}

function onStored(job: OwnerState, event: Extract<OwnerEvent, { type: 'stored' }>, nowMs: number): void {
  for (const range of event.ranges) {
    job.open.add(range)
    job.read = Math.max(job.read, range.end)
  }
  for (const record of event.records ?? []) if (!job.leases.has(record.node)) reserve(job, record, nowMs)
  noteArrival(job, !event.mayWait, nowMs)
}

function onMessage(
  job: OwnerState,
  lease: LeaseState,
  message: Exclude<NodeMessage, { type: 'attach' }>,
  nowMs: number
): void {
  lease.heardAtMs = nowMs
  if (message.type === 'ack') return lease.sequence.acknowledge(message.received)
  if (message.type === 'renew') {
    lease.sequence.acknowledge(message.received)
    lease.acked = ackable(job, lease)
    job.effects.push({
      type: 'send',
      node: lease.node,
      message: { type: 'renewed', received: lease.acked, sentAtMs: message.sentAtMs }
    })
    return
  }
  if (lease.repeatsDue > 0) {
    lease.repeatsDue--
    return
  }
  const isDeaf = lease.sequence.unacked().length > MAX_UNACKED_MESSAGES + lease.shards.size
  if (isDeaf) return leaveOut(job, lease, 'it acknowledges nothing')
  const isAckDue = lease.sequence.receive(message)
  if (isAckDue) acknowledge(job, lease)
  switch (message.type) {
    case 'claim':
      return onClaim(job, lease, message, nowMs)
    case 'release': {
      const slot = lease.slots.get(message.slot)
      if (slot) dropSlot(job, slot)
      return
    }
    case 'status':
      return onStatus(job, lease.slots.get(message.slot), message.status, nowMs)
    case 'fetching':
      job.effects.push({ type: 'fetching', node: lease.node, nodeName: lease.nodeName, fetching: message })
      return
    case 'log':
      job.effects.push({ type: 'log', nodeName: lease.nodeName, log: message })
      return
    case 'decline':
      return leaveOut(job, lease, message.reason, message.payload)
    default:
      return takeReport(job, lease, message, nowMs)
  }
}

function takeReport(job: OwnerState, lease: LeaseState, report: Report, nowMs: number): void {
  if (isSurplus(lease, report)) return
  const isAccepted = onReport(job, lease, report, nowMs)
  if (isAccepted) return
  if (!lease.inherited.has(report.shard)) return leaveOut(job, lease, 'it reported on inputs that it does not hold')
  // Part of it has gone to another node since the handover, and a report cannot be taken in part.
  reopen(job, present(lease.shards.get(report.shard), 'a report on an inherited shard that is gone is surplus'))
}

function leaveOut(
  job: OwnerState,
  { node, nodeName }: Pick<LeaseState, 'node' | 'nodeName'>,
  reason: string,
  thrown?: Uint8Array
): void {
  const lease = job.leases.get(node)
  // As far as that node is concerned the job is over, so it does not come back for more.
  if (lease) revoke(job, lease, 'ended')
  noteAbsent(job, node, Infinity)
  job.health.streaks.delete(node)
  job.effects.push({ type: 'declined', node, nodeName, reason, thrown })
}

function leaveOutBadNodes(job: OwnerState): void {
  for (const [node, streak] of badNodes(job)) {
    leaveOut(job, { node, nodeName: streak.nodeName }, describeFault(streak))
    giveAttemptsBack(job, node)
  }
}

/** The shards in which a call is under way. */
export function runningShards(job: OwnerState): ShardState[] {
  return [...job.slots()].flatMap(slot => (slot.lease.connected ? slot.shards.slice(0, slot.lanes) : []))
}
