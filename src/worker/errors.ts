// Turns whatever the user's code threw into an error that can travel.
import { inspect, types } from 'node:util'
import { debugFor } from '../base/debug.js'
import { messageOf, SerializationError } from '../protocol/errors.js'
import { encodeValue } from '../protocol/values/cells.js'
import type { Refs } from '../protocol/values/kinds.js'
import { Refusal } from '../protocol/values/refusal.js'
import { dropOwnFrames } from './code/stacks.js'

const debug = debugFor('worker')

export function asError(thrown: unknown): Error {
  if (types.isNativeError(thrown) || thrown instanceof DOMException) return thrown
  if (thrown instanceof Error) {
    // An old-style subclass makes no true errors, and only those are sure to travel.
    const error = Object.assign(new Error(thrown.message), thrown, { name: thrown.name, stack: thrown.stack })
    return Object.setPrototypeOf(error, Object.getPrototypeOf(thrown) as object) as Error
  }
  return new Error(`The function threw ${inspect(thrown, { maxStringLength: 500 })}`, { cause: thrown })
}

export function asSerializationError(thrown: unknown): Error {
  return thrown instanceof Refusal
    ? thrown.toError('result')
    : new SerializationError(messageOf(thrown), { cause: thrown })
}

export function unreadableInput(cause: unknown): Error {
  return new SerializationError(`an input cannot be rebuilt on its worker: ${messageOf(cause)}`, { cause })
}

export async function encodeError(error: Error, refs: Refs | undefined): Promise<Uint8Array> {
  dropOwnFrames(error)
  try {
    return await encodeValue(error, 'thrown', refs)
  } catch (refusal) {
    // It is too large, or has a getter that throws.
    debug('cannot encode what was thrown, so only its name, message and stack are sent: %s', refusal)
    const { name, message, stack } = error
    const plain = Object.assign(new Error(String(message).slice(0, 10_000)), { name, stack: stack?.slice(0, 20_000) })
    return encodeValue(plain, 'thrown')
  }
}
