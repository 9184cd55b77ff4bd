import { debugFor } from '../../base/debug.js'
import { ConfigurationError, messageOf } from '../../protocol/errors.js'
import type { JobRequest } from '../../protocol/messages/orders.js'
import type { Scaling } from '../../protocol/messages/queue.js'
import { capture, type Captured } from '../capture/capture.js'
import { checkpointPlan } from '../checkpoint/checkpoint.js'
import type { Client } from '../client.js'
import { encodeArguments, type Inputs, knownLength } from '../job/input-reader.js'
import { snapshotOf, type Starter } from '../job/results.js'
import { throwIfCancelled } from '../job/running-job.js'
import { checkAutoscalerOptions, checkCallerOptions } from '../options/checks.js'
import type { AutoscalerOptions, PoolOptions } from '../options/types.js'
import { jobNameOf, requestFor } from '../request.js'
import { notify } from '../terminal.js'
import { PoolJob } from './pool-job.js'

const debug = debugFor('client')

const DEFAULT_SCALING: Scaling = {
  minContainers: 0,
  maxContainers: Infinity,
  bufferContainers: 0,
  scaledownWindowMs: 60_000
}

export interface Code {
  captured: Captured
  request: JobRequest
}

export function scalingFrom(options: AutoscalerOptions, before = DEFAULT_SCALING): Scaling {
  const {
    minContainers = before.minContainers,
    maxContainers = before.maxContainers,
    bufferContainers = before.bufferContainers,
    scaledownWindowMs = before.scaledownWindowMs
  } = options
  if (minContainers > maxContainers)
    throw new ConfigurationError(`minContainers (${minContainers}) must not be above maxContainers (${maxContainers}).`)
  return { minContainers, maxContainers, bufferContainers, scaledownWindowMs }
}

/** A function, or a class with its arguments, whose workers outlast its calls. It has a job only while it has workers. */
export class Pool {
  #scaling: Scaling
  /** Captured at the first call, and kept, so that all workers run the same code. */
  #code: Code | Promise<Code> | undefined
  /** What `minContainers` was started with before that. */
  #earlyCode: Code | undefined
  #poolJob: PoolJob | undefined
  #warmUp: NodeJS.Immediate | undefined
  #closing: Promise<unknown> | undefined
  readonly #callCounts = new Map<string | undefined, number>()

