import { resolve } from 'node:path'
import { inspect } from 'node:util'
import { ConfigurationError } from '../protocol/errors.js'
import { capture, type OwnApi } from './capture/capture.js'
import { checkInputs, type Inputs, knownLength } from './input-reader.js'
import { NetworkThread } from './network-thread.js'
import { checkOptions, type StreamOptions } from './options.js'
import { requestFor, targetOf } from './request.js'
import { cancelledBy, type JobParts, RunningJob } from './running-job.js'

/** Turns calls of the public functions into jobs. */
export class Client {
  readonly #thread: NetworkThread

  constructor(
    networkThreadFile: string,
    private readonly ownApi: OwnApi
  ) {
    this.#thread = new NetworkThread(networkThreadFile)
  }

  async map(fn: unknown, inputs: Inputs<unknown>, options: unknown): Promise<unknown[]> {
    const job = this.#start(await this.#prepare(fn, inputs, options, false))
    const results: unknown[] = []
    try {
      for (let run = await job?.next(); run; run = await job?.next()) {
        // Runs come in any order, and an array with a wide gap turns into a slow dictionary.
        while (results.length < run.start) results.push(undefined)
        for (let at = 0; at < run.values.length; at++) results[run.start + at] = run.values[at]
      }
      return results
    } finally {
      job?.close()
    }
  }

  /** The function is captured now. The job starts, and any error shows, when the stream is first read. */
  stream(fn: unknown, inputs: Inputs<unknown>, options: unknown): AsyncGenerator<unknown, void, undefined> {
    const prepared = this.#prepare(fn, inputs, options, true)
    prepared.catch(() => {})
    return this.#iterate(prepared)
  }

  async *#iterate(prepared: Promise<JobParts | undefined>): AsyncGenerator<unknown, void, undefined> {
    const job = this.#start(await prepared)
    if (!job) return
    try {
      for (let run = await job.next(); run; run = await job.next()) {
        for (const value of run.values) {
          job.throwIfFailed()
          yield value
        }
      }
    } finally {
      job.close()
    }
  }

  #start(parts: JobParts | undefined): RunningJob | undefined {
    if (parts?.options.signal?.aborted) throw cancelledBy(parts.options.signal)
    return parts && new RunningJob(this.#thread, parts)
  }

  /** Undefined if there is nothing to do. Nothing is awaited before the capture, so it sees variables as they are at the call. */
  async #prepare(
    fn: unknown,
    inputs: Inputs<unknown>,
    given: unknown,
    isStream: boolean
  ): Promise<JobParts | undefined> {
    if (typeof fn !== 'function')
      throw new ConfigurationError(`The first argument must be a function; got ${inspect(fn, { depth: 0 })}.`)
    checkInputs(inputs)
    checkOptions(given, isStream)
    const options: StreamOptions = { ...given }
    if (options.signal?.aborted) throw cancelledBy(options.signal)
    const expectedTotal = knownLength(inputs)
    if (expectedTotal === 0) return undefined
    const target = targetOf(options.apiKey)
    // The thread loads and connects while we read the function.
    this.#thread.post({ type: 'connect', target })
    // An array is read bit by bit, and the caller may well refill it for the next call before we get there.
    const source = Array.isArray(inputs) ? (Array.prototype.slice.call(inputs) as unknown[]) : inputs
    const captured = await capture(fn, this.ownApi, expectedTotal !== undefined)
    const ordered = isStream && options.ordered !== false
    const request = requestFor(captured, options, target, expectedTotal)
    const { env, timeZone, locale } = request.spec
    const identity = (): string => JSON.stringify([captured.fingerprint(), env.toSorted(), timeZone, locale])
    const checkpoint =
      options.checkpoint === undefined
        ? undefined
        : { path: resolve(options.checkpoint), identity: identity(), byIndex: captured.usesCurrentCall }
    return { request, refs: captured.refs, inputs: source, options, isStream, ordered, checkpoint }
  }
}
