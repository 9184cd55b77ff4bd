// Most inputs and results are small, plain data. These write and read such a value in one pass, with no tree between.
// They MUST agree with `ValueEncoder` and `ValueDecoder`, to which they leave any value that they are not sure of.
import { types } from 'node:util'
import { KIB } from '../limits.js'
import { type CborReader, UNREAD } from './cbor-reader.js'
import { type CborWriter, Major } from './cbor-writer.js'
import { LEAST_PACKED_NUMBERS } from './cores.js'
import { survivesCbor } from './encode.js'
import { Kind, type Refs } from './kinds.js'
import { extraKeysOfArray, intrinsicName } from './shapes.js'

/** So little is wasted on a value that turns out not to be plain. */
export const MAX_PLAIN_BYTES = 32 * KIB
const MAX_PLAIN_DEPTH = 16
/** Up to here, a list of the objects so far is quicker than a set. */
const FEW_OBJECTS = 16
const PAIR = Major.array | 2

export class PlainDataWriter {
  readonly #firstSeen = new Array<object | undefined>(FEW_OBJECTS).fill(undefined)
  #laterSeen: Set<object> | undefined
  #seenCount = 0
  /** Where the present value has to end. */
  #limit = 0

  constructor(private readonly out: CborWriter) {}

  /** Returns false, having written some of it, unless the value is plain data that holds no object twice. */
  write(value: object, refs: Refs | undefined): boolean {
    this.#seenCount = 0
    this.#laterSeen = undefined
    this.#limit = this.out.at + MAX_PLAIN_BYTES
    return this.#object(value, refs, 0) && this.out.at <= this.#limit
  }

  #value(value: unknown, refs: Refs | undefined, depth: number): boolean {
    const { out } = this
    if (typeof value === 'number') {
      if (Object.is(value, -0)) return false
      out.number(value)
    } else if (typeof value === 'string') {
      if (out.shortText(value)) return true
      if (value.length > MAX_PLAIN_BYTES || !survivesCbor(value)) return false
      out.text(value)
    } else if (value === null || value === undefined || typeof value === 'boolean') {
      out.simple(value)
    } else {
      return typeof value === 'object' && this.#object(value, refs, depth)
    }
    return true
  }

  #object(object: object, refs: Refs | undefined, depth: number): boolean {
    if (depth > MAX_PLAIN_DEPTH || types.isProxy(object) || !Object.isExtensible(object)) return false
    const isOfJob = refs !== undefined && (refs.idOf(object) ?? refs.hiddenStateOf(object)) !== undefined
    if (isOfJob || !this.#isNew(object)) return false
    const prototype = Object.getPrototypeOf(object) as object | null
    const className = prototype === Object.prototype ? 'Object' : prototype && intrinsicName(prototype)
    if (Array.isArray(object)) return className === 'Array' && this.#array(object, refs, depth + 1)
    if (ArrayBuffer.isView(object)) return false
    if (className === 'Object') return this.#record(object, refs, depth + 1)
    return className === 'Date' && this.#date(object)
  }

  #isNew(object: object): boolean {
    const listed = Math.min(this.#seenCount, FEW_OBJECTS)
    for (let at = 0; at < listed; at++) if (this.#firstSeen[at] === object) return false
    if (this.#laterSeen?.has(object)) return false
    if (listed < FEW_OBJECTS) this.#firstSeen[listed] = object
    else (this.#laterSeen ??= new Set()).add(object)
    this.#seenCount++
    return true
  }

  #begin(kind: number): void {
    this.out.head(Major.array, 2)
    this.out.number(kind)
  }

  #record(record: object, refs: Refs | undefined, depth: number): boolean {
    // The two together are quicker than `Reflect.ownKeys`.
    const keys = Object.getOwnPropertyNames(record)
    if (Object.getOwnPropertySymbols(record).length > 0) return false
    this.#begin(Kind.object)
    this.out.head(Major.array, 2 * keys.length)
    for (const key of keys) {
      const descriptor = Object.getOwnPropertyDescriptor(record, key)
      const isPlain = descriptor?.writable && descriptor.enumerable && descriptor.configurable
      if (!isPlain || this.out.at > this.#limit) return false
      if (!this.#value(key, refs, depth) || !this.#value(descriptor.value, refs, depth)) return false
    }
    return true
  }

  #array(array: unknown[], refs: Refs | undefined, depth: number): boolean {
    const { length } = array
    if (length > MAX_PLAIN_BYTES / 8) return false
    let hasOnlyNumbers = true
    for (let index = 0; index < length; index++) {
      if (typeof array[index] === 'number') continue
      hasOnlyNumbers = false
      if (!(index in array)) return false
    }
    if (extraKeysOfArray(array).length > 0) return false
    if (hasOnlyNumbers && length >= LEAST_PACKED_NUMBERS) {
      this.#begin(Kind.numbers)
      this.out.byteString(new Uint8Array(new Float64Array(array as number[]).buffer))
      return true
    }
    this.#begin(Kind.array)
    this.out.head(Major.array, length)
    for (let index = 0; index < length; index++)
      if (this.out.at > this.#limit || !this.#value(array[index], refs, depth)) return false
    return true
  }

  #date(date: object): boolean {
    if (!types.isDate(date) || Reflect.ownKeys(date).length > 0) return false
    this.#begin(Kind.date)
    this.out.number(Date.prototype.getTime.call(date))
    return true
  }
}

/** Reads the tree that comes next, and must not pass `end`. Returns `UNREAD` unless it is plain data. */
export function readPlainData(from: CborReader, end: number, depth = 0): unknown {
  if (from.bytes[from.at] !== PAIR) return from.primitive()
  const kind = from.bytes[from.at + 1]
  from.at += 2
  if (kind === Kind.date) {
    const time = from.primitive()
    return typeof time === 'number' ? new Date(time) : UNREAD
  }
  const { major } = from
  const count = from.argument()
  if (count < 0 || from.at + count > end || depth > MAX_PLAIN_DEPTH) return UNREAD
  if (major === Major.bytes) return kind === Kind.numbers && count % 8 === 0 ? from.doubles(count / 8) : UNREAD
  if (major !== Major.array) return UNREAD
  if (kind === Kind.object && count % 2 === 0) return readRecord(from, end, count / 2, depth + 1)
  return kind === Kind.array ? readArray(from, end, count, depth + 1) : UNREAD
}

function readRecord(from: CborReader, end: number, count: number, depth: number): unknown {
  const record: Record<string, unknown> = {}
  for (let left = count; left > 0; left--) {
    const key = from.key()
    if (key === UNREAD || key === '__proto__') return UNREAD
    const value = readPlainData(from, end, depth)
    if (value === UNREAD) return UNREAD
    record[key] = value
  }
  return record
}

function readArray(from: CborReader, end: number, count: number, depth: number): unknown {
  const array = new Array<unknown>(count)
  for (let index = 0; index < count; index++) {
    const value = readPlainData(from, end, depth)
    if (value === UNREAD) return UNREAD
    array[index] = value
  }
  return array
}
