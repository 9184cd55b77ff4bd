import { setMaxListeners } from 'node:events'
import { debugFor } from '../../base/debug.js'
import { MAX_SHARD_BYTES } from '../../protocol/limits.js'
import type { Submission } from '../../protocol/messages/queue.js'
import { liveDeployment } from '../../protocol/queues/ids.js'
import type { CellWriter } from '../../protocol/values/cell-writer.js'
import type { Refs } from '../../protocol/values/kinds.js'
import type { StoredJobs } from '../detached/access.js'
import { chunkOf, type Parcel, parcelOfMap } from '../detached/submit.js'
import { InputReader, type Inputs } from '../job/input-reader.js'
import { snapshotOf } from '../job/results.js'
import { throwIfCancelled } from '../job/running-job.js'
import { checkAutoscalerOptions, checkNamedOptions } from '../options/checks.js'
import type { NamedOptions } from '../options/types.js'
import { scalingFrom } from './pool.js'

const debug = debugFor('client')

/** A stream goes as a series of jobs, small at first so that its first results come soon. */
const STREAM = { jobsAtOnce: 16, mostInputsPerJob: 1024 }

/** A deployment, as its callers see it. Each call or map is a stored job, which its owner's loss does not end. */
export class Deployed {
  constructor(
    private readonly jobs: StoredJobs,
    private readonly name: string,
    /** Undefined for Python, whose values are opaque here. */
    private readonly refs: Refs | undefined,
    /** Of a Python class. */
    private readonly method?: string
  ) {}

  async submit(parcel: Parcel | Promise<Parcel>, origin: Submission['origin']): Promise<string> {
    const { chunks, shape } = await parcel
    const submission = { ...shape, origin, deployment: this.name, method: this.method }
    return this.jobs.ask('submit', { submission, chunks, isFromPython: this.refs === undefined })
  }

  async call(parcel: Parcel | Promise<Parcel>, options: NamedOptions): Promise<unknown> {
    const signal = this.jobs.withCallSignal(options.signal)
    const ready = await parcel
    throwIfCancelled(signal)
    return this.jobs.consume(await this.submit(ready, 'call'), { ...options, signal }, ready.shape.firstIndex)
  }

  async map(inputs: Inputs<unknown>, options: unknown, spread: boolean): Promise<unknown[]> {
    const checked = checkNamedOptions(options, false)
    return (await this.call(parcelOfMap(snapshotOf(inputs), spread, this.refs), checked)) as unknown[]
  }

  async *stream(inputs: Inputs<unknown>, unchecked: unknown): AsyncGenerator<unknown, void, undefined> {
    for await (const { values } of this.ranges(inputs, unchecked)) yield* values
  }

  async *ranges(
    inputs: Inputs<unknown>,
    unchecked: unknown
  ): AsyncGenerator<{ start: number; values: unknown[] }, void, undefined> {
    const options = checkNamedOptions(unchecked, true)
    const reader = new InputReader(snapshotOf(inputs), this.refs, false)
    const left = new AbortController()
    const signal = AbortSignal.any([left.signal, ...(options.signal ? [options.signal] : [])])
    setMaxListeners(0, signal)
    type Part = { start: number; results: unknown[]; own: Promise<Part> }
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
          yield { start: next.start, values: next.results }
          continue
        }
        reading = undefined
        const fault = next.failure ?? (next.refusal && { error: next.refusal })
        hasMore = !next.ended && !fault
        const add = (results: Promise<unknown[]>): void => {
          const own: Promise<Part> = results.then(values => ({ start: next.start, results: values, own }))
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
