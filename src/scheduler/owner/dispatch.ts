import { SHARD_BUDGET_MS, TIMING } from '../../protocol/limits.js'
import type { OwnerState, ShardState, SlotState } from './state.js'

/** Behind a longer shard, waiting at the node saves little and delays a slot that frees sooner. */
const MAX_PREFETCH_BEHIND_MS = 250
const MIN_ADVERT_GAP_MS = 25

/** Inputs still to be handed out, counting those not read yet. */
function remaining(job: OwnerState): number {
  const total = job.total ?? job.plan.expectedTotal ?? Infinity
  return job.open.count + Math.max(0, total - job.read)
}

function assign(job: OwnerState, slot: SlotState, nowMs: number): void {
  const first = job.open.first()!
  // Shards shrink toward the end, so that slots finish together.
  const fairPart = Math.ceil(remaining(job) / (2 * job.slotCount))
  const count = job.inputs.fit(first.start, Math.min(first.end - first.start, job.sizing.inputs, fairPart))
  const range = job.open.take(count)
  const careful = range.careful === true || job.plan.spec.timeoutMs !== undefined
  const shard: ShardState = {
    ...range,
    id: job.nextId++,
    slot,
    next: range.start,
    sizing: job.sizing.generation,
    sentAtMs: nowMs,
    elapsedMs: 0,
    resultBytes: 0,
    recalled: false
  }
  slot.shards.push(shard)
  slot.lease.shards.set(shard.id, shard)
  job.refile(slot)
  const tried = job.attempts.get(range.start)
  const attempt = 1 + (tried ? tried.failures + tried.crashes : 0)
  const payload = job.inputs.pack(range.start, count)
  job.send(slot.lease, {
    type: 'shard',
    shard: shard.id,
    slot: slot.id,
    start: range.start,
    count,
    attempt,
    careful,
    payload
  })
}

/** Shards that wait at a node and would be better off on a free slot. */
function recallable(job: OwnerState, nowMs: number): SlotState[] {
  return [...job.slotsByLoad[2]].filter(
    slot => job.total !== undefined || nowMs - slot.shards[1]!.sentAtMs > SHARD_BUDGET_MS
  )
}

function recall(job: OwnerState, nowMs: number): void {
  const waiting = recallable(job, nowMs).map(slot => slot.shards[1]!)
  const stillWanted = job.slotsByLoad[0].size - waiting.filter(shard => shard.recalled).length
  for (const shard of waiting.filter(candidate => !candidate.recalled).slice(0, Math.max(0, stillWanted))) {
    shard.recalled = true
    job.send(shard.slot.lease, { type: 'recall', shard: shard.id })
  }
}

/** Fills free slots, then puts a next shard behind the running ones. */
export function dispatch(job: OwnerState, nowMs: number): void {
  const [free, running] = job.slotsByLoad
  for (const slot of free) {
    if (job.open.count === 0) return recall(job, nowMs)
    assign(job, slot, nowMs)
  }
  if (job.sizing.msPerInput > MAX_PREFETCH_BEHIND_MS) return
  for (const slot of running) {
    if (job.open.count === 0 || remaining(job) < job.slotCount) return
    assign(job, slot, nowMs)
  }
}

/** How many more slots the job can use now. */
export function slotsWanted(job: OwnerState, nowMs: number): number {
  const unconfirmed = job.unconfirmed.reduce((sum, entry) => sum + entry.slots, 0)
  const allowed = job.plan.maxParallelism - job.slotCount - unconfirmed
  const work = job.open.count > 0 ? remaining(job) : recallable(job, nowMs).length
  return Math.max(0, Math.min(allowed, work - job.slotsByLoad[0].size, Number.MAX_SAFE_INTEGER))
}

/** Repeats the advert for late joiners, and sends it at once when there is work that a node believes there is not. */
export function advertise(job: OwnerState, nowMs: number): void {
  const { advert, plan } = job
  const sinceMs = nowMs - advert.atMs
  const due = job.ended || (sinceMs >= TIMING.advertEveryMs && advert.serial > 0)
  if (!due && !(advert.owed && sinceMs >= MIN_ADVERT_GAP_MS)) return
  // The shards of an overdue lease are on offer too, or a node that came after they were handed out would never ask.
  const open = job.ended ? 0 : Math.max(slotsWanted(job, nowMs), job.overdueShards)
  if (!due && open === 0) return
  Object.assign(advert, {
    serial: advert.serial + 1,
    atMs: nowMs,
    owed: open === 0,
    shortSinceMs: open > 0 ? Math.min(advert.shortSinceMs, nowMs) : Infinity
  })
  job.effects.push({
    type: 'advertise',
    advert: {
      jobId: plan.jobId,
      owner: plan.owner,
      protocol: plan.protocol,
      serial: advert.serial,
      state: job.ended ? 'ended' : job.slotCount > 0 ? 'running' : 'waiting',
      needs: plan.needs,
      codeHash: plan.spec.code.hash,
      open,
      grow: plan.grow && nowMs - advert.shortSinceMs >= TIMING.growAfterMs,
      done: job.done + job.failed,
      total: job.total ?? plan.expectedTotal
    }
  })
}

/** How many more inputs to read: enough to fill every slot twice, and no more. */
export function inputsWanted(job: OwnerState): number {
  if (job.ended || job.total !== undefined) return 0
  const enough = Math.max(32, 2 * job.sizing.inputs * (job.slotCount + 1))
  return job.open.count > enough / 2 ? 0 : enough - job.open.count
}
