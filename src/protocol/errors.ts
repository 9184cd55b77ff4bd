/** Base of every error that burla-node raises itself. Errors thrown by your function keep their own class. */
export class BurlaError extends Error {
  override name = 'BurlaError'
  /** Stable across releases, unlike the message. */
  readonly code: string = 'BURLA_ERROR'
  /** The input that failed, when the error concerns one. */
  declare inputIndex?: number
  /** The name of the node where it failed. */
  declare node?: string
  /** Set on a `JobNotFoundError` if the nodes that keep the job may only be away. It is not enumerable. */
  declare readonly isTransient?: boolean
}

/** A function, captured variable, input or result cannot travel between machines. */
export class SerializationError extends BurlaError {
  override name = 'SerializationError'
  override readonly code = 'SERIALIZATION'
}

/** No node of the mesh can run the job. */
export class NoCapacityError extends BurlaError {
  override name = 'NoCapacityError'
  override readonly code = 'NO_CAPACITY'
}

/** A mesh is configured, but none of its nodes answers. */
export class MeshUnreachableError extends BurlaError {
  override name = 'MeshUnreachableError'
  override readonly code = 'MESH_UNREACHABLE'
}

/** One input ended its worker's process on every attempt. */
export class WorkerCrashError extends BurlaError {
  override name = 'WorkerCrashError'
  override readonly code = 'WORKER_CRASH'
}

/** The constructor or `enter` of a `remoteClass` threw. The `cause` is what it threw. */
export class WorkerStartError extends BurlaError {
  override name = 'WorkerStartError'
  override readonly code = 'WORKER_START'
}

/** A call used more memory than it may. */
export class OutOfMemoryError extends BurlaError {
  override name = 'OutOfMemoryError'
  override readonly code = 'OUT_OF_MEMORY'
}

/** A call ran longer than `timeoutMs`. */
export class FunctionTimeoutError extends BurlaError {
  override name = 'FunctionTimeoutError'
  override readonly code = 'FUNCTION_TIMEOUT'
}

/** The job was stopped by its `signal` or by Ctrl-C. */
export class JobCancelledError extends BurlaError {
  override name = 'JobCancelledError'
  override readonly code = 'JOB_CANCELLED'
}

/** No node that can be reached has this job or deployment. */
export class JobNotFoundError extends BurlaError {
  override name = 'JobNotFoundError'
  override readonly code = 'JOB_NOT_FOUND'
}

/** A volume has no such file, or no node that can be reached has its content. */
export class FileNotFoundError extends BurlaError {
  override name = 'FileNotFoundError'
  override readonly code = 'FILE_NOT_FOUND'
}

/** A detached job has not ended within the `timeoutMs` of `get`. It goes on. */
export class WaitTimeoutError extends BurlaError {
  override name = 'WaitTimeoutError'
  override readonly code = 'WAIT_TIMEOUT'
}

/** A disk is full, or another stated limit is reached. */
export class ResourceExhaustedError extends BurlaError {
  override name = 'ResourceExhaustedError'
  override readonly code = 'RESOURCE_EXHAUSTED'
}

/** An option, flag, token or stored file is not usable as given. */
export class ConfigurationError extends BurlaError {
  override name = 'ConfigurationError'
  override readonly code = 'CONFIGURATION'
}

/** A peer or worker sent something that the spec does not allow. */
export class ProtocolError extends BurlaError {
  override name = 'ProtocolError'
  override readonly code = 'PROTOCOL'
}

/** The classes that keep their identity across threads and machines, by name. */
export const errorClasses = {
  BurlaError,
  SerializationError,
  NoCapacityError,
  MeshUnreachableError,
  WorkerCrashError,
  WorkerStartError,
  OutOfMemoryError,
  FunctionTimeoutError,
  JobCancelledError,
  JobNotFoundError,
  FileNotFoundError,
  WaitTimeoutError,
  ResourceExhaustedError,
  ConfigurationError,
  ProtocolError
}

/** Marks an error that may pass by itself. The mark does not show when the error is printed or compared. */
export function asTransient<Failure extends BurlaError>(error: Failure): Failure {
  return Object.defineProperty(error, 'isTransient', { value: true, writable: true, configurable: true })
}

/** An error on its way to another thread or machine. `cause` is an encoded value. */
export interface PlainError {
  name: string
  message: string
  cause?: Uint8Array
  /** Left out unless it is true. */
  isTransient?: boolean
}

export function errorToPlain(error: unknown): PlainError {
  const own = error instanceof BurlaError ? error : undefined
  const cause = own?.cause instanceof Uint8Array ? own.cause : undefined
  const plain = { name: own?.name ?? 'BurlaError', message: messageOf(error).slice(0, 8000), cause }
  return own?.isTransient ? { ...plain, isTransient: true } : plain
}

export function errorFrom({ name, message, isTransient }: PlainError, options?: { cause: unknown }): BurlaError {
  const Class = Object.hasOwn(errorClasses, name) ? errorClasses[name as keyof typeof errorClasses] : BurlaError
  const error = new Class(message, options)
  return isTransient ? asTransient(error) : error
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error)
}

export function codeOf(error: unknown): string | undefined {
  const code = (error as { code?: unknown } | undefined)?.code
  return typeof code === 'string' ? code : undefined
}

/** For an error of the user's, whose stack has its message too. */
export function addToMessage(error: Error, more: string): void {
  const { message, stack } = error
  const whole = message + more
  Reflect.set(error, 'message', whole)
  Reflect.set(
    error,
    'stack',
    stack?.replace(message, () => whole)
  )
}
