import { debugFor } from '../../base/debug.js'
import {
  type BurlaError,
  errorFrom,
  type PlainError,
  FunctionTimeoutError,
  messageOf,
  OutOfMemoryError,
  ProtocolError,
  SerializationError,
  WorkerCrashError
} from '../../protocol/errors.js'
import type { Failure } from '../../protocol/messages/lease.js'
import { decodeValue } from '../../protocol/values/cells.js'
import type { Refs } from '../../protocol/values/kinds.js'
import { Refusal } from '../../protocol/values/refusal.js'
import type { MapOptions } from '../options/types.js'
import type { StrayNotices } from './strays.js'

const debug = debugFor('client')

export interface FailedCall {
  failure: Omit<Failure, 'type' | 'shard'>
  node: string
  attempts: number
}

function ownError({ failure: { cause, index, detail }, node, attempts }: FailedCall, options: MapOptions): BurlaError {
  if (cause === 'timeout') {
    const tries = attempts > 1 ? `, on the last of ${attempts} attempts` : ''
    return new FunctionTimeoutError(
      `input ${index} ran for more than ${options.timeoutMs} ms on ${node}${tries}.\nRaise timeoutMs, or pass returnExceptions: true to keep the other results.`
    )
  }
  if (cause === 'memory') {
    const remedy =
      options.funcRam === undefined
        ? 'Use smaller inputs, or set funcRam so that it runs on a machine with room for it.'
        : 'Raise funcRam, or use smaller inputs.'
    return new OutOfMemoryError(`input ${index} ran out of memory on ${node}: ${detail}.\n${remedy}`)
  }
  if (cause !== 'crash') return new ProtocolError(`${node} reported that input ${index} failed, and not how.`)
  return new WorkerCrashError(
    `input ${index} ended its worker on each of ${attempts} attempts. The last, on ${node}, ${detail}.\n` +
      'Look for process.exit(), an error thrown from a callback, or a crash in an addon. returnExceptions: true keeps the other results.'
  )
}

/** An error must arrive, if need be without the classes that it names. */
function decodeThrown(payload: Uint8Array, refs: Refs | undefined): unknown {
  try {
    return decodeValue(payload, refs)
  } catch (error) {
    if (!refs?.names) throw error
    debug('cannot rebuild what a call threw with its packages: %s', error)
    return decodeValue(payload, withoutNames(refs))
  }
}

const withoutNames = (refs: Refs): Refs => ({
  idOf: () => undefined,
  canInherit: () => false,
  hiddenStateOf: () => undefined,
  valueOf: id => refs.valueOf(id),
  adopt: (blank, prototype) => refs.adopt(blank, prototype),
  restoreHiddenState: (object, state) => refs.restoreHiddenState(object, state)
})

/** The error that the caller gets for one failed input. */
export function errorFor(call: FailedCall, options: MapOptions, strays: StrayNotices, refs?: Refs): Error {
  const { failure, node } = call
  const error = failure.payload ? (decodeThrown(failure.payload, refs) as Error) : ownError(call, options)
  strays.explain(error, node)
  Reflect.set(error, 'inputIndex', failure.index)
  Reflect.set(error, 'node', node)
  return error
}

export function errorOfJob(error: PlainError, refs?: Refs): Error {
  return errorFrom(error, error.cause && { cause: decodeThrown(error.cause, refs) })
}

/** `root` is what the caller knows the input as. */
export function unsendableInput(cause: unknown, root: string, inputIndex: number): BurlaError {
  const error =
    cause instanceof Refusal
      ? cause.toError(root)
      : new SerializationError(`${root} cannot be read: ${messageOf(cause)}`, { cause })
  return Object.assign(error, { inputIndex })
}

export function unreadableResult(cause: unknown, inputIndex: number, node: string | undefined): BurlaError {
  const error =
    cause instanceof Refusal
      ? cause.toError('result')
      : new SerializationError(`a result cannot be rebuilt here: ${messageOf(cause)}`, { cause })
  return Object.assign(error, { inputIndex, node })
}
