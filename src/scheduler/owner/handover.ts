// What the new owner of a queue takes over from the nodes that were working for the old one.
import { TIMING } from '../../protocol/limits.js'
import type { Inherited, LeaseRecord, Report } from '../../protocol/messages/lease.js'
import { lanesAllowed } from './demand.js'
import { retire } from './retirement.js'
import type { LeaseState, OwnerState, SlotState } from './state.js'

/** Holds back what a node's record lists, until that node attaches or its record stops being renewed. */
export function reserve(job: OwnerState, record: LeaseRecord, nowMs: number): void {
  const ranges = record.shards.flatMap(([start, count]) => job.open.remove({ start, end: start + count }))
  if (ranges.length === 0) return
  const lease = job.addLease(record.node, record.node, record.epoch, nowMs)
  lease.connected = false
  lease.closedAtMs = nowMs
  lease.vouchedUntilMs = nowMs + TIMING.vouchMs
  lease.renewalSeen = record.renewal
  const slot = job.addSlot(lease, job.newId(), ranges.length, 'draining', nowMs)
  for (const range of ranges) job.addShard(slot, job.newId(), range, nowMs)
}

/** Takes the part of the shard that is still open, if that reaches to its end. */
function adopt(job: OwnerState, slot: SlotState, shard: Inherited['finished'][number], nowMs: number): boolean {
  const { lease } = slot
  lease.inherited.add(shard.shard)
  if (lease.shards.has(shard.shard)) return false
  const meansOtherInputs = job.inputs.agrees?.(shard.origin, shard.parts ?? []) === false
  if (meansOtherInputs) return false
  // A shard has no gaps, so it keeps only the open pieces that join up with its end.
  let start = shard.end
  const open = job.open.remove(shard)
  for (let last = open.at(-1); last?.end === start; last = open.at(-1)) {
    start = last.start
    open.pop()
  }
  for (const range of open) job.open.add(range)
  if (start === shard.end) return false
  job.addShard(slot, shard.shard, { start, end: shard.end }, nowMs)
  return true
}

/** The node goes on using the ids that the last owner gave it. */
function skipInheritedIds(job: OwnerState, { slots, finished }: Inherited): void {
  const shards = [...slots.flatMap(slot => slot.shards), ...finished]
  const ids = [...slots.map(({ slot }) => slot), ...shards.map(({ shard }) => shard)]
  for (const id of ids) job.nextId = Math.max(job.nextId, id + 1)
}

export function inherit(job: OwnerState, lease: LeaseState, inherited: Inherited, nowMs: number): void {
  const { slots, finished } = inherited
  skipInheritedIds(job, inherited)
  for (const { slot: id, status, shards } of slots) {
    if (lease.slots.has(id)) continue
    const lanes = Math.min(job.lanesPerSlot, lanesAllowed(job))
    const slot = job.addSlot(lease, id, Math.max(1, lanes), status, nowMs)
    let mayStay = lanes > 0
    for (const shard of shards) {
      const isAdopted = adopt(job, slot, shard, nowMs)
      if (isAdopted) continue
      job.send(lease, { type: 'withdraw', shard: shard.shard })
      mayStay = false
    }
    if (!mayStay) retire(job, slot)
  }
  if (finished.length === 0) return
  // No slot at the node holds these any more. They wait in one of ours for their reports, which follow at once.
  lease.holding = job.addSlot(lease, job.newId(), 0, 'draining', nowMs)
  for (const shard of finished) adopt(job, lease.holding, shard, nowMs)
}

/** Whether a report is on inputs of an inherited shard that were not taken over. */
export function isSurplus(lease: LeaseState, report: Report): boolean {
  if (!lease.inherited.has(report.shard)) return false
  const shard = lease.shards.get(report.shard)
  if (!shard) return true
  if (report.type === 'return') return false
  const reportEnd = report.type === 'results' ? report.start + report.count : report.index + 1
  return reportEnd <= shard.next
}
