import { inspect, types } from 'node:util'
import { MAX_VALUE_BYTES } from '../limits.js'
import { Kind, type Wire } from './kinds.js'
import { beneath } from './refusal.js'
import { extraKeysOfArray, extraKeysOfView, nearestErrorClass, viewName } from './shapes.js'

export const LEAST_PACKED_NUMBERS = 16

/** The encoder, as far as a core needs it for what it contains. */
export interface Walk {
  encode(value: unknown): Wire
  /** Like `encode`, and adds `step` to the path of a refusal. */
  step(step: string, value: unknown): Wire
  spend(bytes: number): void
}

/** An object as its built-in class sees it. */
export interface Core {
  className: string
  /** Own keys that `encode` does not cover. */
  extraKeys: PropertyKey[]
  encode(): Wire[]
  /** The same kind of object with nothing in it, for kinds that can be filled later. */
  empty?: Wire[]
}

export function coreOf(walk: Walk, object: object, className: string | null | undefined): Core {
  if (Array.isArray(object)) return arrayCore(walk, object)
  if (ArrayBuffer.isView(object)) return viewCore(walk, object)
  const extraKeys = Reflect.ownKeys(object)
  const core = (name: string, encode: () => Wire[], empty?: Wire[]): Core => ({
    className: name,
    extraKeys,
    encode,
    empty
  })
  const bare = (name: string, empty: Wire[]): Core => core(name, () => empty, empty)
  if (className === 'Object') return bare('Object', [Kind.object, []])
  if (types.isMap(object)) return core('Map', () => [Kind.map, encodeEntries(walk, object)], [Kind.map, []])
  if (types.isSet(object))
    return core('Set', () => [Kind.set, encodeItems(walk, [...Set.prototype.values.call(object)])], [Kind.set, []])
  if (types.isDate(object)) return core('Date', () => [Kind.date, Date.prototype.getTime.call(object)])
  if (types.isNativeError(object)) return bare(nearestErrorClass(object), [Kind.error, nearestErrorClass(object)])
  if (types.isRegExp(object)) return core('RegExp', () => [Kind.regexp, walk.encode(object.source), object.flags])
  if (types.isArrayBuffer(object)) {
    walk.spend(object.byteLength)
    return core('ArrayBuffer', () => [
      Kind.arrayBuffer,
      new Uint8Array(object),
      object.resizable ? object.maxByteLength : undefined
    ])
  }
  if (types.isBoxedPrimitive(object)) {
    const primitive = object.valueOf() as unknown
    if (typeof primitive === 'string') extraKeys.splice(0, primitive.length + 1)
    return core((Object(primitive) as object).constructor.name, () => [Kind.boxed, walk.encode(primitive)])
  }
  return bare('Object', [Kind.object, []])
}

function arrayCore(walk: Walk, array: unknown[]): Core {
  const { length } = array
  let numbers = true
  for (let index = 0; index < length; index++) {
    if (typeof array[index] === 'number') continue
    numbers = false
    if (index in array) continue
    const empty = [Kind.sparse, length]
    return {
      className: 'Array',
      extraKeys: Reflect.ownKeys(array).filter(key => key !== 'length'),
      encode: () => empty,
      empty
    }
  }
  const packed = numbers && length >= LEAST_PACKED_NUMBERS
  walk.spend(packed ? length * 8 : length)
  const encode = (): Wire[] =>
    packed
      ? [Kind.numbers, new Uint8Array(new Float64Array(array as number[]).buffer)]
      : [Kind.array, encodeItems(walk, array)]
  return {
    className: 'Array',
    extraKeys: extraKeysOfArray(array),
    encode,
    empty: packed ? undefined : [Kind.array, []]
  }
}

function viewCore(walk: Walk, view: ArrayBufferView): Core {
  const className = Buffer.isBuffer(view) ? 'Buffer' : viewName(view)
  const encode = (): Wire[] => {
    // The rest of a small Buffer's memory is a pool that holds other data of the process.
    if (Buffer.isBuffer(view) && view.byteLength !== view.buffer.byteLength) {
      walk.spend(view.byteLength)
      return [Kind.buffer, view]
    }
    const length = types.isDataView(view) ? view.byteLength : (view as Uint8Array).length
    return [Kind.view, className, walk.step('.buffer', view.buffer), view.byteOffset, length]
  }
  return { className, extraKeys: view.byteLength > MAX_VALUE_BYTES ? [] : extraKeysOfView(view), encode }
}

function encodeItems(walk: Walk, items: unknown[]): Wire[] {
  const wires = new Array<Wire>(items.length)
  let index = 0
  try {
    for (; index < items.length; index++) wires[index] = walk.encode(items[index])
  } catch (error) {
    throw beneath(`[${index}]`, error)
  }
  return wires
}

function encodeEntries(walk: Walk, map: Map<unknown, unknown>): Wire[] {
  const wires: Wire[] = []
  for (const [key, value] of Map.prototype.entries.call(map) as Iterable<[unknown, unknown]>) {
    const encodedKey = walk.step('.keys()', key)
    try {
      wires.push(encodedKey, walk.encode(value))
    } catch (error) {
      throw beneath(`.get(${inspect(key, { depth: -1, maxStringLength: 40 })})`, error)
    }
  }
  return wires
}
