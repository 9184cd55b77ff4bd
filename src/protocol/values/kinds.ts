import { errorClasses } from '../errors.js'
import type { Names } from './names.js'

/** A value that CBOR cannot hold exactly is an array that starts with one of these. spec/values.md has the layouts. */
export const Kind = {
  seen: 0,
  negativeZero: 1,
  bigint: 2,
  utf16: 3,
  symbol: 4,
  ref: 5,
  object: 6,
  array: 7,
  numbers: 8,
  sparse: 9,
  map: 10,
  set: 11,
  date: 12,
  regexp: 13,
  boxed: 14,
  arrayBuffer: 15,
  view: 16,
  buffer: 17,
  error: 18,
  host: 19,
  detailed: 20,
  deferred: 21,
  continued: 22,
  named: 23,
  single: 24,
  closure: 25,
  entered: 26
} as const

export type Wire = null | undefined | boolean | number | string | Uint8Array | Wire[]

export const Flag = { enumerable: 1, writable: 2, configurable: 4, accessor: 8 } as const
export const PLAIN_FLAGS = Flag.enumerable | Flag.writable | Flag.configurable

type ViewClass = new (buffer: ArrayBuffer, byteOffset: number, length: number) => ArrayBufferView

export const VIEW_NAMES = [
  'Int8Array',
  'Uint8Array',
  'Uint8ClampedArray',
  'Int16Array',
  'Uint16Array',
  'Int32Array',
  'Uint32Array',
  'Float16Array',
  'Float32Array',
  'Float64Array',
  'BigInt64Array',
  'BigUint64Array',
  'DataView'
]

export function viewClass(name: string): ViewClass | undefined {
  return VIEW_NAMES.includes(name) ? (globalThis as unknown as Record<string, ViewClass>)[name] : undefined
}

export const ERROR_CLASSES = new Map<string, { prototype: object }>(
  Object.entries({
    Error,
    EvalError,
    RangeError,
    ReferenceError,
    SyntaxError,
    TypeError,
    URIError,
    AggregateError,
    ...errorClasses
  })
)

/**
 * What both ends of a job know by number: the functions, classes and modules that the function ships. The
 * value codec asks it about everything that is not plain data.
 */
export interface Refs {
  /** The number of a function, symbol or object that travels by reference. */
  idOf(value: object | symbol): number | undefined
  valueOf(id: number): unknown
  /** Whether objects with this prototype can be rebuilt from their properties and `hiddenStateOf`. */
  canInherit(prototype: object): boolean
  /** State outside the object's properties, such as `#private` fields. */
  hiddenStateOf(object: object): unknown[] | undefined
  /** An object that can take the hidden state of instances of `prototype`; `blank` itself where possible. */
  adopt(blank: object, prototype: object): object
  restoreHiddenState(object: object, state: unknown[]): void
  /** Whether the source of this function travels with the job. */
  ships?(fn: object): boolean
  /** Whether `hiddenStateOf` can give anything. */
  hasHiddenState?(): boolean
  /** Without these, nothing is named, and what has been named is read as plain data. */
  readonly names?: Names
}

export type AnyFunction = (...args: unknown[]) => unknown
