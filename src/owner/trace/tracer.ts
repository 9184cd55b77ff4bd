import { awakeMs } from '../../base/clock.js'
import { present } from '../../base/invariant.js'
import type { Span } from '../../protocol/messages/watch.js'
import { isRedraw } from '../../protocol/redraws.js'
import type {
  JobPlan,
  LeaseState,
  OwnerEffect,
  OwnerState,
  ShardState,
  SlotState
} from '../../scheduler/owner/state.js'
import type { TraceSender } from './sender.js'
import { type Standing, Trace } from './trace.js'

/** Further slots of one node share these. */
const MAX_ROWS = 32
/** Of one queue's detached jobs. One that comes up again gets a second trace. */
const MAX_TRACES = 64
const MAX_LOST_RANGES = 256
const STANDING_FIELDS = ['done', 'failed', 'running', 'state', 'waiting', 'error', 'total'] as const

/** Consecutive inputs as their caller numbers them. `job` is given for a detached job, which has a trace of its own. */
export interface Located {
  job?: string
  index: number
  count: number
}

/** `lost` is for a job that its owner has abandoned. */
export type Ending = 'done' | 'failed' | 'cancelled' | 'lost'

/** A slot's line in the timeline. */
interface Row {
  /** The lowest that no other slot of the lease had when this one got it. */
  number: number
  /** When the slot's latest shard ended, by `performance.now()`. */
  freedAtMs: number
}

function kindOfJob({ term, scaling }: JobPlan): 'queue' | 'pool' | 'map' {
  if (term) return 'queue'
  return scaling ? 'pool' : 'map'
}

/** Turns what an owner does into traces, for those who watch the mesh. */
export class Tracer {
  /** Of the job itself, with all inputs that belong to no detached job. */
  readonly #own: Trace
  /** By the id of a detached job, the least recently used first. It has at most `MAX_TRACES`. */
  readonly #detached = new Map<string, Trace>()
  readonly #rows = new WeakMap<SlotState, Row>()
  /** Looked up when a shard is sent, since its inputs are forgotten as they get results. */
  readonly #places = new WeakMap<ShardState, Located[]>()
  /** The latest inputs that went with their slots. A shard that starts among them runs `again`. */
  readonly #lost: { start: number; end: number }[] = []
  /** The node and epoch that last lost inputs, so that all shards of one loss make one mark. */
  #lastLoss = ''
  /** The traces that had a running shard at the last update. */
  #busy = new Set<Trace>()

