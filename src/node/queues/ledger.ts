import type { Callers } from '../../owner/job/owned-job.js'
import type { Located } from '../../owner/trace/tracer.js'
import { MAX_BATCH_BYTES, MAX_SHARD_BYTES, MAX_SHARD_PARTS } from '../../protocol/limits.js'
import type { Part, Shard } from '../../protocol/messages/lease.js'
import type { JobEvent } from '../../protocol/messages/orders.js'
import type { Progress } from '../../protocol/messages/progress.js'
import type { Entry } from '../../protocol/messages/queue.js'
import { type Cell, cellBytes, packCells, unpackCells } from '../../protocol/values/cells.js'
import type { InputSource, OwnerEffect, ShardState } from '../../scheduler/owner/state.js'
import type { PendingJob } from './pending-job.js'

type Effect<Type> = Extract<OwnerEffect, { type: Type }>

interface Stretch {
  job: PendingJob
  start: number
  /** The same input, as its job numbers it. */
  index: number
  count: number
}

export interface LedgerHooks {
  record(job: PendingJob, entry: Entry): void
  onUnreadable(job: PendingJob, error: unknown): void
  notify(event: JobEvent): void
}

/** Lays a queue's pending jobs out in one row of inputs for its owner, and takes each outcome back to its job. */
export class Ledger implements Callers, InputSource {
  readonly inputs = this
  readonly unreadLogBytes = 0
  waiting: string | undefined
  /** In the order of their bases. */
  readonly jobs: PendingJob[] = []
  /** No index is used twice under one owner, since a node may still report on it. */
  #nextBase = 0
  #running: PendingJob[] = []

  constructor(
    private readonly isBatch: boolean,
    private readonly hooks: LedgerHooks
  ) {}

  /** Returns the base of a place for that many inputs: the wanted one if it is free, so that nodes can go on with its shards. */
  reserve(total: number, wanted = 0): number {
    const base = Math.max(wanted, this.#nextBase)
    this.#nextBase = base + total
    return base
  }

  add(job: PendingJob): void {
    this.jobs.splice(this.jobs.findLastIndex(other => other.base <= job.base) + 1, 0, job)
  }

  remove(job: PendingJob): void {
    if (this.jobs.includes(job)) this.jobs.splice(this.jobs.indexOf(job), 1)
  }

  fit(start: number, maxCount: number): number {
    const stretches = this.#stretches(start, maxCount).slice(0, MAX_SHARD_PARTS)
    const maxBytes = this.isBatch ? MAX_BATCH_BYTES : MAX_SHARD_BYTES
    let [count, bytes] = [0, 0]
    for (const stretch of stretches) {
      if (this.isBatch && stretch.job.admission.method !== stretches[0]!.job.admission.method) break
      for (const cells of this.#cells(stretch)) {
        const over = cells.findIndex(cell => (bytes += cellBytes(cell)) > maxBytes)
        if (over >= 0) return Math.max(1, count + over)
        count += cells.length
      }
    }
    return Math.max(1, count)
  }

  /** An estimate, which reads no disk: it takes all inputs of a job to be of one size. */
  bytesOf(start: number, count: number): number {
    let bytes = 0
    for (const stretch of this.#stretches(start, count)) {
      const { inputBytes, total } = stretch.job.admission
      if (total > 0) bytes += (inputBytes * stretch.count) / total
    }
    return Math.ceil(bytes)
  }

  pack(start: number, count: number): Pick<Shard, 'payload' | 'parts'> {
    const stretches = this.#stretches(start, count)
    const cells = ([] as Cell[]).concat(...stretches.flatMap(stretch => [...this.#cells(stretch)]))
    for (const { job, index, count } of stretches) if (index + count === job.admission.total) job.forgetCells()
    // Inputs that cannot be read have ended their job. Their shard is cut short at once, and must not run meanwhile.
    if (cells.length < count)
      return { payload: packCells(new Array<Cell>(count).fill(new Uint8Array(0))), parts: [{ count, index: 0 }] }
    const parts = stretches.map(({ job: { id, admission }, index, count }) => ({
      count,
      index: index + (admission.firstIndex ?? 0),
      job: id,
      method: admission.method,
      spread: admission.spread
    }))
    return { payload: packCells(cells), parts }
  }

  agrees(start: number, parts: Part[]): boolean {
    return (
      parts.length > 0 &&
      parts.every(({ count, index, job: id }) => {
        const at = (start += count) - count
        return this.#stretches(at, count).every(
          ({ job }) => job.id === id && job.base + index - (job.admission.firstIndex ?? 0) === at
        )
      })
    )
  }

  /** Calls of a deployment are too many and too short to be shown one by one. */
  locate(start: number, count: number): Located[] {
    return this.#stretches(start, count).map(({ job: { id, admission }, index, count }) => ({
      job: admission.origin === 'spawn' || admission.origin === 'schedule' ? id : undefined,
      index: index + (admission.firstIndex ?? 0),
      count
    }))
  }

  onResults({ nodeName: node, start, count, payload }: Effect<'results'>): void {
    const stretches = this.#stretches(start, count)
    const cells = stretches[0]?.count === count ? undefined : unpackCells(payload, count)
    for (const { job, index, ...part } of stretches) {
      const own = cells ? packCells(cells.slice(part.start - start, part.start - start + part.count)) : payload
      this.hooks.record(job, { type: 'results', start: index, count: part.count, node, payload: own })
    }
  }

  onFailed({ nodeName: node, failure: { index: at, cause, detail, payload }, attempts }: Effect<'failed'>): void {
    for (const { job, index } of this.#stretches(at, 1))
      this.hooks.record(job, { type: 'failure', index, cause, detail, payload, node, attempts })
  }

  /** What belongs to no call, such as the output of `enter`, goes to the job that has waited longest. */
  onLog({ nodeName: node, log: { index: at, stream, payload } }: Effect<'log'>): void {
    const [{ job = this.jobs[0], index } = {}] = at === undefined ? [] : this.#stretches(at, 1)
    if (job && (at === undefined || index !== undefined))
      this.hooks.record(job, { type: 'log', index, stream, node, payload })
  }

  reportProgress(running: ShardState[], { waiting }: Pick<Progress, 'waiting'>): void {
    this.waiting = waiting
    for (const job of this.#running) job.running = 0
    this.#running = running.flatMap(shard =>
      this.#stretches(shard.next, this.isBatch ? shard.end - shard.next : 1).map(({ job }) => job)
    )
    for (const job of this.#running) job.running++
  }

  notify(event: JobEvent): void {
    this.hooks.notify(event)
  }

  *#cells({ job, index, count }: Stretch): Generator<Cell[]> {
    try {
      for (let done = 0, cells; done < count; done += cells.length)
        yield (cells = job.cellsFrom(index + done, count - done))
    } catch (error) {
      queueMicrotask(() => this.hooks.onUnreadable(job, error))
    }
  }

  #stretches(start: number, count: number): Stretch[] {
    const { jobs } = this
    let at = 0
    for (let above = jobs.length; at < above;) {
      const middle = (at + above) >> 1
      if (jobs[middle]!.base + jobs[middle]!.admission.total <= start) at = middle + 1
      else above = middle
    }
    const stretches: Stretch[] = []
    for (let job; (job = jobs[at]) && job.base < start + count; at++) {
      const from = Math.max(start, job.base)
      stretches.push({
        job,
        start: from,
        index: from - job.base,
        count: Math.min(start + count, job.base + job.admission.total) - from
      })
    }
    return stretches
  }
}
