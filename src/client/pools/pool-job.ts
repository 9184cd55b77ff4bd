import { debugFor } from '../../base/debug.js'
import { JobCancelledError } from '../../protocol/errors.js'
import type { JobEvent } from '../../protocol/messages/orders.js'
import type { Scaling } from '../../protocol/messages/queue.js'
import { newId } from '../../protocol/queues/ids.js'
import type { Refs } from '../../protocol/values/kinds.js'
import { errorOfJob } from '../job/failures.js'
import { JobLogs, type Output } from '../job/logs.js'
import { cancelledBy, type Opening, type RunningJob } from '../job/running-job.js'
import { StrayNotices, strayTermsOf } from '../job/strays.js'
import type { PoolOptions } from '../options/types.js'
import type { OwnerLink } from '../owner-link.js'
import { notify } from '../terminal.js'
import { Calls } from './calls.js'
import type { Code } from './code.js'

const debug = debugFor('client')

const NO_WORKERS: Scaling = { minContainers: 0, maxContainers: 0, bufferContainers: 0, scaledownWindowMs: 0 }

/** The job behind a pool, from its first call until it has scaled to zero or failed. All its callers share that one job. */
export class PoolJob {
  readonly id = newId()
  /** It takes no new callers. */
  isOver = false
  readonly strays: StrayNotices
  readonly #logs: JobLogs
  readonly #notify: Output['onNotice']
  readonly #calls = new Map<string | undefined, Calls>()
  readonly #maps = new Set<RunningJob>()
  readonly #waiters = new Set<{ until: 'started' | 'ended'; settle(error?: Error): void }>()
  #phase: 'starting' | 'started' | 'ended' = 'starting'
  #scalings = 0

  constructor(
    readonly link: OwnerLink,
    readonly code: Code,
    scaling: Scaling,
    readonly options: PoolOptions,
    readonly output: Output | undefined
  ) {
    this.#notify = output?.onNotice ?? notify
    this.strays = new StrayNotices(strayTermsOf(code.request), this.#notify)
    this.#logs = new JobLogs(options.onLog, this.strays, error => this.#fail(error as Error), output)
    options.signal?.addEventListener('abort', this.#onAbort)
    link.subscribe(this.id, {
      onEvent: event => this.#onEvent(event),
      onInterrupt: () => this.end(new JobCancelledError('the pool was stopped by Ctrl-C.')),
      onFailure: error => this.#fail(error)
    })
    link.start(this.id, { ...code.request, scaling })
  }

  get refs(): Refs | undefined {
    return this.code.refs
  }

  get hasEnded(): boolean {
    return this.#phase === 'ended'
  }

  callsOf(method: string | undefined): Calls {
    if (!this.#calls.has(method)) this.#calls.set(method, new Calls(this, method))
    return this.#calls.get(method)!
  }

  dropCalls(calls: Calls): void {
    calls.fail(undefined)
    for (const [method, other] of this.#calls) if (other === calls) this.#calls.delete(method)
  }

  withdrawCalls(): void {
    for (const calls of this.#calls.values()) calls.fail(new JobCancelledError('the call was cancelled.'))
    this.#calls.clear()
  }

  /** For a map or stream that joins this job. */
  openingFor(method: string | undefined): Omit<Opening, 'checkpoint'> {
    const open: Opening['open'] = (callerId, plan, job) => {
      this.#maps.add(job)
      this.link.post({ type: 'caller', jobId: this.id, callerId, plan: { ...plan, method } })
      return this.id
    }
    return { open, refs: this.refs, request: this.code.request, onEnd: job => this.#maps.delete(job) }
  }

  /** Takes no new callers, and ends once those that it has are served. */
  retire(scaling: Scaling): void {
    if (this.isOver) return
    this.isOver = true
    this.#sendScaling({ ...NO_WORKERS, maxContainers: scaling.maxContainers })
  }

  /** Rejects if the pool turns out to have no node to run on. */
  scale(scaling: Scaling): Promise<void> {
    this.#sendScaling(scaling)
    return this.#phase === 'starting' ? this.#wait('started') : Promise.resolve()
  }

  /** Unlike `end`, keeps the job until its workers are gone, so that what `exit` prints arrives. */
  async close(): Promise<void> {
    if (this.#phase === 'ended') return
    this.#dismissCallers(new JobCancelledError('the pool was closed.'))
    this.#sendScaling(NO_WORKERS)
    await this.#wait('ended').catch(debug.swallow('pool %s failed while it was closing', this.id))
  }

  /** `error` is for the callers that are waiting, if there are any. */
  end(error?: Error): void {
    if (this.#phase === 'ended') return
    this.#phase = 'ended'
    this.#logs.clearBars()
    this.strays.tell()
    this.#dismissCallers(error)
    for (const waiter of this.#waiters) waiter.settle(error)
    this.options.signal?.removeEventListener('abort', this.#onAbort)
    this.link.unsubscribe(this.id)
    this.link.post({ type: 'cancel', jobId: this.id, callerId: this.id })
  }

  readonly #onAbort = (): void => this.end(cancelledBy(this.options.signal!))

  get #hasCallers(): boolean {
    return this.#maps.size > 0 || [...this.#calls.values()].some(calls => !calls.isIdle)
  }

  #sendScaling(scaling: Scaling): void {
    this.#scalings++
    this.link.post({ type: 'scale', jobId: this.id, scaling })
  }

  #dismissCallers(error: unknown): void {
    this.isOver = true
    for (const caller of [...this.#calls.values(), ...this.#maps]) caller.fail(error)
    this.#calls.clear()
  }

  #wait(until: 'started' | 'ended'): Promise<void> {
    const letExit = this.link.hold()
    return new Promise((resolve, reject) => {
      const settle = (error?: Error): void => {
        this.#waiters.delete(waiter)
        letExit()
        if (error) reject(error)
        else resolve()
      }
      const waiter = { until, settle }
      this.#waiters.add(waiter)
    })
  }

  /** While it only keeps workers warm, there is no caller to tell. */
  #fail(error: Error): void {
    if (!this.#hasCallers && this.#waiters.size === 0)
      this.#notify(`a pool could not keep its workers warm: ${error.message}`)
    this.end(error)
  }

  #onEvent(event: JobEvent): void {
    try {
      if (event.type === 'error') this.#fail(errorOfJob(event, this.refs))
      else if (event.type === 'notice') this.#notify(event.text)
      else if (event.type === 'idle' && !this.#hasCallers && event.scalings === this.#scalings) this.end()
      else if (event.type === 'log')
        this.#logs.deliver(event, () =>
          this.link.post({ type: 'logs-read', jobId: this.id, callerId: this.id, weight: event.weight })
        )
      else if (event.type === 'started') {
        this.#phase = 'started'
        for (const waiter of this.#waiters) if (waiter.until === 'started') waiter.settle()
      }
    } catch (error) {
      this.#fail(error as Error)
    }
  }
}
