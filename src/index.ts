import { join } from 'node:path'
import { Client } from './client/client.js'
import type { MapOptions, StreamOptions } from './client/options.js'
import { currentCall } from './protocol/code/current-call.js'
import { errorClasses } from './protocol/errors.js'

export type { LogLine, MapOptions, Progress, RetryOptions, StreamOptions } from './client/options.js'
export { type CurrentCall, currentCall } from './protocol/code/current-call.js'
export {
  BurlaError,
  ConfigurationError,
  FunctionTimeoutError,
  JobCancelledError,
  MeshUnreachableError,
  NoCapacityError,
  OutOfMemoryError,
  ResourceExhaustedError,
  SerializationError,
  WorkerCrashError
} from './protocol/errors.js'

/** What stands in the results for a failed input under `returnExceptions`. */
export type CallError = Error & { inputIndex: number; node?: string }

const client = new Client(
  join(import.meta.dirname, 'network-thread.js'),
  new Map<unknown, { name: string; onWorkers: boolean }>([
    ...Object.entries({ currentCall, ...errorClasses }).map(
      ([name, value]) => [value, { name, onWorkers: true }] as const
    ),
    ...Object.entries({ remoteParallelMap, remoteParallelStream }).map(
      ([name, value]) => [value, { name, onWorkers: false }] as const
    )
  ])
)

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
export function remoteParallelMap(
  fn: unknown,
  inputs: Iterable<unknown> | AsyncIterable<unknown>,
  options: unknown = {}
): Promise<unknown[]> {
  return client.map(fn, inputs, options)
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
export function remoteParallelStream(
  fn: unknown,
  inputs: Iterable<unknown> | AsyncIterable<unknown>,
  options: unknown = {}
): AsyncGenerator<unknown, void, undefined> {
  return client.stream(fn, inputs, options)
}