  constructor(
    private readonly job: OwnerState,
    private readonly locate: (start: number, count: number) => Located[],
    private readonly traceSender: TraceSender
  ) {
    const { jobId: id, name, needs, term } = job.plan
    this.#own = new Trace({ id, name, needs, kind: kindOfJob(job.plan) })
    if (!term) traceSender.touch(this.#own)
  }

  /** Call before the effect is carried out. */
  note(effect: OwnerEffect): void {
    if (effect.type === 'send' && effect.message.type === 'shard') {
      const shard = this.job.leases.get(effect.node)?.shards.get(effect.message.shard)
      if (shard) this.#placesOf(shard)
    } else if (effect.type === 'shard-ended') {
      this.#onShardEnded(effect.shard, effect.lost)
    } else if (effect.type === 'results') {
      for (const { job, count } of this.locate(effect.start, effect.count))
        this.#traceOf(job).credit(effect.nodeName, count)
    } else if (effect.type === 'failed') {
      for (const { job, index } of this.locate(effect.failure.index, 1))
        this.#traceOf(job).fail(effect.failure, index, effect.nodeName)
    } else if (effect.type === 'log' && !effect.log.isStrays && !isRedraw(effect.log.payload)) {
      const [place] = effect.log.index === undefined ? [] : this.locate(effect.log.index, 1)
      this.#traceOf(place?.job).log(effect.log, place?.index, effect.nodeName)
    } else if (effect.type === 'declined') {
      for (const trace of this.#busy.size > 0 ? this.#busy : [this.#traceOf(undefined)])
        trace.mark(`${effect.nodeName} is left out: ${effect.reason}`)
    }
  }

  /** Call regularly. */
  update(running: ShardState[], waiting: string | undefined): void {
    for (const trace of this.#busy) {
      this.traceSender.touch(trace)
      trace.open = []
    }
    this.#busy = new Set()
    const seen = new Set<SlotState>()
    for (const shard of running) {
      // A slot has one row, so only its first shard is shown.
      if (seen.has(shard.slot)) continue
      seen.add(shard.slot)
      for (const place of this.#placesOf(shard)) {
        const trace = this.#traceOf(place.job)
        this.#busy.add(trace)
        trace.open.push(this.#spanOf(shard, place, trace, this.#isAgain(shard) ? 'again' : 'running'))
      }
    }
    this.#stand({ state: this.#stateOf(running, waiting), waiting, running: running.length })
  }

  end(state: Ending, error?: string): void {
    if (this.#own.hasEnded) return
    this.#stand({ state, error: error?.slice(0, 2000).toWellFormed(), running: 0 })
    for (const trace of this.#busy) this.traceSender.touch(trace)
    for (const trace of [this.#own, ...this.#detached.values()]) trace.end()
  }

  #stateOf(running: ShardState[], waiting: string | undefined): Standing['state'] {
    if (running.length > 0) return 'running'
    if (this.job.pool && !this.job.hasWork) return 'idle'
    // A pause that is too short to have a reason counts as running.
    return waiting ? 'waiting' : 'running'
  }

  /** How many inputs there are, as far as that is known. */
  #knownTotal(): number | undefined {
    const { total, read, pool, plan } = this.job
    if (plan.term) return undefined
    return pool ? read + pool.unread : (total ?? plan.expectedTotal)
  }

  #stand(news: Omit<Standing, 'done' | 'failed' | 'total'>): void {
    const { done, failed, plan } = this.job
    const standing = { ...news, done, failed, total: this.#knownTotal() }
    const hasChanged = STANDING_FIELDS.some(field => standing[field] !== this.#own.standing[field])
    this.#own.standing = standing
    // A queue that has only ever had detached jobs is shown as those.
    const isShown = !plan.term || this.#own.timeline.spans.length > 0
    if (hasChanged && isShown) this.traceSender.touch(this.#own)
  }

  /** Call it before a change to the trace, since it also marks the trace as changed. */
  #traceOf(job: string | undefined): Trace {
    if (job === undefined) return this.traceSender.touch(this.#own)
    const { name, needs } = this.job.plan
    const trace = this.#detached.get(job) ?? new Trace({ id: job, kind: 'detached', name, needs })
    this.#detached.delete(job)
    this.#detached.set(job, trace)
    if (this.#detached.size > MAX_TRACES) {
      const [id, oldest] = present(this.#detached.entries().next().value, 'a map over its limit has a first entry')
      oldest.end()
      this.#detached.delete(id)
    }
    return this.traceSender.touch(trace)
  }

  #placesOf(shard: ShardState): Located[] {
    const known = this.#places.get(shard)
    if (known) return known
    const located = this.locate(shard.start, shard.end - shard.start)
    // The callers of a pool share its trace.
    const firstOwn = located.find(({ job }) => !job)
    const places = located.filter(place => place.job || place === firstOwn)
    this.#places.set(shard, places)
    for (const { job } of places) this.#traceOf(job)
    return places
  }

  #rowOf(slot: SlotState): Row {
    const known = this.#rows.get(slot)
    if (known) return known
    const taken = new Set([...slot.lease.slots.values()].map(other => this.#rows.get(other)?.number))
    const row = { number: 0, freedAtMs: -Infinity }
    while (taken.has(row.number)) row.number++
    this.#rows.set(slot, row)
    return row
  }

  #isAgain({ start }: ShardState): boolean {
    return this.#lost.some(range => range.start <= start && start < range.end)
  }

  #spanOf(shard: ShardState, place: Located, trace: Trace, kind: Span['kind']): Span {
    const row = this.#rowOf(shard.slot)
    const nowMs = performance.now()
    const sentAtMs = shard.sentAtMs + nowMs - awakeMs()
    // In a slot with one lane, a shard may have waited behind another.
    const startedAtMs = Math.max(sentAtMs, shard.slot.lanes > 1 ? 0 : row.freedAtMs)
    const startMs = trace.since(Math.min(startedAtMs, nowMs))
    const endMs = trace.since(nowMs)
    const inputs = Math.max(1, Math.min(place.job ? place.count : Infinity, shard.end - shard.start))
    return {
      node: shard.slot.lease.nodeName,
      row: row.number % MAX_ROWS,
      kind,
      startMs,
      endMs,
      busyMs: endMs - startMs,
      shards: 1,
      inputs,
      firstInput: place.index
    }
  }

  /** `lost` counts its inputs that must now run elsewhere. */
  #onShardEnded(shard: ShardState, lost: number): void {
    const { lease } = shard.slot
    const isLoss = lost > 0 && !this.job.ended
    const kind = isLoss ? 'lost' : this.#kindOfFinished(shard)
    const loss = isLoss ? `${lease.node} ${lease.epoch}` : this.#lastLoss
    const isNewLoss = loss !== this.#lastLoss
    for (const place of this.#placesOf(shard)) {
      const trace = this.#traceOf(place.job)
      const span = this.#spanOf(shard, place, trace, kind)
      const hasRun = shard.end > shard.start || span.busyMs > 1
      if (hasRun) trace.timeline.add(span)
      if (isNewLoss) trace.mark(this.#describeLoss(lease))
    }
    this.#lastLoss = loss
    if (isLoss) this.#lost.push({ start: shard.end, end: shard.end + lost })
    if (this.#lost.length > MAX_LOST_RANGES) this.#lost.shift()
    this.#rowOf(shard.slot).freedAtMs = performance.now()
  }

  #kindOfFinished(shard: ShardState): Span['kind'] {
    if (shard.failures > 0) return 'failed'
    return this.#isAgain(shard) ? 'again' : 'done'
  }

  #describeLoss(lease: LeaseState): string {
    const stillStands = this.job.leases.get(lease.node) === lease
    return `${lease.nodeName} ${stillStands ? 'gave its work back' : 'was lost'}, and its unfinished inputs run again.`
  }
}
