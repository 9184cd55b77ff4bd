import { setMaxListeners } from 'node:events'
import { debugFor } from '../../base/debug.js'
import { withRecipe } from '../../protocol/code/recipes.js'
import { MAX_SHARD_BYTES } from '../../protocol/limits.js'
import type { Submission } from '../../protocol/messages/queue.js'
import { liveDeployment } from '../../protocol/queues/ids.js'
import { CallSite, claimedBy, withCallSites } from '../call-site.js'
import type { StoredJobs } from '../detached/access.js'
import { Job } from '../detached/job.js'
import type { CellWriter } from '../../protocol/values/cell-writer.js'
import { chunkOf, type Parcel, parcelOfCall, parcelOfMap } from '../detached/submit.js'
import { InputReader, type Inputs } from '../job/input-reader.js'
import { snapshotOf } from '../job/results.js'
import { throwIfCancelled } from '../job/running-job.js'
import { checkAutoscalerOptions, checkNamedOptions } from '../options/checks.js'
import type { NamedOptions } from '../options/types.js'
import { refsWithoutCode } from '../packages/job-code.js'
import { scalingFrom } from '../pools/pool.js'
import { checkDeploymentName } from './spawner.js'
import type { NamedFunction } from './types.js'

const debug = debugFor('client')

/** A stream goes as a series of jobs, small at first so that its first results come soon. */
const STREAM = { jobsAtOnce: 16, mostInputsPerJob: 1024 }

/** A deployment, as its callers see it. Each call or map is a stored job, which its owner's loss does not end. */
class Deployed {
  constructor(
    private readonly jobs: StoredJobs,
    private readonly name: string
  ) {}

  async submit(parcel: Parcel | Promise<Parcel>, origin: Submission['origin']): Promise<string> {
    const { chunks, shape } = await parcel
    return this.jobs.ask('submit', { submission: { ...shape, origin, deployment: this.name }, chunks })
  }

  async call(parcel: Parcel | Promise<Parcel>, options: NamedOptions): Promise<unknown> {
    const signal = this.jobs.withCallSignal(options.signal)
    const ready = await parcel
    throwIfCancelled(signal)
    return this.jobs.consume(await this.submit(ready, 'call'), { ...options, signal }, ready.shape.firstIndex)
  }

  async map(inputs: Inputs<unknown>, options: unknown, spread: boolean): Promise<unknown[]> {
    const checked = checkNamedOptions(options, false)
    return (await this.call(parcelOfMap(snapshotOf(inputs), spread, refsWithoutCode()), checked)) as unknown[]
  }

  async *stream(inputs: Inputs<unknown>, unchecked: unknown): AsyncGenerator<unknown, void, undefined> {
    const options = checkNamedOptions(unchecked, true)
    const reader = new InputReader(snapshotOf(inputs), refsWithoutCode(), false)
    const left = new AbortController()
    const signal = AbortSignal.any([left.signal, ...(options.signal ? [options.signal] : [])])
    setMaxListeners(0, signal)
    type Part = { results: unknown[]; own: Promise<Part> }
    const parts = new Set<Promise<Part>>()
    let reading: ReturnType<InputReader['read']> | undefined
    try {
      for (let hasMore = true; hasMore || parts.size > 0;) {
        const size = Math.min(STREAM.mostInputsPerJob, 1 + Math.floor(reader.index / STREAM.jobsAtOnce))
        if (hasMore && parts.size < STREAM.jobsAtOnce) reading ??= reader.read(size, MAX_SHARD_BYTES)
        const next = await Promise.race([
          ...(options.ordered === false ? parts : [...parts].slice(0, 1)),
          ...(reading ? [reading] : [])
        ])
        if ('results' in next) {
          parts.delete(next.own)
          yield* next.results
          continue
        }
        reading = undefined
        const fault = next.failure ?? (next.refusal && { error: next.refusal })
        hasMore = !next.ended && !fault
        const add = (results: Promise<unknown[]>): void => {
          const own: Promise<Part> = results.then(values => ({ results: values, own }))
          parts.add(own)
          // The loop throws it in its turn, unless the stream has ended by then.
          own.catch(debug.swallow('the part of a stream from input %d has failed', next.start))
        }
        if (next.cells.count > 0) add(this.#part(next.start, next.cells, { ...options, signal }))
        if (fault) add(Promise.reject(fault.error as Error))
      }
    } finally {
      left.abort()
      reader.close()
    }
  }

  async updateAutoscaler(unchecked: unknown): Promise<void> {
    const options = checkAutoscalerOptions(unchecked)
    const { name, version, target } = liveDeployment(await this.jobs.ask('deployments', undefined), this.name)
    await this.jobs.ask('register', {
      name,
      version: version + 1,
      target: { ...target, scaling: scalingFrom(options, target.scaling) }
    })
  }

  /** Its inputs are numbered as in the whole stream. */
  async #part(start: number, cells: CellWriter, options: NamedOptions): Promise<unknown[]> {
    const shape = { total: cells.count, single: false, spread: false, firstIndex: start }
    return (await this.call({ chunks: [chunkOf(cells)], shape }, options)) as unknown[]
  }
}

export function namedHandle(jobs: StoredJobs, name: unknown): NamedFunction<unknown[], unknown> {
  checkDeploymentName(name)
  const deployed = new Deployed(jobs, name)
  const refs = refsWithoutCode()
  const spawn = async (pack: () => Promise<Parcel>): Promise<Job<never>> =>
    new Job(await deployed.submit(pack(), 'spawn'), jobs)
  const handle: NamedFunction<unknown[], unknown> = {
    remote: (...args) => deployed.call(parcelOfCall(args, refs), {}),
    map: (inputs, options = {}) => deployed.map(inputs, options, false),
    starmap: (inputs, options = {}) => deployed.map(inputs, options, true),
    stream: (inputs, options = {}) => claimedBy(new CallSite(), deployed.stream(inputs, options)),
    spawn: (...args) => spawn(() => parcelOfCall(args, refs)),
    spawnMap: inputs => spawn(() => parcelOfMap(snapshotOf(inputs), false, refs)),
    updateAutoscaler: options => deployed.updateAutoscaler(options)
  }
  return withRecipe(withCallSites(handle), ['fromName', name])
}
