import { awakeMs } from '../../base/clock.js'
import type { Span } from '../../protocol/messages/watch.js'
import type { OwnerEffect, OwnerState, ShardState, SlotState } from '../../scheduler/owner/state.js'
import type { TraceSender } from './sender.js'
import { type Standing, Trace } from './trace.js'

/** Further slots of one node share these. */
const MAX_ROWS = 32
/** Of one queue's detached jobs. One that comes up again gets a second trace. */
const MAX_TRACES = 64
const MAX_LOST_RANGES = 256

/** Consecutive inputs as their caller numbers them. `job` is given for a detached job, which has a trace of its own. */
export interface Located {
  job?: string
  index: number
  count: number
}

interface Row {
  number: number
  freedAtMs: number
}

/** Turns what an owner does into traces, for those who watch the mesh. */
export class Tracer {
  readonly #own: Trace
  readonly #detached = new Map<string, Trace>()
  readonly #rows = new WeakMap<SlotState, Row>()
  /** Looked up when a shard is sent, since its inputs are forgotten as they get results. */
  readonly #places = new WeakMap<ShardState, Located[]>()
  readonly #lost: { start: number; end: number }[] = []
  #lastLoss = ''
  #busy = new Set<Trace>()

  constructor(
    private readonly job: OwnerState,
    private readonly locate: (start: number, count: number) => Located[],
    private readonly traceSender: TraceSender
  ) {
    const { jobId: id, name, needs, term, scaling } = job.plan
    this.#own = new Trace({ id, name, needs, kind: term ? 'queue' : scaling ? 'pool' : 'map' })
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
    } else if (effect.type === 'log') {
      const [place] = effect.log.index === undefined ? [] : this.locate(effect.log.index, 1)
      this.#traceOf(place?.job).log(effect.log, place?.index, effect.nodeName)
    } else if (effect.type === 'declined') {
      for (const trace of this.#busy.size > 0 ? this.#busy : [this.#traceOf(undefined)])
        trace.mark(`${effect.nodeName} is left out: ${effect.reason}`)
    }
  }

  /** Call regularly. */
  update(running: ShardState[], waiting: string | undefined): void {
    for (const trace of this.#busy) this.traceSender.touch(trace).open = []
    this.#busy = new Set()
    const seen = new Set<SlotState>()
    for (const shard of running) {
      if (seen.size === seen.add(shard.slot).size) continue
      for (const place of this.#placesOf(shard)) {
        const trace = this.#traceOf(place.job)
        this.#busy.add(trace)
        trace.open.push(this.#spanOf(shard, place, trace, this.#isAgain(shard) ? 'again' : 'running'))
      }
    }
    const state = running.length > 0 ? 'running' : this.job.pool && !this.job.hasWork ? 'idle' : 'waiting'
    this.#stand({ state: state === 'waiting' && !waiting ? 'running' : state, waiting, running: running.length })
  }

  end(state: 'done' | 'failed' | 'cancelled' | 'lost', error?: string): void {
    if (this.#own.hasEnded) return
    this.#stand({ state, error: error?.slice(0, 2000).toWellFormed(), running: 0 })
    for (const trace of this.#busy) this.traceSender.touch(trace)
    for (const trace of [this.#own, ...this.#detached.values()]) trace.end()
  }

  #stand(news: Omit<Standing, 'done' | 'failed' | 'total'>): void {
    const { done, failed, total, read, pool, plan } = this.job
    const known = plan.term ? undefined : pool ? read + pool.unread : (total ?? plan.expectedTotal)
    const standing = { ...news, done, failed, total: known }
    const hasChanged = JSON.stringify(standing) !== JSON.stringify(this.#own.standing)
    this.#own.standing = standing
    // A queue that has only ever had detached jobs is shown as those.
    if (hasChanged && (!plan.term || this.#own.timeline.spans.length > 0)) this.traceSender.touch(this.#own)
  }

  #traceOf(job: string | undefined, sinceMs?: number): Trace {
    if (job === undefined) return this.traceSender.touch(this.#own)
    const { name, needs } = this.job.plan
    const trace = this.#detached.get(job) ?? new Trace({ id: job, kind: 'detached', name, needs }, sinceMs)
    this.#detached.delete(job)
    if (this.#detached.set(job, trace).size > MAX_TRACES) {
      const [id, oldest] = this.#detached.entries().next().value!
      oldest.end()
      this.#detached.delete(id)
    }
    return this.traceSender.touch(trace)
  }

  #placesOf(shard: ShardState): Located[] {
    if (this.#places.has(shard)) return this.#places.get(shard)!
    const located = this.locate(shard.start, shard.end - shard.start)
    // The callers of a pool share its trace.
    const places = [...located.filter(({ job }) => job), ...located.filter(({ job }) => !job).slice(0, 1)]
    this.#places.set(shard, places)
    for (const { job } of places) this.#traceOf(job)
    return places
  }

  #rowOf(slot: SlotState): Row {
    if (!this.#rows.has(slot)) {
      const taken = new Set([...slot.lease.slots.values()].map(other => this.#rows.get(other)?.number))
      let number = 0
      while (taken.has(number)) number++
      this.#rows.set(slot, { number, freedAtMs: -Infinity })
    }
    return this.#rows.get(slot)!
  }

  #isAgain({ start }: ShardState): boolean {
    return this.#lost.some(range => range.start <= start && start < range.end)
  }

  #spanOf(shard: ShardState, place: Located, trace: Trace, kind: Span['kind']): Span {
    const row = this.#rowOf(shard.slot)
    const nowMs = performance.now()
    // A shard may have waited behind another.
    const startedAtMs = Math.max(shard.sentAtMs + nowMs - awakeMs(), shard.slot.lanes > 1 ? 0 : row.freedAtMs)
    const [startMs, endMs] = [trace.since(Math.min(startedAtMs, nowMs)), trace.since(nowMs)]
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
    const kind = isLoss ? 'lost' : shard.failures > 0 ? 'failed' : this.#isAgain(shard) ? 'again' : 'done'
    const loss = isLoss ? `${lease.node} ${lease.epoch}` : this.#lastLoss
    for (const place of this.#placesOf(shard)) {
      const trace = this.#traceOf(place.job)
      const span = this.#spanOf(shard, place, trace, kind)
      if (shard.end > shard.start || span.busyMs > 1) trace.timeline.add(span)
      if (loss !== this.#lastLoss)
        trace.mark(
          `${lease.nodeName} ${this.job.leases.get(lease.node) === lease ? 'gave its work back' : 'was lost'}, and its unfinished inputs run again.`
        )
    }
    this.#lastLoss = loss
    if (isLoss && this.#lost.push({ start: shard.end, end: shard.end + lost }) > MAX_LOST_RANGES) this.#lost.shift()
    this.#rowOf(shard.slot).freedAtMs = performance.now()
  }
}
