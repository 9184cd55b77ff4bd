import { join } from 'node:path'
import { Api } from './client/api.js'
import { pathsOf } from './client/capture/host.js'
import { Client } from './client/client.js'
import { gather, Job, reachJobsBy } from './client/detached/job.js'
import type {
  ElementOf,
  NamedFunction,
  RemoteFunction as Remote,
  RemoteInstance,
  Unbatched
} from './client/handles/types.js'
import type { Batched, CallError, MapOptions, PoolOptions, StreamOptions } from './client/options/types.js'
import type { Volume, VolumeOptions } from './client/options/volume-types.js'
import { notifyOfDebugSetting } from './client/terminal.js'
import { ThreadLink } from './client/thread-link.js'
import { volumeHandle } from './client/volumes/volume.js'
import { currentCall } from './protocol/code/current-call.js'
import { perWorker } from './protocol/code/per-worker.js'
import { errorClasses } from './protocol/errors.js'
import { DEFAULT_VOLUME } from './protocol/volume-names.js'

export type {
  AutoscalerOptions,
  BatchOptions,
  CallerOptions,
  CallError,
  ConcurrencyOptions,
  DeployOptions,
  GetOptions,
  GpuOptions,
  JobStatus,
  LogLine,
  MapOptions,
  PoolOptions,
  RetryOptions,
  StreamOptions
} from './client/options/types.js'
export type { ImagePull, Progress } from './protocol/messages/progress.js'
export { gather, Job, type JobLogs } from './client/detached/job.js'
export type { NamedFunction, RemoteInstance, RemoteMethod } from './client/handles/types.js'
export type { Volume, VolumeEntry, VolumeOptions } from './client/options/volume-types.js'
export { type CurrentCall, currentCall } from './protocol/code/current-call.js'
export { perWorker } from './protocol/code/per-worker.js'
export {
  BurlaError,
  ConfigurationError,
  FileNotFoundError,
  FunctionTimeoutError,
  JobCancelledError,
  JobNotFoundError,
  MeshUnreachableError,
  NoCapacityError,
  OutOfMemoryError,
  ResourceExhaustedError,
  SerializationError,
  WaitTimeoutError,
  WorkerCrashError,
  WorkerStartError
} from './protocol/errors.js'

type BatchOf<Out> = ArrayLike<Out> | PromiseLike<ArrayLike<Out>>
type Keeping<Options, Keep> = Omit<Options, 'returnExceptions'> & { returnExceptions?: Keep }

export type RemoteFunction<Args extends unknown[], Out, Default extends boolean = false> = Remote<Args, Out, Default>

export const RemoteFunction = {
  /** A deployment. The name is looked up at each call, so the handle follows a redeploy. */
  // eslint-disable-next-line @typescript-eslint/no-explicit-any -- with no types given, any call should compile
  fromName: <Args extends unknown[] = any[], Out = any>(
    name: string,
    options: { apiKey?: string } = {}
  ): NamedFunction<Args, Out> => api.fromName(name, options) as NamedFunction<Args, Out>
}

const functions = {
  remoteParallelMap,
  remoteParallelStream,
  remoteFunction,
  remoteClass,
  gather,
  currentCall,
  perWorker,
  volume
}
const link = new ThreadLink(join(import.meta.dirname, 'network-thread.js'))
const api = new Api(
  new Client(link, {
    api: new Map(pathsOf({ ...functions, Job, RemoteFunction, ...errorClasses }))
  })
)
reachJobsBy(options => api.jobs(options))
notifyOfDebugSetting()

/** The volume of that name, which exists once it has a file. A function that names one has it attached. */
export function volume(name: string, options?: VolumeOptions): Volume {
  return volumeHandle(link.volumes, name, options)
}

/** The default volume, which containers have at `/workspace/shared`. */
export const shared: Volume = volume(DEFAULT_VOLUME)

/**
 * Calls `fn` once for each input, on the nodes of the mesh, and resolves to the results in input order.
 * With no mesh configured, it uses this machine's cores.
 */
