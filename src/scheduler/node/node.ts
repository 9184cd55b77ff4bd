import { TIMING } from '../../protocol/limits.js'
import type { OwnerMessage } from '../../protocol/messages/lease.js'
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
import { noteReport } from './outcomes.js'
import { drain, onGrant, onLoading, onRecall, onRunEnded, onShard, onSlotClosed, reclaimSlots } from './slots.js'
import type { KnownJob, NodeEffect, NodeEvent, NodeState } from './state.js'

const MAX_LIVE_JOBS = 1024
/** Older finished jobs are forgotten early; a late advert for one costs a refused attach. */
const MAX_FINISHED_JOBS = 64

/** The scheduler of one node: applies an event and returns what to do about it. */
export function stepNode(node: NodeState, event: NodeEvent, nowMs: number): NodeEffect[] {
  node.effects = []
  apply(node, event, nowMs)
  if (event.type === 'report' || event.type === 'news' || event.type === 'heard') return node.effects
  sendClaims(node, nowMs)
  return node.effects
}

function apply(node: NodeState, event: NodeEvent, nowMs: number): void {
  switch (event.type) {
    case 'advert':
      return onAdvert(node, event.advert, nowMs)
    case 'owner-linked':
      for (const job of node.jobs.values()) if (job.advert.owner === event.owner && job.lease) attach(node, job, nowMs)
      return
    case 'report': {
      const slot = node.runs.get(event.run)
      if (!slot || slot.job.lease !== slot.lease) return
      noteReport(slot, event.run, event.report)
      const run = slot.running.get(event.run)
      const isMidway = event.report.type === 'results' && run?.shard.budgetMs !== undefined && run.next < run.end
      node.send(slot.job, event.report, isMidway)
      return updateThrottle(node, slot.job)
    }
    case 'run-ended':
      return onRunEnded(node, event.run, nowMs)
    case 'loading': {
      const slot = node.slots.get(event.slot)
      return slot && onLoading(node, slot, event.isLoading, nowMs)
    }
    case 'waiting': {
      const slot = node.slots.get(event.slot)
      if (slot) slot.isWaiting = event.isWaiting
      return
    }
    case 'slot-closed': {
      const slot = node.slots.get(event.slot)
      return slot && onSlotClosed(node, slot, nowMs)
    }
    case 'equipment':
      node.equipment = event.equipment
      return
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
    default: {
      const job = node.jobs.get(event.jobId)
      if (!job || job.over) return
      onJobEvent(node, job, event, nowMs)
      updateThrottle(node, job)
    }
  }
}

function onJobEvent(node: NodeState, job: KnownJob, event: Extract<NodeEvent, { jobId: string }>, nowMs: number): void {
  switch (event.type) {
    case 'message':
      return onMessage(node, job, event.message, nowMs)
    case 'heard':
      if (job.lease) Object.assign(job.lease, { heardAtMs: nowMs, fedAtMs: nowMs })
      return
    case 'stream-closed':
      if (job.lease && job.stream === 'open') job.lease.closedAtMs = nowMs
      job.stream = 'none'
      return attachIfUseful(node, job, nowMs)
    case 'prepared':
      if (job.code === 'preparing') job.code = 'ready'
      return
    case 'news':
      return job.lease && node.send(job, event.message)
    case 'unable':
      return decline(node, job, event.reason, event.thrown)
  }
}

function onMessage(node: NodeState, job: KnownJob, message: OwnerMessage, nowMs: number): void {
  if (message.type === 'lease') return onLease(node, job, message, nowMs)
  if (message.type === 'revoke') return message.reason === 'ended' ? end(node, job, nowMs) : dropLease(node, job, nowMs)
  const { lease } = job
  if (!lease || job.stream !== 'open') return
  lease.heardAtMs = nowMs
  if (message.type === 'renewed') return confirm(lease, message.received, message.sentAtMs)
  if (message.type === 'ack') return lease.sequence.acknowledge(message.received)
  if (lease.sequence.receive(message)) {
    node.effects.push({
      type: 'send',
      jobId: job.advert.jobId,
      message: { type: 'ack', received: lease.sequence.received }
    })
  }
  if (message.type === 'grant') onGrant(node, job, lease, message.slots, nowMs)
  else if (message.type === 'shard') onShard(node, lease, message, nowMs)
  else if (message.type !== 'retire') onRecall(node, lease, message.shard, message.type === 'withdraw')
  else if (lease.slots.has(message.slot)) drain(node, lease.slots.get(message.slot)!, nowMs)
}

function onAdvert(node: NodeState, advert: Advert, nowMs: number): void {
  let job = node.jobs.get(advert.jobId)
  const rank = ({ term = 0, owner }: Advert): { term: number; owner: string } => ({ term, owner })
  const hasNewOwner = job?.advert.term !== undefined && ownsOver(rank(advert), rank(job.advert))
  const isSameOwner = job?.advert.owner === advert.owner && job.advert.term === advert.term
  if (job && !hasNewOwner && (!isSameOwner || job.advert.serial > advert.serial)) return
  if (hasNewOwner) job!.over = false
  if (!job) {
    if (!makeRoomForJob(node)) return
    job = {
      advert,
      advertAtMs: nowMs,
      wanted: 0,
      spare: 0,
      offered: [],
      shortSinceMs: Infinity,
      yieldedAtMs: -Infinity,
      stream: 'none',
      attachedAtMs: -Infinity,
      code: 'absent',
      over: false,
      servedAtMs: -Infinity,
      observed: { ramMb: 0, atMs: nowMs }
    }
    node.jobs.set(advert.jobId, job)
  }
  // Slots were reserved by the needs first advertised.
  Object.assign(job, {
    advert: { ...advert, needs: job.advert.needs, shards: undefined },
    offered: job.over ? [] : (advert.shards ?? []),
    advertAtMs: nowMs,
    wanted: job.over ? 0 : advert.open,
    spare: job.over ? 0 : (advert.spare ?? 0)
  })
  if (advert.state === 'ended') end(node, job, nowMs)
  else {
    if (hasNewOwner) handOver(node, job, nowMs)
    attachIfUseful(node, job, nowMs)
  }
}

function makeRoomForJob(node: NodeState): boolean {
  const over = [...node.jobs.values()].filter(job => job.over)
  for (const job of over.slice(0, -MAX_FINISHED_JOBS)) node.jobs.delete(job.advert.jobId)
  return node.jobs.size - over.length < MAX_LIVE_JOBS
}

function end(node: NodeState, job: KnownJob, nowMs: number): void {
  dropLease(node, job, nowMs)
  if (!job.over) node.effects.push({ type: 'forget', jobId: job.advert.jobId })
  Object.assign(job, { over: true, wanted: 0, spare: 0, code: 'absent' })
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