  constructor(
    readonly client: Client,
    private readonly kind: 'function' | 'class',
    private readonly entry: object,
    readonly options: PoolOptions
  ) {
    this.#scaling = scalingFrom(options)
    const complain = (error: unknown): void => notify(`a pool could not keep its workers warm: ${messageOf(error)}`)
    // By then the module that defines it has set the variables that it uses.
    if (this.#scaling.minContainers > 0) this.#warmUp = setImmediate(() => void this.#warm().catch(complain)).unref()
  }

  /** Nothing is awaited before the arguments are encoded, unless the function imports a module as it runs. */
  async call(method: string | undefined, args: unknown[]): Promise<unknown> {
    throwIfCancelled(this.options.signal)
    const index = this.#callCounts.get(method) ?? 0
    this.#callCounts.set(method, index + 1)
    const capturing = this.#codeForCalls()
    const code = capturing instanceof Promise ? await capturing : capturing
    const encoding = encodeArguments(args, code.captured.refs, index)
    const { cell, spread } = encoding instanceof Promise ? await encoding : encoding
    const committing = this.commitFor(code)
    if (committing) await committing
    const { link } = this.client
    const result = await this.#jobFor(code).callsOf(method).add(index, cell, spread, link.withCallSignal())
    const reloading = link.reloadAfter(code.request)
    if (reloading) await reloading
    return result
  }

  async prepareMap(
    method: string | undefined,
    given: Inputs<unknown>,
    unchecked: unknown,
    { isStream = false, spread = false }: { isStream?: boolean; spread?: boolean }
  ): Promise<Starter> {
    const inputs = snapshotOf(given)
    const options = { ...this.options, ...checkCallerOptions(unchecked, isStream) }
    options.signal = this.client.link.withCallSignal(options.signal)
    throwIfCancelled(this.options.signal)
    throwIfCancelled(options.signal)
    const expectedTotal = knownLength(inputs)
    if (expectedTotal === 0) return undefined
    const code = await this.#codeForCalls()
    await this.commitFor(code)
    const checkpoint = checkpointPlan(options.checkpoint, code.captured, code.request.terms.spec, [method, spread])
    return () => this.#jobFor(code).map(method, { inputs, expectedTotal, options, isStream, spread, checkpoint })
  }

  /** Its calls see what has been written to volumes here. */
  commitFor({ request }: Code): Promise<unknown> | undefined {
    return this.client.link.commitBefore(request.terms.spec.volumes, request.target)
  }

  /** The function or class. */
  get definition(): { name: string } {
    return (this.kind === 'class' ? (this.entry as { class: object }).class : this.entry) as { name: string }
  }

  get scaling(): Scaling {
    return this.#scaling
  }

  /** For use by nodes, which keep workers of their own. `afresh`: as its variables are now. */
  codeToDetach(afresh: boolean): Code | Promise<Code> {
    throwIfCancelled(this.options.signal)
    clearImmediate(this.#warmUp)
    return afresh ? this.#capture(true) : this.#codeForCalls(true)
  }

  async updateAutoscaler(options: unknown): Promise<void> {
    this.#scaling = scalingFrom(checkAutoscalerOptions(options), this.#scaling)
    if (this.#scaling.minContainers > 0) await this.#warm()
    if (this.#poolJob?.isOver === false) await this.#poolJob.scale(this.#scaling)
  }

  async close(): Promise<void> {
    clearImmediate(this.#warmUp)
    await (this.#closing = Promise.all([this.#closing, this.#poolJob?.close()]).then(() => {}))
  }

  async #warm(): Promise<void> {
    if (this.#poolJob?.isOver === false) return
    const code = this.#code ? await this.#code : await this.#capture()
    await this.commitFor(code)
    // A call may have come first while we waited.
    if (!this.#code) this.#jobFor((this.#earlyCode = code))
    else this.#jobFor(await this.#code)
  }

  #capture(isDetached = false): Code | Promise<Code> {
    const target = this.client.link.connect(this.options.apiKey, isDetached)
    const finish = (captured: Captured): Code => {
      const request = requestFor(captured, this.options, target, jobNameOf(this.definition))
      return {
        captured,
        request: { ...request, terms: { ...request.terms, spec: { ...request.terms.spec, pool: this.kind } } }
      }
    }
    const captured = capture(this.entry, this.client.host, false)
    return captured instanceof Promise ? captured.then(finish) : finish(captured)
  }

  /** Workers that were warmed up early are kept only if what the function captures has not changed since. */
  #codeForCalls(isDetached = false): Code | Promise<Code> {
    if (this.#code) return this.#code
    const adopt = (code: Code): Code => {
      const early = this.#earlyCode
      this.#earlyCode = undefined
      if (early && Buffer.compare(early.captured.code, code.captured.code) === 0) return (this.#code = early)
      this.#poolJob?.end()
      return (this.#code = code)
    }
    const code = this.#capture(isDetached)
    if (!(code instanceof Promise)) return adopt(code)
    code.catch((error: unknown) => {
      debug('cannot capture the function of a pool, so the next call tries again: %s', error)
      this.#code = undefined
    })
    return (this.#code = code.then(adopt))
  }

  #jobFor({ captured, request }: Code): PoolJob {
    throwIfCancelled(this.options.signal)
    if (!this.#poolJob || this.#poolJob.isOver)
      this.#poolJob = new PoolJob(this.client.link, { ...request, scaling: this.#scaling }, captured.refs, this.options)
    return this.#poolJob
  }
}
