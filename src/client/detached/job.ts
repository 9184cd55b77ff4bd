import { setMaxListeners } from 'node:events'
import { inspect } from 'node:util'
import { ConfigurationError } from '../../protocol/errors.js'
import { HOST_CLASSES } from '../../protocol/values/host-objects.js'
import { atCallSite, CallSite } from '../call-site.js'
import type { CallError, GetOptions, JobStatus, LogLine } from '../options/types.js'

/** Await it for the lines so far. Iterate over it to get those, and then each new one until the job ends. */
export type JobLogs = PromiseLike<LogLine[]> & AsyncIterable<LogLine>

/** What a `Job` does its work through. */
export interface JobAccess {
  get(id: string, options: unknown): Promise<unknown>
  status(id: string): Promise<JobStatus>
  logs(id: string, follow: boolean): AsyncGenerator<LogLine>
  cancel(id: string): Promise<void>
}

let accessFor: (options: unknown) => JobAccess

/** Called once by whatever this module runs in: a script or a worker. */
export function reachJobsBy(access: typeof accessFor): void {
  accessFor = access
}

/** A detached job. The handle is only its id, so it can be an input, a result or a captured variable. */
export class Job<Result = unknown> {
  #access: JobAccess | undefined

  /** Nothing is asked of the mesh until a method is called. */
  static fromId<Result = unknown>(id: string, options: { apiKey?: string } = {}): Job<Result> {
    if (typeof id !== 'string')
      throw new CallSite().claim(new ConfigurationError(`A job's id is a string; got ${inspect(id, { depth: 0 })}.`))
    return new Job(id.trim(), accessFor(options))
  }

  /** Use `spawn` or `Job.fromId`. */
  constructor(
    readonly id: string,
    access?: JobAccess
  ) {
    this.#access = access
  }

  /** Waits for the job to end. Resolves to the result of `spawn`, or to the list of `spawnMap`'s in input order. */
  get(options?: GetOptions & { returnExceptions?: false }): Promise<Result>
  get(
    options: GetOptions
  ): Promise<Result extends (infer Each)[] ? (Each | CallError)[] | CallError : Result | CallError>
  get(options: GetOptions = {}): Promise<unknown> {
    return atCallSite(() => this.#reach().get(this.id, options))
  }

  status(): Promise<JobStatus> {
    return atCallSite(() => this.#reach().status(this.id))
  }

  logs(): JobLogs {
    const soFar = async (): Promise<LogLine[]> => {
      const lines: LogLine[] = []
      for await (const line of this.#reach().logs(this.id, false)) lines.push(line)
      return lines
    }
    return {
      then: (...settlers) => soFar().then(...settlers),
      [Symbol.asyncIterator]: () => this.#reach().logs(this.id, true)
    }
  }

  /** Stops its calls and drops the inputs that wait. It does nothing to a job that has ended. */
  cancel(): Promise<void> {
    return atCallSite(() => this.#reach().cancel(this.id))
  }

  #reach(): JobAccess {
    return (this.#access ??= accessFor({}))
  }
}

/** The results of all the jobs, in their order. `timeoutMs` is for all of them together. */
export function gather<Jobs extends readonly Job[] | []>(
  jobs: Jobs,
  options?: GetOptions & { returnExceptions?: false }
): Promise<{ -readonly [At in keyof Jobs]: Jobs[At] extends Job<infer Result> ? Result : never }>
export function gather<Result>(
  jobs: Iterable<Job<Result>>,
  options?: GetOptions & { returnExceptions?: false }
): Promise<Result[]>
export function gather<Result>(jobs: Iterable<Job<Result>>, options: GetOptions): Promise<(Result | Error)[]>
export async function gather(jobs: Iterable<unknown>, options: GetOptions = {}): Promise<unknown[]> {
  const list = await Promise.all(typeof jobs?.[Symbol.iterator] === 'function' ? jobs : [undefined])
  if (!list.every(job => job instanceof Job))
    throw new ConfigurationError(`gather takes a list of jobs; got ${inspect(jobs, { depth: 1 })}.`)
  return gatherFrom(list as Job[], options)
}

/** Each waiting job is a stream to its node. */
const GETS_AT_ONCE = 32

async function gatherFrom(jobs: Job[], options: GetOptions): Promise<unknown[]> {
  const deadlineMs = performance.now() + (options.timeoutMs ?? Infinity)
  const failed = new AbortController()
  const signal = options.signal ? AbortSignal.any([options.signal, failed.signal]) : failed.signal
  setMaxListeners(GETS_AT_ONCE * 2, signal)
  const results = new Array<unknown>(jobs.length)
  const queue = jobs.entries()
  const getters = Array.from({ length: GETS_AT_ONCE }, async () => {
    for (const [at, job] of queue) {
      const timeoutMs = options.timeoutMs === undefined ? undefined : Math.max(0, deadlineMs - performance.now())
      results[at] = await job.get({ ...options, timeoutMs, signal }).catch((error: { code?: string }) => {
        const isOfJob =
          !signal.aborted &&
          ['JOB_CANCELLED', 'JOB_NOT_FOUND', 'WORKER_START', 'NO_CAPACITY'].includes(error.code ?? '')
        return options.returnExceptions && isOfJob ? error : Promise.reject(error as Error)
      })
    }
  })
  await Promise.all(getters).finally(() => failed.abort())
  return results
}

HOST_CLASSES.push({
  name: 'Job',
  matches: value => value instanceof Job,
  read: job => [(job as Job).id],
  build: (id: string) => new Job(id)
})
