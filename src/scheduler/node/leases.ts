import { MAX_CLAIM_SLOTS, MIB, TIMING } from '../../protocol/limits.js'
import type { OwnerMessage } from '../../protocol/messages/lease.js'
import { fits, isEquipped } from '../../protocol/needs.js'
import { Sequence } from '../sequence.js'
import { presumeClaim } from './offers.js'
import { undelivered } from './outcomes.js'
import { release, startQueued } from './slots.js'
import type { HeldLease, KnownJob, NodeState } from './state.js'

const REATTACH_GAP_MS = 250
/** Short jobs end before anyone could need their records. */
const FIRST_RECORD_MS = 1000
const MAX_UNACKED_BYTES = 4 * MIB

export function attach(node: NodeState, job: KnownJob, nowMs: number): void {
  const { jobId, owner, term } = job.advert
  job.stream = 'attaching'
  job.attachedAtMs = nowMs
  job.isOffered = false
  const inherited = job.lease?.inherited
  const resume = { epoch: inherited ? 0 : (job.lease?.epoch ?? 0), received: job.lease?.sequence.received ?? 0 }
  node.effects.push({
    type: 'attach',
    jobId,
    owner,
    message: { type: 'attach', jobId, name: node.self.name, ...resume, sentAtMs: nowMs, term, inherited }
  })
}

export function attachIfUseful(node: NodeState, job: KnownJob, nowMs: number): void {
  if (job.over || job.stream !== 'none' || nowMs - job.attachedAtMs < REATTACH_GAP_MS) return
  const { protocol, needs } = job.advert
  const suits = protocol === node.self.protocol && fits(needs, node.capacity) && isEquipped(needs, node.equipment)
  const couldWork = job.wanted + job.spare > 0 && node.mode === 'working' && suits
  if (job.lease || couldWork) attach(node, job, nowMs)
}

/** Counted from when we sent the request, which is before the owner started counting. */
export function confirm(lease: HeldLease, received: number, sentAtMs: number): void {
  lease.sequence.acknowledge(received)
  lease.validUntilMs = Math.max(lease.validUntilMs, sentAtMs + lease.durationMs - TIMING.leaseMarginMs)
}

type LeaseTerms = Extract<OwnerMessage, { type: 'lease' }>

function newLease(terms: LeaseTerms, nowMs: number): HeldLease {
  return {
    epoch: terms.epoch,
    capped: terms.spec.capped,
    isPool: terms.spec.pool !== undefined,
    lanes: terms.spec.concurrency ?? 1,
    durationMs: terms.durationMs,
    sequence: new Sequence(),
    heardAtMs: nowMs,
    fedAtMs: nowMs,
    validUntilMs: -Infinity,
    renewedAtMs: nowMs,
    renewal: 0,
    recordAtMs: nowMs + FIRST_RECORD_MS - TIMING.recordEveryMs,
    claimed: [],
    throttled: false,
    shardOfReport: new WeakMap(),
    slots: new Map()
  }
}

export function onLease(node: NodeState, job: KnownJob, terms: LeaseTerms, nowMs: number): void {
  const { jobId, owner, needs } = job.advert
  if (job.stream !== 'attaching') return dropLease(node, job, nowMs)
  job.lease ??= newLease(terms, nowMs)
  const { lease } = job
  if (lease.inherited) {
    lease.epoch = terms.epoch
    lease.inherited = undefined
  }
  if (lease.epoch !== terms.epoch) return dropLease(node, job, nowMs)
  job.stream = 'open'
  lease.heardAtMs = nowMs
  lease.closedAtMs = undefined
  confirm(lease, terms.received, terms.sentAtMs)
  for (const message of lease.sequence.unacked()) node.effects.push({ type: 'send', jobId, message })
  if (job.isOffered) presumeClaim(lease)
  for (const slot of lease.slots.values()) startQueued(node, slot, nowMs)
  if (job.code !== 'absent') return
  job.code = 'preparing'
  node.effects.push({ type: 'prepare', jobId, owner, needs, spec: terms.spec, inlineCode: terms.payload })
}

