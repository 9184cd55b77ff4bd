import { debugFor } from '../../base/debug.js'
import { ConfigurationError, messageOf } from '../../protocol/errors.js'
import type { JobRequest, Target } from '../../protocol/messages/orders.js'
import type { Scaling } from '../../protocol/messages/queue.js'
import { checkpointPlan } from '../checkpoint/checkpoint.js'
import { formerOf } from '../checkpoint/former.js'
import type { Client } from '../client.js'
import { encodeArguments, existing, type Inputs, knownLength } from '../job/input-reader.js'
import { snapshotOf, type Starter } from '../job/results.js'
import { type Opening, RunningJob, throwIfCancelled } from '../job/running-job.js'
import { checkAutoscalerOptions, checkCallerOptions } from '../options/checks.js'
import type { AutoscalerOptions, PoolOptions } from '../options/types.js'
import { captureFor, type CaptureTerms, type JobCode, widened } from '../packages/job-code.js'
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
  captured: JobCode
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
  /** Captured at the first call, and kept, so that all workers run the same code, until a call needs another package. */
  #code: Code | Promise<Code> | undefined
  /** What `minContainers` was started with before that. */
  #earlyCode: Code | undefined
  #poolJob: PoolJob | undefined
  /** Jobs of earlier code, which may still be serving their callers. */
  readonly #retired: PoolJob[] = []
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
    client.ownCode.noteDefinition(entry, this.definition.name)
    const complain = (error: unknown): void => notify(`a pool could not keep its workers warm: ${messageOf(error)}`)
    // By then the module that defines it has set the variables that it uses.
    if (this.#scaling.minContainers > 0) this.#warmUp = setImmediate(() => void this.#warm().catch(complain)).unref()
  }

  /** Nothing is awaited before the arguments are encoded, unless the function imports a module as it runs. */
  async call(method: string | undefined, args: unknown[]): Promise<unknown> {
    throwIfCancelled(this.options.signal)
    const index = this.#callCounts.get(method) ?? 0
    this.#callCounts.set(method, index + 1)
    const capturing = this.#codeFor(args)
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
    const code = await this.#codeFor(existing(inputs))
    const former = await formerOf(options.checkpoint, code.captured, this.#terms)
    await this.commitFor(code)
    const openingOf = (chosen: Code): Opening => ({
      ...this.#jobFor(chosen).openingFor(method),
      checkpoint: checkpointPlan(options.checkpoint, { captured: chosen.captured, former }, chosen.request.terms.spec, [
        method,
        spread
      ])
    })
    const widen = async (input: unknown): Promise<Opening | undefined> => {
      const wider = await this.#codeFor(input)
      return wider === code ? undefined : openingOf(wider)
    }
    const parts = { widen, inputs, expectedTotal, options, isStream, spread }
    return () => new RunningJob(this.client.link, { ...openingOf(code), ...parts })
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
  codeToDetach(afresh: boolean, inputs?: unknown): Code | Promise<Code> {
    throwIfCancelled(this.options.signal)
    clearImmediate(this.#warmUp)
    return afresh ? this.#capture(true) : this.#codeFor(inputs, true)
  }

  async updateAutoscaler(options: unknown): Promise<void> {
    this.#scaling = scalingFrom(checkAutoscalerOptions(options), this.#scaling)
    if (this.#scaling.minContainers > 0) await this.#warm()
    if (this.#poolJob?.isOver === false) await this.#poolJob.scale(this.#scaling)
  }

  async close(): Promise<void> {
    clearImmediate(this.#warmUp)
    const jobs = [...this.#retired.splice(0), this.#poolJob].filter(job => job !== undefined)
    this.#closing = Promise.all([this.#closing, ...jobs.map(job => job.close())]).then(() => {})
    await this.#closing
  }

  async #warm(): Promise<void> {
    if (this.#poolJob?.isOver === false) return
    const code = this.#code ? await this.#code : await this.#capture()
    await this.commitFor(code)
    // A call may have come first while we waited.
    if (!this.#code) this.#jobFor((this.#earlyCode = code))
    else this.#jobFor(await this.#code)
  }

  get #terms(): CaptureTerms {
    return { fn: this.entry, host: this.client.host, inputsExist: false }
  }

  #capture(isDetached = false, inputs?: unknown): Code | Promise<Code> {
    const target = this.client.link.connect(this.options.apiKey, isDetached)
    const captured = captureFor(this.#terms, inputs)
    const finish = (ready: JobCode): Code => this.#codeOf(ready, target)
    return captured instanceof Promise ? captured.then(finish) : finish(captured)
  }

  #codeOf(captured: JobCode, target: Target): Code {
    const request = requestFor(captured, this.options, target, jobNameOf(this.definition))
    const spec = { ...request.terms.spec, pool: this.kind }
    return { captured, request: { ...request, terms: { ...request.terms, spec } } }
  }

  /** Code that has what these inputs need. */
  #codeFor(inputs: unknown, isDetached = false): Code | Promise<Code> {
    const code = this.#code
    if (!code) return this.#firstCode(inputs, isDetached)
    if (code instanceof Promise) return code.then(() => this.#codeFor(inputs, isDetached))
    const wider = widened(this.#terms, code.captured, inputs)
    if (wider === code.captured) return code
    // A worker's packages are fixed, so later calls go to new workers.
    const target = this.client.link.connect(this.options.apiKey, isDetached)
    const finish = (ready: JobCode): Code => (ready === code.captured ? code : this.#codeOf(ready, target))
    return this.#keep(wider instanceof Promise ? wider.then(finish) : finish(wider), code, ready => ready)
  }

  /** If the capture fails, the next call goes on from `before`. */
  #keep(capturing: Code | Promise<Code>, before: Code | undefined, adopt: (code: Code) => Code): Code | Promise<Code> {
    const settle = (code: Code): Code => {
      this.#code = adopt(code)
      return this.#code
    }
    if (!(capturing instanceof Promise)) return settle(capturing)
    capturing.catch((error: unknown) => {
      debug('cannot capture the function of a pool, so the next call tries again: %s', error)
      this.#code = before
    })
    this.#code = capturing.then(settle)
    return this.#code
  }

  /** Workers that were warmed up early are kept only if what the function captures has not changed since. */
  #firstCode(inputs: unknown, isDetached: boolean): Code | Promise<Code> {
    const adopt = (code: Code): Code => {
      const early = this.#earlyCode
      this.#earlyCode = undefined
      const isSame = early && Buffer.compare(early.captured.code, code.captured.code) === 0
      if (isSame && early.captured.packageDirs.length === code.captured.packageDirs.length) return early
      this.#poolJob?.end()
      return code
    }
    return this.#keep(this.#capture(isDetached, inputs), undefined, adopt)
  }

  #jobFor({ captured, request }: Code): PoolJob {
    throwIfCancelled(this.options.signal)
    const current = this.#poolJob
    if (current?.isOver === false && current.refs === captured.refs) return current
    if (current?.isOver === false) {
      current.retire(this.#scaling)
      this.#retired.push(current)
    }
    this.#poolJob = new PoolJob(this.client.link, { ...request, scaling: this.#scaling }, captured.refs, this.options)
    return this.#poolJob
  }
}
