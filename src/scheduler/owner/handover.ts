// What the new owner of a queue takes over from the nodes that were working for the old one.
import { TIMING } from '../../protocol/limits.js'
import type { Inherited, LeaseRecord, Report } from '../../protocol/messages/lease.js'
import { lanesAllowed } from './demand.js'
import type { LeaseState, OwnerState, SlotState } from './state.js'

/** Holds back what a node's record lists, until that node attaches or its record stops being renewed. */
export function reserve(job: OwnerState, record: LeaseRecord, nowMs: number): void {
  const ranges = record.shards.flatMap(([start, count]) => job.open.remove({ start, end: start + count }))
  if (ranges.length === 0) return
  const lease = job.addLease(record.node, record.node, record.epoch, nowMs)
  Object.assign(lease, {
    connected: false,
    vouchedUntilMs: nowMs + TIMING.vouchMs,
    closedAtMs: nowMs,
    renewalSeen: record.renewal
  })
  const slot = job.addSlot(lease, job.nextId++, ranges.length, 'draining', nowMs)
  for (const range of ranges) job.addShard(slot, job.nextId++, range, nowMs)
}

/** Takes the part of the shard that is still open, if that reaches to its end. */
function adopt(job: OwnerState, slot: SlotState, shard: Inherited['finished'][number], nowMs: number): boolean {
  const { lease } = slot
  lease.inherited.add(shard.shard)
  if (lease.shards.has(shard.shard) || job.inputs.agrees?.(shard.origin, shard.parts ?? []) === false) return false
  const open = job.open.remove(shard)
  let start = shard.end
  while (open.at(-1)?.end === start) start = open.pop()!.start
  for (const range of open) job.open.add(range)
  if (start < shard.end) job.addShard(slot, shard.shard, { start, end: shard.end }, nowMs)
  return start < shard.end
}

export function inherit(job: OwnerState, lease: LeaseState, { slots, finished }: Inherited, nowMs: number): void {
  for (const { slot, shards } of [...slots, { slot: 0, shards: finished }])
    job.nextId = shards.reduce((next, { shard }) => Math.max(next, shard + 1), Math.max(job.nextId, slot + 1))
  for (const { slot: id, status, shards } of slots) {
    if (lease.slots.has(id)) continue
    const lanes = Math.min(job.lanesPerSlot, lanesAllowed(job))
    const slot = job.addSlot(lease, id, Math.max(1, lanes), status, nowMs)
    const unwanted = shards.filter(shard => !adopt(job, slot, shard, nowMs))
    for (const { shard } of unwanted) job.send(lease, { type: 'withdraw', shard })
    if (unwanted.length === 0 && lanes > 0) continue
    job.setStatus(slot, 'draining')
    job.send(lease, { type: 'retire', slot: id })
  }
  if (finished.length === 0) return
  // No slot at the node holds these any more. They wait in one of ours for their reports, which follow at once.
  lease.holding = job.addSlot(lease, job.nextId++, 0, 'draining', nowMs)
  for (const shard of finished) adopt(job, lease.holding, shard, nowMs)
}

/** Whether a report is on inputs of an inherited shard that were not taken over. */
export function isSurplus(lease: LeaseState, report: Report): boolean {
  if (!lease.inherited.has(report.shard)) return false
  const shard = lease.shards.get(report.shard)
  if (!shard) return true
  if (report.type === 'return') return false
  return (report.type === 'results' ? report.start + report.count : report.index + 1) <= shard.next
}
