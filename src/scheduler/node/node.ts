import { present } from '../../base/invariant.js'
import { TIMING } from '../../protocol/limits.js'
import type { OwnerMessage, Report } from '../../protocol/messages/lease.js'
import type { Advert } from '../../protocol/messages/membership.js'
import { ownsOver } from '../takeover.js'
import { sendClaims } from './claims.js'
import { handOver } from './handover.js'
import {
  attach,
  attachIfUseful,
  confirm,
  decline,
  dropLease,
  maintainLease,
  onLease,
  updateThrottle
} from './leases.js'
import { onMemorySample } from './memory.js'
import { holdBack } from './offers.js'
import { noteReport } from './outcomes.js'
import { expectNextMap } from './placement.js'
import {
  drain,
  drainWithoutEngine,
  onGrant,
  onLoading,
  onRecall,
  onRunEnded,
  onShard,
  onSlotClosed,
  reclaimSlots
} from './slots.js'
import type { KnownJob, NodeEffect, NodeEvent, NodeState } from './state.js'

const MAX_LIVE_JOBS = 1024
/** Older finished jobs are forgotten early; a late advert for one costs a refused attach. */
const MAX_FINISHED_JOBS = 64

/** The scheduler of one node: applies an event and returns what to do about it. */
export function stepNode(node: NodeState, event: NodeEvent, nowMs: number): NodeEffect[] {
  node.effects = []
  apply(node, event, nowMs)
  // These are most events, and change neither the room nor what jobs want.
  const isTraffic = event.type === 'report' || event.type === 'news' || event.type === 'heard'
  if (!isTraffic) sendClaims(node, nowMs)
  return node.effects
}

function apply(node: NodeState, event: NodeEvent, nowMs: number): void {
  switch (event.type) {
    case 'advert':
      return onAdvert(node, event.advert, nowMs)
    case 'offer':
      return onOffer(node, event.advert, nowMs)
    case 'owner-linked':
      for (const job of node.jobs.values()) if (job.advert.owner === event.owner && job.lease) attach(node, job, nowMs)
      return
    case 'report':
      return onReport(node, event.run, event.report)
    case 'run-ended':
      return onRunEnded(node, event.run, nowMs)
    case 'loading': {
      const slot = node.slots.get(event.slot)
      if (slot) onLoading(node, slot, event.isLoading, nowMs)
      return
    }
    case 'waiting': {
      const slot = node.slots.get(event.slot)
      if (slot) slot.isWaiting = event.isWaiting
      return
    }
    case 'slot-closed': {
      const slot = node.slots.get(event.slot)
      if (slot) onSlotClosed(node, slot, nowMs)
      return
    }
    case 'equipment':
      node.equipment = event.equipment
      return drainWithoutEngine(node, nowMs)
    case 'available':
      node.available = event.available
      return
    case 'memory':
      return onMemorySample(node, event, nowMs)
    case 'mode':
      node.mode = event.mode
      return reclaimSlots(node, nowMs)
    case 'tick':
      return onTick(node, nowMs)
    case 'wake':
      return
    default: {
      const job = node.jobs.get(event.jobId)
      if (!job || job.over) return
      onJobEvent(node, job, event, nowMs)
      updateThrottle(node, job)
    }
  }
}

function onReport(node: NodeState, key: number, report: Report): void {
  const slot = node.runs.get(key)
  if (!slot || slot.job.lease !== slot.lease) return
  const run = present(slot.running.get(key), 'a run of the node is running on its slot')
  noteReport(slot.lease, run, report)
  // The results of a long shard may be gathered until its end.
  const isMidway = report.type === 'results' && run.shard.budgetMs !== undefined && run.next < run.end
  node.send(slot.job, report, isMidway)
  updateThrottle(node, slot.job)
}

function onJobEvent(node: NodeState, job: KnownJob, event: Extract<NodeEvent, { jobId: string }>, nowMs: number): void {
  switch (event.type) {
    case 'message':
      return onMessage(node, job, event.message, nowMs)
    case 'heard':
      if (!job.lease) return
      job.lease.heardAtMs = nowMs
      job.lease.fedAtMs = nowMs
      return
    case 'stream-closed':
      if (job.lease && job.stream === 'open') job.lease.closedAtMs = nowMs
      job.stream = 'none'
      return attachIfUseful(node, job, nowMs)
    case 'prepared':
      if (job.code === 'preparing') job.code = 'ready'
      return
    case 'news':
      if (job.lease) node.send(job, event.message)
      return
    case 'unable':
      return decline(node, job, event.reason, event.thrown)
  }
}