/** Stops the lease's calls and throws away what it has not delivered. */
export function dropLease(node: NodeState, job: KnownJob, nowMs: number): void {
  const { lease } = job
  const { jobId } = job.advert
  job.lease = undefined
  if (job.code === 'declined') job.code = 'absent'
  for (const slot of lease?.slots.values() ?? []) release(node, slot, nowMs)
  if (lease) node.effects.push({ type: 'lease-dropped', jobId })
  if (lease?.throttled) node.effects.push({ type: 'throttle', jobId, on: false })
  if (job.stream !== 'none') node.effects.push({ type: 'close', jobId })
  job.stream = 'none'
}

/** The owner answers with `revoke`, which ends the job here. Without a lease, the next one prepares afresh. */
export function decline(node: NodeState, job: KnownJob, reason: string, thrown?: Uint8Array): void {
  if (job.lease && job.code !== 'declined') node.send(job, { type: 'decline', reason, payload: thrown })
  job.code = job.lease ? 'declined' : 'absent'
}

export function updateThrottle(node: NodeState, { lease, advert }: KnownJob): void {
  if (!lease) return
  const isBackedUp = lease.sequence.unackedBytes > MAX_UNACKED_BYTES
  if (isBackedUp === lease.throttled) return
  lease.throttled = isBackedUp
  node.effects.push({ type: 'throttle', jobId: advert.jobId, on: lease.throttled })
}

function recordEveryMs(job: KnownJob, lease: HeldLease, cutOff: boolean): number {
  if (cutOff) return TIMING.cutOffRecordEveryMs
  const isQueue = job.advert.term !== undefined
  // The first two come early, so that `status` shows a job once it has settled.
  return isQueue || lease.renewal < 2 ? TIMING.recordEveryMs : TIMING.attachedRecordEveryMs
}

function writeRecord(node: NodeState, job: KnownJob, lease: HeldLease, nowMs: number): void {
  const cutOff = job.stream !== 'open' || nowMs - lease.heardAtMs >= TIMING.doubtMs
  if (nowMs - lease.recordAtMs < recordEveryMs(job, lease, cutOff)) return
  const held = [...lease.slots.values()].flatMap(slot => [
    ...[...slot.running.values()].map(run => run.shard),
    ...slot.queued
  ])
  const listed = [...new Set([...held, ...(cutOff ? undelivered(lease).keys() : [])])]
  if (listed.length === 0) return
  lease.recordAtMs = nowMs
  lease.renewal++
  const shards = listed.slice(0, 2 * MAX_CLAIM_SLOTS).map((shard): [number, number] => [shard.start, shard.count])
  const record = {
    jobId: job.advert.jobId,
    node: node.self.peerId,
    epoch: lease.epoch,
    renewal: lease.renewal,
    cutOff,
    shards
  }
  node.effects.push({ type: 'write-record', record })
}

export function maintainLease(node: NodeState, job: KnownJob, nowMs: number): void {
  const { lease } = job
  const { jobId } = job.advert
  if (job.stream === 'attaching' && nowMs - job.attachedAtMs >= TIMING.leaseMs) attach(node, job, nowMs)
  if (!lease) return
  const giveUpAtMs = Math.min(
    lease.heardAtMs + TIMING.silentOwnerGraceMs,
    (lease.closedAtMs ?? Infinity) + TIMING.closedOwnerGraceMs
  )
  if (nowMs >= giveUpAtMs) {
    job.wanted = 0
    job.spare = 0
    return dropLease(node, job, nowMs)
  }
  if (job.stream === 'open' && nowMs - lease.renewedAtMs >= TIMING.renewEveryMs) {
    lease.renewedAtMs = nowMs
    node.effects.push({
      type: 'send',
      jobId,
      message: { type: 'renew', received: lease.sequence.received, sentAtMs: nowMs }
    })
  }
  writeRecord(node, job, lease, nowMs)
}