export function remoteParallelMap<In, Out>(
  fn: (input: In) => Out,
  inputs: Iterable<In> | AsyncIterable<In>,
  options?: MapOptions & { returnExceptions?: false }
): Promise<Awaited<Out>[]>
export function remoteParallelMap<In, Out>(
  fn: (input: In) => Out,
  inputs: Iterable<In> | AsyncIterable<In>,
  options: MapOptions
): Promise<(Awaited<Out> | CallError)[]>
export function remoteParallelMap<In, Out>(
  fn: (inputs: In[]) => BatchOf<Out>,
  inputs: Iterable<In> | AsyncIterable<In>,
  options: MapOptions & Batched & { returnExceptions?: false }
): Promise<Awaited<Out>[]>
export function remoteParallelMap<In, Out>(
  fn: (inputs: In[]) => BatchOf<Out>,
  inputs: Iterable<In> | AsyncIterable<In>,
  options: MapOptions & Batched
): Promise<(Awaited<Out> | CallError)[]>
export function remoteParallelMap(
  fn: unknown,
  inputs: Iterable<unknown> | AsyncIterable<unknown>,
  options: unknown = {}
): Promise<unknown[]> {
  return api.remoteParallelMap(fn, inputs, options)
}

/**
 * Like `remoteParallelMap`, but yields results as they come, and reads inputs no faster than results are taken.
 * Leaving the loop cancels the job.
 */
export function remoteParallelStream<In, Out>(
  fn: (input: In) => Out,
  inputs: Iterable<In> | AsyncIterable<In>,
  options?: StreamOptions & { returnExceptions?: false }
): AsyncGenerator<Awaited<Out>, void, undefined>
export function remoteParallelStream<In, Out>(
  fn: (input: In) => Out,
  inputs: Iterable<In> | AsyncIterable<In>,
  options: StreamOptions
): AsyncGenerator<Awaited<Out> | CallError, void, undefined>
export function remoteParallelStream<In, Out>(
  fn: (inputs: In[]) => BatchOf<Out>,
  inputs: Iterable<In> | AsyncIterable<In>,
  options: StreamOptions & Batched & { returnExceptions?: false }
): AsyncGenerator<Awaited<Out>, void, undefined>
export function remoteParallelStream<In, Out>(
  fn: (inputs: In[]) => BatchOf<Out>,
  inputs: Iterable<In> | AsyncIterable<In>,
  options: StreamOptions & Batched
): AsyncGenerator<Awaited<Out> | CallError, void, undefined>
export function remoteParallelStream(
  fn: unknown,
  inputs: Iterable<unknown> | AsyncIterable<unknown>,
  options: unknown = {}
): AsyncGenerator<unknown, void, undefined> {
  return api.remoteParallelStream(fn, inputs, options)
}

/**
 * Makes a pool of workers for `fn`. They start with the first call, and keep their state until they have been idle for
 * a while. `fn` is captured at that first call.
 */
export function remoteFunction<Columns extends unknown[][], Out, Keep extends boolean = false>(
  fn: (...columns: Columns) => Out,
  options: Keeping<PoolOptions, Keep> & Batched
): RemoteFunction<Unbatched<Columns>, ElementOf<Awaited<Out>>, Keep>
export function remoteFunction<Args extends unknown[], Out, Keep extends boolean = false>(
  fn: (...args: Args) => Out,
  options?: Keeping<PoolOptions, Keep>
): RemoteFunction<Args, Awaited<Out>, Keep>
export function remoteFunction(fn: unknown, options: unknown = {}): object {
  return api.remoteFunction(fn, options)
}

/**
 * Returns a function that takes the constructor's arguments, and gives one pool for each list of them. Every worker
 * makes an instance, awaits its `enter()` before the first call, and calls its `exit()` on the way out.
 */
export function remoteClass<Args extends unknown[], Instance, Keep extends boolean = false>(
  Class: new (...args: Args) => Instance,
  options: Keeping<PoolOptions, Keep> & Batched
): (...args: Args) => RemoteInstance<Instance, true, Keep>
export function remoteClass<Args extends unknown[], Instance, Keep extends boolean = false>(
  Class: new (...args: Args) => Instance,
  options?: Keeping<PoolOptions, Keep>
): (...args: Args) => RemoteInstance<Instance, false, Keep>
export function remoteClass(Class: unknown, options: unknown = {}): (...args: unknown[]) => object {
  return api.remoteClass(Class, options)
}