function onMessage(node: NodeState, job: KnownJob, message: OwnerMessage, nowMs: number): void {
  if (message.type === 'offer') return
  if (message.type === 'lease') return onLease(node, job, message, nowMs)
  if (message.type === 'revoke') return message.reason === 'ended' ? end(node, job, nowMs) : dropLease(node, job, nowMs)
  const { lease } = job
  if (!lease || job.stream !== 'open') return
  lease.heardAtMs = nowMs
  if (message.type === 'renewed') return confirm(lease, message.received, message.sentAtMs)
  if (message.type === 'ack') return lease.sequence.acknowledge(message.received)
  const isAckDue = lease.sequence.receive(message)
  if (isAckDue) {
    node.effects.push({
      type: 'send',
      jobId: job.advert.jobId,
      message: { type: 'ack', received: lease.sequence.received }
    })
  }
  if (holdBack(lease, message)) return
  switch (message.type) {
    case 'grant':
      return onGrant(node, job, lease, message.slots, nowMs)
    case 'shard':
      return onShard(node, lease, message, nowMs)
    case 'recall':
    case 'withdraw':
      return onRecall(node, lease, message.shard, message.type === 'withdraw')
    case 'retire': {
      const slot = lease.slots.get(message.slot)
      if (slot) drain(node, slot, nowMs)
    }
  }
}

function addJob(node: NodeState, advert: Advert, nowMs: number): KnownJob {
  const job: KnownJob = {
    advert,
    advertAtMs: nowMs,
    knownAtMs: nowMs,
    wanted: 0,
    spare: 0,
    offered: [],
    shortSinceMs: Infinity,
    yieldedAtMs: -Infinity,
    stream: 'none',
    isOffered: false,
    attachedAtMs: -Infinity,
    code: 'absent',
    over: false,
    servedAtMs: -Infinity,
    observed: { ramMb: 0, atMs: nowMs }
  }
  node.jobs.set(advert.jobId, job)
  return job
}

/** Only a queue can change owners. */
function isFromLaterOwner(advert: Advert, known: Advert): boolean {
  if (advert.term === undefined || known.term === undefined) return false
  return ownsOver({ term: advert.term, owner: advert.owner }, { term: known.term, owner: known.owner })
}

/** Gossip may bring an older advert after a newer one. */
function isCurrent(advert: Advert, known: Advert): boolean {
  const isSameOwner = advert.owner === known.owner && advert.term === known.term
  return isSameOwner && advert.serial >= known.serial
}

function onAdvert(node: NodeState, advert: Advert, nowMs: number): void {
  let job = node.jobs.get(advert.jobId)
  if (!job) {
    const hasRoom = makeRoomForJob(node)
    if (!hasRoom) return
    job = addJob(node, advert, nowMs)
  }
  const hasNewOwner = isFromLaterOwner(advert, job.advert)
  if (!hasNewOwner && !isCurrent(advert, job.advert)) return
  if (hasNewOwner) job.over = false
  job.advert = { ...advert, needs: job.advert.needs, shards: undefined }
  job.advertAtMs = nowMs
  if (job.over) return
  job.wanted = advert.open
  job.spare = advert.spare ?? 0
  job.offered = advert.shards ?? []
  if (advert.state === 'ended') return end(node, job, nowMs)
  if (hasNewOwner) handOver(node, job, nowMs)
  attachIfUseful(node, job, nowMs)
}

function onOffer(node: NodeState, advert: Advert, nowMs: number): void {
  if (node.jobs.has(advert.jobId)) return
  onAdvert(node, advert, nowMs)
  const job = node.jobs.get(advert.jobId)
  if (job?.stream === 'attaching') job.isOffered = true
}

function makeRoomForJob(node: NodeState): boolean {
  const over = [...node.jobs.values()].filter(job => job.over)
  for (const job of over.slice(0, -MAX_FINISHED_JOBS)) node.jobs.delete(job.advert.jobId)
  return node.jobs.size - over.length < MAX_LIVE_JOBS
}

function end(node: NodeState, job: KnownJob, nowMs: number): void {
  expectNextMap(node, job, nowMs)
  dropLease(node, job, nowMs)
  if (!job.over) node.effects.push({ type: 'forget', jobId: job.advert.jobId })
  job.over = true
  job.wanted = 0
  job.spare = 0
  job.offered = []
  job.code = 'absent'
}

function onTick(node: NodeState, nowMs: number): void {
  for (const job of node.jobs.values()) {
    maintainLease(node, job, nowMs)
    if (!job.lease && nowMs - job.advertAtMs >= TIMING.advertTtlMs) {
      end(node, job, nowMs)
      node.jobs.delete(job.advert.jobId)
    }
    attachIfUseful(node, job, nowMs)
  }
  reclaimSlots(node, nowMs)
}

/** Nothing runs here, and every owner has acknowledged all that was sent to it. */
export function isDrained(node: NodeState): boolean {
  return node.slots.size === 0 && [...node.jobs.values()].every(job => !job.lease?.sequence.unacked().length)
}

/** The jobs that this node believes to be under way, for `status`. */
export function liveAdverts(node: NodeState): Advert[] {
  return [...node.jobs.values()].filter(job => !job.over).map(job => job.advert)
}
