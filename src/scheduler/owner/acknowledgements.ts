// What an owner tells a node that it may forget. For a queue, that is only what is on two disks.
import type { LeaseState, OwnerState } from './state.js'

/** How many of the node's messages would outlast this owner, where the job can. */
function safeCount(job: OwnerState, lease: LeaseState): number {
  return job.plan.term === undefined ? lease.sequence.received : lease.committed
}

/** The `received` to tell the node now. */
export function ackable(job: OwnerState, lease: LeaseState): number {
  return job.congested ? lease.acked : safeCount(job, lease)
}

export function acknowledge(job: OwnerState, lease: LeaseState): void {
  const received = ackable(job, lease)
  if (!lease.connected || received === lease.acked) return
  lease.acked = received
  job.effects.push({ type: 'send', node: lease.node, message: { type: 'ack', received } })
}

export function onCommitted(job: OwnerState, lease: LeaseState, received: number): void {
  lease.committed = Math.max(lease.committed, received)
  const isLive = job.leases.get(lease.node) === lease
  if (isLive) acknowledge(job, lease)
}

/**
 * On a new stream, the node sends again all that is not acknowledged. For a queue, that includes messages that have
 * arrived and are not on two disks yet.
 */
export function resumeCounting(job: OwnerState, lease: LeaseState): void {
  lease.acked = safeCount(job, lease)
  lease.repeatsDue = lease.sequence.received - lease.acked
}
