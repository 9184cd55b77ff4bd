import { MAX_SHARD_BYTES, MAX_SHARD_INPUTS } from '../../protocol/limits.js'
import { type JobEvent, transferable } from '../../protocol/messages/orders.js'
import { newId } from '../../protocol/queues/ids.js'
import { CellList } from '../../protocol/values/cell-list.js'
import { type Cell, cellBytes, packCells } from '../../protocol/values/cells.js'
import type { Refs } from '../../protocol/values/kinds.js'
import { errorFor, unreadableResult } from '../job/failures.js'
import { JobLogs, type Output } from '../job/logs.js'
import { cancelledBy, throwIfCancelled } from '../job/running-job.js'
import type { StrayNotices } from '../job/strays.js'
import type { PoolOptions } from '../options/types.js'
import type { OwnerLink } from '../owner-link.js'

/** What the calls need of their pool's job. */
interface CallsJob {
  readonly id: string
  readonly link: OwnerLink
  readonly refs: Refs | undefined
  readonly output: Output | undefined
  readonly options: PoolOptions
  readonly strays: StrayNotices
  dropCalls(calls: Calls): void
  end(error?: Error): void
}

interface Settlers {
  resolve(value: unknown): void
  reject(error: unknown): void
}

/** The `.remote()` calls of one method. Those made in one turn of the event loop travel together. */
export class Calls {
  readonly #id = newId()
  readonly #pending = new Map<number, Settlers>()
  readonly #logs: JobLogs
  #gathered: { start: number; cells: Cell[]; bytes: number; spread: boolean } | undefined
  #letExit: (() => void) | undefined

  constructor(
    private readonly job: CallsJob,
    method: string | undefined
  ) {
    const { link, id } = job
    this.#logs = new JobLogs(job.options.onLog, job.strays, error => job.end(error as Error), job.output)
    link.subscribe(this.#id, { onEvent: event => this.#onEvent(event) })
    link.post({ type: 'caller', jobId: id, callerId: this.#id, plan: { method, pushes: true } })
  }

  get isIdle(): boolean {
    return this.#pending.size === 0
  }

  /** `signal` is that of the call which makes this one, inside a worker. */
  add(index: number, cell: Cell, spread: boolean, signal: AbortSignal | undefined): Promise<unknown> {
    throwIfCancelled(signal)
    if (this.isIdle) this.job.strays.sinceMs = Date.now()
    const last = this.#gathered
    const isFull = last && (last.bytes >= MAX_SHARD_BYTES || last.cells.length >= MAX_SHARD_INPUTS)
    if (last && (isFull || last.spread !== spread || last.start + last.cells.length !== index)) this.#send()
    if (!this.#gathered) process.nextTick(() => this.#send())
    this.#gathered ??= { start: index, cells: [], bytes: 0, spread }
    this.#gathered.cells.push(cell)
    this.#gathered.bytes += cellBytes(cell)
    this.#letExit ??= this.job.link.hold()
    const outcome = new Promise((resolve, reject) => this.#pending.set(index, { resolve, reject }))
    if (!signal) return outcome
    const onAbort = (): void => {
      this.#take(index)?.reject(cancelledBy(signal))
      // Inputs can only be withdrawn all at once, so that waits until nobody wants any of them.
      if (this.isIdle) this.job.dropCalls(this)
    }
    signal.addEventListener('abort', onAbort)
    return outcome.finally(() => signal.removeEventListener('abort', onAbort))
  }

  fail(error: unknown): void {
    const { link, id } = this.job
    this.#gathered = undefined
    link.unsubscribe(this.#id)
    link.post({ type: 'cancel', jobId: id, callerId: this.#id })
    for (const index of [...this.#pending.keys()]) this.#take(index)!.reject(error)
  }

  #send(): void {
    const gathered = this.#gathered
    this.#gathered = undefined
    if (!gathered) return
    const { start, cells, spread } = gathered
    this.job.link.sendInputs(this.job.id, this.#id, {
      payload: transferable(packCells(cells)),
      count: cells.length,
      start,
      spread,
      settled: [],
      failed: 0,
      ended: false
    })
  }

  #take(index: number): Settlers | undefined {
    const settlers = this.#pending.get(index)
    this.#pending.delete(index)
    if (this.#pending.size === 0) this.#letExit = void this.#letExit?.()
    if (this.isIdle) this.#logs.clearBars()
    return settlers
  }

  #onEvent(event: JobEvent): void {
    const { link, id, refs, options, strays } = this.job
    try {
      if (event.type !== 'log') strays.tell()
      if (event.type === 'results') this.#onResults(event)
      else if (event.type === 'failed') {
        const error = errorFor(event, options, strays, refs)
        this.#take(event.failure.index)?.reject(error)
      } else if (event.type === 'log')
        this.#logs.deliver(event, () =>
          link.post({ type: 'logs-read', jobId: id, callerId: this.#id, weight: event.weight })
        )
    } catch (error) {
      this.job.end(error as Error)
    }
  }

  #onResults({ start, count, payload, node }: Extract<JobEvent, { type: 'results' }>): void {
    const cells = CellList.of(payload, count)
    for (let at = 0; at < count; at++) {
      const settlers = this.#take(start + at)
      try {
        settlers?.resolve(cells.valueAt(at, this.job.refs))
      } catch (cause) {
        settlers?.reject(unreadableResult(cause, start + at, node))
      }
    }
  }
}
