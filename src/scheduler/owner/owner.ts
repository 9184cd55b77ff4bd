import { MAX_CLAIM_SLOTS } from '../../protocol/limits.js'
import type { NodeMessage } from '../../protocol/messages/lease.js'
import { advertise, dispatch } from './dispatch.js'
import { checkLeases, dropSlot, onAttach, onClaim, onNodeGone, onRecord, onStreamClosed, revoke } from './leases.js'
import { onReport, reopenDueRetries } from './reports.js'
import type { LeaseState, OwnerEffect, OwnerEvent, OwnerState } from './state.js'

/** Far more than a working node leaves unanswered, so that a faulty one cannot fill the owner's memory. */
const MAX_UNACKED_MESSAGES = 4 * MAX_CLAIM_SLOTS

/** The owner of one job: applies an event and returns what to do about it. */
export function stepOwner(job: OwnerState, event: OwnerEvent, nowMs: number): OwnerEffect[] {
  if (job.ended) return []
  job.effects = []
  apply(job, event, nowMs)
  const complete = job.done + job.failed === job.total
  if (complete || event.type === 'cancel') {
    job.ended = true
    for (const lease of job.leases.values()) revoke(job, lease, 'ended')
    if (complete) job.effects.push({ type: 'complete' })
  } else {
    dispatch(job, nowMs)
  }
  advertise(job, nowMs)
  return job.effects
}

function apply(job: OwnerState, event: OwnerEvent, nowMs: number): void {
  const lease = 'node' in event ? job.leases.get(event.node) : undefined
  switch (event.type) {
    case 'inputs':
      return onInputs(job, event)
    case 'message':
      if (event.message.type === 'attach') return onAttach(job, event.node, event.message, nowMs)
      return lease?.connected ? onMessage(job, lease, event.message, nowMs) : undefined
    case 'heard':
      if (lease) lease.heardAtMs = nowMs
      return
    case 'stream-closed':
      return lease && onStreamClosed(job, lease, nowMs)
    case 'node-gone':
      return onNodeGone(job, event.node)
    case 'record':
      return onRecord(job, event.record, nowMs)
    case 'congested':
      job.congested = event.on
      for (const each of job.leases.values()) acknowledge(job, each)
      return
    case 'tick':
      reopenDueRetries(job, nowMs)
      return checkLeases(job, nowMs)
    case 'cancel':
  }
}

function onInputs(job: OwnerState, { count, settled, failed, ended }: Extract<OwnerEvent, { type: 'inputs' }>): void {
  let start = job.read
  for (const offset of [...settled, count]) {
    job.open.add({ start, end: job.read + offset })
    start = job.read + offset + 1
  }
  job.read += count
  job.done += settled.length - failed
  job.failed += failed
  if (ended) job.total = job.read
}

function acknowledge(job: OwnerState, lease: LeaseState): void {
  if (job.congested || !lease.connected || lease.acked === lease.sequence.received) return
  lease.acked = lease.sequence.received
  job.effects.push({ type: 'send', node: lease.node, message: { type: 'ack', received: lease.acked } })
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
    if (!job.congested) lease.acked = lease.sequence.received
    job.effects.push({
      type: 'send',
      node: lease.node,
      message: { type: 'renewed', received: lease.acked, sentAtMs: message.sentAtMs }
    })
    return
  }
  if (lease.sequence.unacked().length > MAX_UNACKED_MESSAGES) return leaveOut(job, lease, 'it acknowledges nothing')
  if (lease.sequence.receive(message)) acknowledge(job, lease)
  switch (message.type) {
    case 'claim':
      return onClaim(job, lease, message.count, nowMs)
    case 'release': {
      const slot = lease.slots.get(message.slot)
      return slot && dropSlot(job, slot)
    }
    case 'log':
      job.effects.push({ type: 'log', nodeName: lease.nodeName, log: message })
      return
    case 'decline':
      return leaveOut(job, lease, message.reason)
    default:
      if (!onReport(job, lease, message, nowMs)) leaveOut(job, lease, 'it reported on inputs that it does not hold')
  }
}

function leaveOut(job: OwnerState, lease: LeaseState, reason: string): void {
  // As far as that node is concerned the job is over, so it does not come back for more.
  revoke(job, lease, 'ended')
  job.effects.push({ type: 'declined', node: lease.node, nodeName: lease.nodeName, reason })
}

export function progressOf(job: OwnerState): {
  done: number
  failed: number
  running: number
  total: number | undefined
} {
  const [, running, prefetched] = job.slotsByLoad
  return {
    done: job.done,
    failed: job.failed,
    running: running.size + prefetched.size,
    total: job.total ?? job.plan.expectedTotal
  }
}
