import type { Progress } from '../../protocol/messages/progress.js'
import type { Volume } from './volume-types.js'

export interface LogLine {
  /** The input whose call printed it; undefined for output between calls. */
  index: number | undefined
  /** The name of the node. */
  node: string
  stream: 'stdout' | 'stderr'
  /** One line, without its line break. */
  text: string
  /** The line is not finished: this is how a bar that the call redraws looks now. The finished line follows. */
  isRedraw?: true
}

/** What stands in the results for a failed input under `returnExceptions`. */
export type CallError = Error & { inputIndex: number; node?: string }

export interface RetryOptions {
  maxRetries: number
  /** Default 1000. */
  initialDelayMs?: number
  /** Each delay is this many times the last. Default 2. */
  backoffCoefficient?: number
  /** Default 60000. */
  maxDelayMs?: number
}

export interface GpuOptions {
  /** Words of the name that `nvidia-smi` shows, such as `A100` or `RTX 4090`. Default: any. */
  model?: string
  /** Devices for each worker. Default 1. */
  count?: number
  /** The least memory of each, as cards are sold. Default: any. */
  memoryGb?: number
}

export interface ConcurrencyOptions {
  /** The most calls at once in one worker, up to 10,000. */
  maxInputs: number
  /** With this many calls in each worker, more workers are wanted. Default: `maxInputs`. */
  targetInputs?: number
}

export interface BatchOptions {
  maxBatchSize: number
  /** How long the first input of a batch may wait for others. Default 10. */
  waitMs?: number
}

/** How a job's calls are run. */
export interface WorkerOptions {
  /** CPUs reserved for each worker, which runs one call at a time by default. Default 1. */
  funcCpu?: number
  /** GB reserved for each worker, and its limit. Unset, a call may use what is free, and a node sheds calls before it runs out. */
  funcRam?: number
  /** GPUs that each worker has to itself: a count, a model, or both. Default: none. */
  funcGpu?: number | string | GpuOptions
  /** The Docker image to run in. It needs nothing of ours, and may be one that only this machine or one node has. */
  image?: string
  /** The most calls at once across the mesh. Default: no limit. Set it to protect a database or an API. */
  maxParallelism?: number
  /** Async calls at once in each worker. Default 1. It helps calls that wait, and not those that compute. */
  concurrency?: number | ConcurrencyOptions
  /** A worker is replaced after this many calls. Default: never. Starting one takes far longer than a short call. */
  maxCallsPerWorker?: number
  /** Wake or start more machines when the job is short of them, and wait for one that fits instead of refusing. Default false. */
  grow?: boolean
  /** An invite token. Default: `BURLA_API_KEY`, then the saved login. Prefer either to a token in source code. */
  apiKey?: string
  /** Further attempts after a throw or time-out, on other nodes if there are any. Default 0. A bare count retries at once. A lost machine never uses one up. */
  retries?: number | RetryOptions
  /** The limit for one attempt, without the time that the call waits to start. Default: none. It slows very short calls, which then report one by one. */
  timeoutMs?: number
  /**
   * Near the job's end, a call that has run far longer than its peers also starts on another node. The first result counts,
   * and the other call is stopped. Default false. Leave it off if two calls for one input must not run at the same time.
   */
  speculate?: boolean
  /**
   * Variables for the workers: a list of names, whose values are this script's, or an object with the values. They go only
   * to the nodes that take the job. Default: none. The script is told if a call reads one that has stayed behind.
   */
  env?: readonly string[] | Record<string, string | undefined>
  /**
   * With true, calls work among the files of this script's working directory, and what they write comes back to it. With a
   * list of paths and patterns, only those go out, and each node gets all of them. Default false: no file leaves this machine.
   */
  files?: boolean | readonly string[]
  /** Where workers have volumes, by absolute path. A function that uses `path` or `fetch` needs no entry. */
  volumes?: Record<string, Volume>
}

/** What the caller of one map or stream chooses. */
export interface CallerOptions {
  /** A file in which results are kept as they come. A later run with the same code does only what is missing. */
  checkpoint?: string
  /** Show progress on stderr. Default: when stderr is a terminal. */
  spinner?: boolean
  /** Put errors among the results instead of rejecting at the first. Default false. */
  returnExceptions?: boolean
  /** Cancels the job, which rejects with `JobCancelledError`. */
  signal?: AbortSignal
  /** Receives each line that a call prints. Default: print it here. */
  onLog?: (line: LogLine) => void
  /** Called about ten times a second while something changes, and once at the end. */
  onProgress?: (progress: Progress) => void
  /** For streams. Default true. With false, results come as they finish, and a slow input holds up no others. */
  ordered?: boolean
}

export interface MapOptions extends WorkerOptions, Omit<CallerOptions, 'ordered'> {}

export interface StreamOptions extends WorkerOptions, CallerOptions {}

/** A container here is a worker of either runtime. */
export interface AutoscalerOptions {
  /** Workers to keep loaded with no call to run, as long as no other job needs their room. Default 0. */
  minContainers?: number
  /** The most workers across the mesh. Default: no limit. */
  maxContainers?: number
  /** Extra workers to keep loaded while the pool is in use, for a rise in calls. Default 0. */
  bufferContainers?: number
  /** How long a worker may be idle before it exits. Default 60000. */
  scaledownWindowMs?: number
}

export interface PoolOptions extends StreamOptions, AutoscalerOptions {}

export interface Batched {
  /** Inputs are gathered, and the function takes an array of them and returns an array of as many results. */
  batch: BatchOptions
}

export type JobOptions = StreamOptions & Partial<Batched>

/** What the caller of a deployment's map or stream chooses. */
export type NamedOptions = Pick<CallerOptions, 'returnExceptions' | 'ordered' | 'signal' | 'onLog'>

export interface DeployOptions {
  /** Calls the function with no arguments at these times. `timezone` defaults to this machine's. `everyMs` is at least 1000. */
  schedule?: { cron: string; timezone?: string } | { everyMs: number }
  /** Lets nodes that run with `--http` serve it. Default false. */
  http?: boolean
}

export interface GetOptions {
  /** How long to wait before `WaitTimeoutError`. The job goes on. Default: no limit. With 0, it only looks. */
  timeoutMs?: number
  /** Put errors in place of results, instead of rejecting with the first. Default false. */
  returnExceptions?: boolean
  /** The folder for the files that a job with `files` has written. Default: the one that it was spawned from, for the handle that `spawn` gave. */
  files?: string
  /** Stops the waiting, and not the job. */
  signal?: AbortSignal
}

export interface JobStatus {
  id: string
  /** Of the deployment, or else the function. */
  name: string
  /** `failed`: some input has, or no node could run the job. */
  state: 'queued' | 'running' | 'done' | 'failed' | 'cancelled'
  /** What made it. A `call` is a `.remote()` or `.map()` of a deployment. */
  origin: 'spawn' | 'call' | 'http' | 'schedule'
  total: number
  done: number
  failed: number
  running: number
  /** Why nothing is running, when that has lasted a while. */
  waiting?: string
  /** Why the job failed as a whole. */
  error?: string
  createdAt: Date
  endedAt?: Date
  /** The name of the node that owns it. */
  owner: string
  /** Rises at each takeover. */
  epoch: number
  /** The nodes on whose disks it is. */
  keepers: string[]
}
