// What an owner does only for a pool: it keeps idle slots for a while, and outlives the callers of its inputs.
import { present } from '../../base/invariant.js'
import type { SlotStatus } from '../../protocol/messages/lease.js'
import type { Scaling } from '../../protocol/messages/queue.js'
import { startOnNamedShard } from './claims.js'
import { poolSize } from './demand.js'
import type { Range } from './open-inputs.js'
import { leastUsedFirst, retire } from './retirement.js'
import type { OwnerState, SlotState } from './state.js'

export function onStatus(job: OwnerState, slot: SlotState | undefined, status: SlotStatus, nowMs: number): void {
  if (!slot) return
  job.setStatus(slot, status)
  if (status === 'draining') job.advert.owed = true
  if (status !== 'warm' || !job.pool) return
  slot.idleSinceMs = nowMs
  job.pool.everWarm = true
  startOnNamedShard(job, slot, nowMs)
}

export function onScale(job: OwnerState, scaling: Scaling, nowMs: number): void {
  const pool = present(job.pool, 'only a pool is scaled')
  pool.scaling = scaling
  scaleDown(job, nowMs)
}

export function onWithdraw(job: OwnerState, ranges: Range[], unread: number): void {
  const pool = present(job.pool, 'only a pool outlives a caller')
  pool.unread = unread
  pool.withdrawn = pool.withdrawn.concat(ranges)
}

/** Retires the slots beyond `maxContainers` at once, and other spare ones when they have been idle for the window. */
export function scaleDown(job: OwnerState, nowMs: number): void {
  const { pool } = job
  if (!pool) return
  const { maxContainers, scaledownWindowMs } = pool.scaling
  const staying = [...job.slots()].filter(slot => slot.status !== 'draining')
  pool.inUse = staying.filter(slot => slot.shards.length > 0 || nowMs - slot.usedAtMs < scaledownWindowMs).length
  let left = staying.length
  const wanted = poolSize(job)
  if (left <= wanted) return
  for (const slot of staying.sort(leastUsedFirst)) {
    if (left <= wanted) return
    const hasExpired = slot.shards.length === 0 && nowMs - slot.idleSinceMs >= scaledownWindowMs
    if (left <= maxContainers && !hasExpired) continue
    left--
    retire(job, slot)
  }
}

function drop(job: OwnerState, { start, end }: Range): void {
  job.attempts.delete(start)
  job.failed += end - start
  job.effects.push({ type: 'dropped', start, count: end - start })
}

const overlap = (range: Range, start: number, end: number): number =>
  Math.max(0, Math.min(range.end, end) - Math.max(range.start, start))

/** Withdrawn inputs may come back from a node at any time, so their ranges are kept until none is out. */
export function dropWithdrawn(job: OwnerState): void {
  const { pool } = job
  if (!pool?.withdrawn.length) return
  const { withdrawn } = pool
  for (const range of withdrawn) for (const removed of job.open.remove(range)) drop(job, removed)
  const isWithdrawn = (index: number): boolean => withdrawn.some(range => overlap(range, index, index + 1) > 0)
  for (const { index } of job.delayed) if (isWithdrawn(index)) drop(job, { start: index, end: index + 1 })
  job.delayed = job.delayed.filter(({ index }) => !isWithdrawn(index))
  for (const index of [...job.stayed.keys()].filter(isWithdrawn)) {
    job.stayed.delete(index)
    drop(job, { start: index, end: index + 1 })
  }
  const stillOut = new Set<Range>()
  for (const lease of job.leases.values()) {
    for (const shard of lease.shards.values()) {
      const ranges = withdrawn.filter(range => overlap(range, shard.next, shard.end) > 0)
      for (const range of ranges) stillOut.add(range)
      const count = ranges.reduce((sum, range) => sum + overlap(range, shard.next, shard.end), 0)
      // A shard that also holds another caller's inputs runs on.
      const isShared = count < shard.end - shard.next
      if (shard.withdrawn || isShared) continue
      shard.withdrawn = true
      job.send(lease, { type: 'withdraw', shard: shard.id })
    }
  }
  pool.withdrawn = [...stillOut]
}
