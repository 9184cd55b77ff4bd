import { ConfigurationError, messageOf } from '../../protocol/errors.js'
import type { Scaling } from '../../protocol/messages/queue.js'
import { encodeArguments, existing, type Inputs, knownLength } from '../job/input-reader.js'
import type { Output } from '../job/logs.js'
import { snapshotOf, type Starter } from '../job/results.js'
import { type Opening, RunningJob, throwIfCancelled } from '../job/running-job.js'
import { checkAutoscalerOptions, checkCallerOptions } from '../options/checks.js'
import type { AutoscalerOptions, PoolOptions } from '../options/types.js'
import type { OwnerLink } from '../owner-link.js'
import { notify } from '../terminal.js'
import type { Code, CodeSource } from './code.js'
import { PoolJob } from './pool-job.js'

const DEFAULT_SCALING: Scaling = {
  minContainers: 0,
  maxContainers: Infinity,
  bufferContainers: 0,
  scaledownWindowMs: 60_000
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

interface MapManner {
  isStream?: boolean
  spread?: boolean
  /** How many inputs there are, where they do not tell themselves. */
  total?: number
  output?: Output
}

/** A function, or a class with its arguments, whose workers outlast its calls. It has a job only while it has workers. */
export class Pool {
  #scaling: Scaling
  #poolJob: PoolJob | undefined
  /** Jobs of earlier code, which may still be serving their callers. */
  #retired: PoolJob[] = []
  #warmUp: NodeJS.Immediate | undefined
  #closing: Promise<unknown> | undefined
  readonly #callCounts = new Map<string | undefined, number>()

  /** `output` is for what its calls print, and its workers between calls. */
  constructor(
    readonly link: OwnerLink,
    readonly source: CodeSource,
    readonly options: PoolOptions,
    private readonly output?: Output
  ) {
    this.#scaling = scalingFrom(options)
    const say = output?.onNotice ?? notify
    const complain = (error: unknown): void => say(`a pool could not keep its workers warm: ${messageOf(error)}`)
    // By then the module that defines it has set the variables that it uses.
    if (this.#scaling.minContainers > 0) this.#warmUp = setImmediate(() => void this.#warm().catch(complain)).unref()
  }

  /** Nothing is awaited before the arguments are encoded, unless the function imports a module as it runs. */
  async call(method: string | undefined, args: unknown[], index = this.#nextIndexOf(method)): Promise<unknown> {
    throwIfCancelled(this.options.signal)
    const capturing = this.source.forCalls(args)
    const code = capturing instanceof Promise ? await capturing : capturing
    const encoding = encodeArguments(args, code.refs, index)
    const { cell, spread } = encoding instanceof Promise ? await encoding : encoding
    const committing = this.commitFor(code)
    if (committing) await committing
    const { link } = this
    const result = await this.#jobFor(code).callsOf(method).add(index, cell, spread, link.withCallSignal())
    const reloading = link.reloadAfter(code.request)
    if (reloading) await reloading
    return result
  }

  async prepareMap(
    method: string | undefined,
    given: Inputs<unknown>,
    unchecked: unknown,
    { isStream = false, spread = false, total, output }: MapManner
  ): Promise<Starter> {
    const { link, source } = this
    const inputs = snapshotOf(given)
    const options = { ...this.options, ...checkCallerOptions(unchecked, isStream) }
    options.signal = link.withCallSignal(options.signal)
    throwIfCancelled(this.options.signal)
    throwIfCancelled(options.signal)
    const expectedTotal = total ?? knownLength(inputs)
    if (expectedTotal === 0) return undefined
    const code = await source.forCalls(existing(inputs))
    const { checkpoint } = options
    const checkpointing =
      checkpoint === undefined ? undefined : await source.checkpointing?.(checkpoint, code, [method, spread])
    await this.commitFor(code)
    const openingOf = (chosen: Code): Opening => ({
      ...this.#jobFor(chosen).openingFor(method),
      checkpoint: checkpointing?.planFor(chosen)
    })
    const widen = async (input: unknown): Promise<Opening | undefined> => {
      const wider = await source.forCalls(input)
      return wider === code ? undefined : openingOf(wider)
    }
    const parts = { widen, inputs, expectedTotal, options, isStream, spread, output }
    return () => new RunningJob(link, { ...openingOf(code), ...parts })
  }

  /** Its calls see what has been written to volumes here. */
  commitFor({ request }: Code): Promise<unknown> | undefined {
    return this.link.commitBefore(request.terms.spec.volumes, request.target)
  }

  get scaling(): Scaling {
    return this.#scaling
  }

  /** For use by nodes, which keep workers of their own. `afresh`: as its variables are now. */
  codeToDetach(afresh: boolean, inputs?: unknown): Code | Promise<Code> {
    throwIfCancelled(this.options.signal)
    clearImmediate(this.#warmUp)
    return afresh ? this.source.afresh() : this.source.forCalls(inputs, true)
  }

  async updateAutoscaler(options: unknown): Promise<void> {
    this.#scaling = scalingFrom(checkAutoscalerOptions(options), this.#scaling)
    if (this.#scaling.minContainers > 0) await this.#warm()
    if (this.#poolJob?.isOver === false) await this.#poolJob.scale(this.#scaling)
  }

  /** Gives up all `call`s that are under way, and keeps the workers that they do not hold up. */
  withdrawCalls(): void {
    for (const job of [...this.#retired, this.#poolJob]) job?.withdrawCalls()
  }

  async close(): Promise<void> {
    clearImmediate(this.#warmUp)
    const jobs = [...this.#retired.splice(0), this.#poolJob].filter(job => job !== undefined)
    this.#closing = Promise.all([this.#closing, ...jobs.map(job => job.close())]).then(() => {})
    await this.#closing
  }

  #nextIndexOf(method: string | undefined): number {
    const index = this.#callCounts.get(method) ?? 0
    this.#callCounts.set(method, index + 1)
    return index
  }

  async #warm(): Promise<void> {
    if (this.#poolJob?.isOver === false) return
    const code = await this.source.ahead()
    await this.commitFor(code)
    // A call may have come first while we waited.
    if (this.#poolJob?.isOver ?? true) this.#jobFor(code)
  }

  #jobFor(code: Code): PoolJob {
    throwIfCancelled(this.options.signal)
    const current = this.#poolJob
    if (current?.isOver === false && current.code === code) return current
    if (current?.isOver === false) {
      current.retire(this.#scaling)
      this.#retired = [...this.#retired.filter(job => !job.hasEnded), current]
    }
    this.#poolJob = new PoolJob(this.link, code, this.#scaling, this.options, this.output)
    return this.#poolJob
  }
}
