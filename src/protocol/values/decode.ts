import { ProtocolError } from '../errors.js'
import { HOST_CLASSES } from './host-objects.js'
import { OwnBytes } from './huge-results.js'
import { ERROR_CLASSES, Flag, Kind, type Refs, viewClass, type Wire } from './kinds.js'
import type { PackageState } from './names.js'

function malformed(): never {
  throw new ProtocolError('malformed value')
}

const listOf = (wire: Wire): Wire[] => (Array.isArray(wire) ? wire : malformed())
const numberOf = (wire: unknown): number => (typeof wire === 'number' ? wire : malformed())
const stringOf = (wire: unknown): string => (typeof wire === 'string' ? wire : malformed())
const bytesOf = (wire: Wire): Uint8Array => (wire instanceof Uint8Array ? wire : malformed())

/** Wire bytes are views of a whole frame, and may be misaligned. */
function ownCopy(wire: Wire): ArrayBuffer {
  return wire instanceof OwnBytes ? wire.buffer : new Uint8Array(bytesOf(wire)).buffer
}

function blankError(name: string): object {
  const error = new Error()
  delete error.stack
  return Object.setPrototypeOf(error, (ERROR_CLASSES.get(name) ?? Error).prototype) as object
}

const isReference = (wire: Wire): boolean => Array.isArray(wire) && (wire[0] === Kind.ref || wire[0] === Kind.named)

/** Takes the number of a closure whose package is not here. */
const NO_CLOSURE = {}

const INTEGRITY_LEVELS = [undefined, Object.preventExtensions, Object.seal, Object.freeze] as (
  ((object: object) => object) | undefined
)[]

/** The inverse of `ValueEncoder`: give it the same trees in the same order. */
export class ValueDecoder {
  readonly #seen: (object | undefined)[] = []
  readonly #deferred: object[] = []

  constructor(private readonly refs?: Refs) {}

  decode(wire: Wire): unknown {
    if (typeof wire !== 'object' || wire === null) return wire
    const [kind, first, second] = listOf(wire)
    switch (kind) {
      case Kind.seen: {
        const object = this.objectAt(numberOf(first))
        return object === NO_CLOSURE ? undefined : object
      }
      case Kind.negativeZero:
        return -0
      case Kind.bigint:
        return BigInt(stringOf(first))
      case Kind.utf16:
        return Buffer.from(ownCopy(first)).toString('utf16le')
      case Kind.symbol:
        return second ? this.#wellKnownSymbol(stringOf(first)) : Symbol.for(stringOf(this.decode(first)))
      case Kind.ref:
        return (this.refs ?? malformed()).valueOf(numberOf(first))
      case Kind.named:
        return this.refs?.names?.resolve(stringOf(first))
      case Kind.single:
        return this.#single(stringOf(first), second)
      case Kind.closure:
        return this.#closure(wire as Wire[])
      case Kind.entered:
        return this.#entered(first, second)
      case Kind.detailed:
        return this.#detailed(wire as Wire[])
      case Kind.deferred: {
        const empty = this.#object(listOf(first), this.decode(second) as object | undefined)
        this.#deferred.push(empty)
        return empty
      }
      case Kind.continued:
        return this.#continued(first, listOf(second))
      default:
        return this.#object(wire as Wire[])
    }
  }

  objectAt(number: number): object {
    return this.#seen[number] ?? malformed()
  }

  decodeProperties(object: object, triples: Wire[]): void {
    for (let at = 0; at < triples.length; at += 3) {
      const key = this.decode(triples[at]) as PropertyKey | undefined
      const flags = numberOf(triples[at + 1])
      const descriptor: PropertyDescriptor = {
        enumerable: (flags & Flag.enumerable) > 0,
        configurable: (flags & Flag.configurable) > 0
      }
      if (flags & Flag.accessor) {
        const [get, set] = listOf(triples[at + 2]).map(part => this.decode(part))
        Object.assign(descriptor, { get, set })
      } else {
        Object.assign(descriptor, { value: this.decode(triples[at + 2]), writable: (flags & Flag.writable) > 0 })
      }
      // What only leads to code that is not here is no part of the plain data.
      const isLacking = descriptor.value === undefined && !(flags & Flag.accessor) && triples[at + 2] !== undefined
      if (key !== undefined && !isLacking) this.define(object, key, descriptor)
    }
  }

  /** Every object so far. */
  protected get objects(): readonly (object | undefined)[] {
    return this.#seen
  }

  protected define(object: object, key: PropertyKey, descriptor: PropertyDescriptor): void {
    Object.defineProperty(object, key, descriptor)
  }

  protected lock(object: object, integrity: number): void {
    INTEGRITY_LEVELS[integrity]?.(object)
  }

  #wellKnownSymbol(name: string): symbol {
    const found: unknown = Reflect.get(Symbol, name)
    return typeof found === 'symbol' ? found : Symbol.for(`Symbol.${name}`)
  }

  #continued(root: Wire, parts: Wire[]): unknown {
    const value = this.decode(root)
    for (const [at, part] of parts.map(listOf).entries()) {
      const empty = this.#deferred[at] ?? malformed()
      if (part[0] === Kind.detailed) this.#detailed(part, empty)
      else this.#fill(empty, part)
    }
    this.#deferred.length = 0
    return value
  }

  #single(name: string, tree: Wire): object {
    const number = this.#seen.length
    const copy = this.decode(tree) as object
    const object = this.refs?.names?.ownOrCopy(name, copy) ?? copy
    this.#seen[number] = object
    return object
  }

  #closure([, name, variables, properties]: Wire[]): object | undefined {
    const blank = this.refs?.names?.blankClosure(stringOf(name))
    this.#seen.push(blank?.fn ?? NO_CLOSURE)
    const values = listOf(variables).map(variable => this.decode(variable))
    blank?.bind(values)
    this.decodeProperties(blank?.fn ?? {}, listOf(properties))
    return blank?.fn
  }

  #detailed([, inner, prototype, properties, state, integrity, packageState]: Wire[], deferred?: object): object {
    // A ref or a name takes no number, so it can be decoded out of turn, before the object that needs it exists.
    const needsBrand = (state ?? packageState) !== undefined && isReference(prototype)
    const object = deferred ?? this.#object(listOf(inner), needsBrand ? (this.decode(prototype) as object) : undefined)
    if (deferred) this.#fill(deferred, listOf(inner))
    const parent = this.decode(prototype) as object | null | undefined
    if (parent !== undefined) Object.setPrototypeOf(object, parent)
    this.decodeProperties(object, listOf(properties))
    const hidden = state ? listOf(state).map(part => this.decode(part)) : undefined
    const ofPackage = packageState ? this.#packageState(listOf(packageState)) : undefined
    const lacksClass = prototype !== undefined && parent === undefined
    if (hidden && !lacksClass) this.refs?.restoreHiddenState(object, hidden)
    if (ofPackage && !lacksClass) this.refs?.names?.restore(object, ofPackage)
    this.lock(object, numberOf(integrity))
    return object
  }

  #packageState([fields, entries]: Wire[]): PackageState {
    return { fields: listOf(fields).map(field => this.decode(field)), entries: this.#entries(listOf(entries)) }
  }

  #entries(flat: Wire[]): PackageState['entries'] {
    const entries: PackageState['entries'] = []
    for (let at = 0; at < flat.length; at += 2) entries.push([stringOf(flat[at]), this.decode(flat[at + 1])])
    return entries
  }

  #entered(reference: Wire, flat: Wire): object {
    const object = this.decode(reference) as object
    const entries = this.#entries(listOf(flat))
    this.refs?.names?.enter(object, entries)
    return object
  }

  /** The object gets its number before its contents are decoded, because they may refer back to it. */
  #object(wire: Wire[], adoptedBy?: object): object {
    const id = this.#seen.push(undefined) - 1
    const blank = this.#blank(wire)
    const object = adoptedBy ? this.refs!.adopt(blank, adoptedBy) : blank
    this.#seen[id] = object
    this.#fill(object, wire)
    return object
  }

  #blank(wire: Wire[]): object {
    const [kind, first, second] = wire
    switch (kind) {
      case Kind.object:
        return {}
      case Kind.array:
        return []
      case Kind.numbers:
        return this.#numbers(new Float64Array(ownCopy(first)))
      case Kind.sparse:
        return new Array<unknown>(numberOf(first))
      case Kind.map:
        return new Map()
      case Kind.set:
        return new Set()
      case Kind.date:
        return new Date(numberOf(first))
      case Kind.regexp:
        return new RegExp(stringOf(this.decode(first)), stringOf(second))
      case Kind.boxed:
        return Object(this.decode(first)) as object
      case Kind.arrayBuffer:
        return second === undefined ? ownCopy(first) : this.#resizable(bytesOf(first), numberOf(second))
      case Kind.buffer:
        return first instanceof OwnBytes ? Buffer.from(first.buffer) : Buffer.from(bytesOf(first))
      case Kind.view:
        return this.#view(stringOf(first), this.decode(second), numberOf(wire[3]), numberOf(wire[4]))
      case Kind.error:
        return blankError(stringOf(first))
      case Kind.host:
        return (HOST_CLASSES.find(host => host.name === first) ?? malformed()).build(...(wire.slice(2) as never[]))
      default:
        return malformed()
    }
  }

  #numbers(packed: Float64Array): number[] {
    const numbers = new Array<number>(packed.length)
    for (let index = 0; index < packed.length; index++) numbers[index] = packed[index]!
    return numbers
  }

  #resizable(bytes: Uint8Array, maxByteLength: number): ArrayBuffer {
    const buffer = new ArrayBuffer(bytes.length, { maxByteLength })
    new Uint8Array(buffer).set(bytes)
    return buffer
  }

  #view(name: string, buffer: unknown, byteOffset: number, length: number): object {
    if (!(buffer instanceof ArrayBuffer)) malformed()
    if (name === 'Buffer') return Buffer.from(buffer, byteOffset, length)
    const View = viewClass(name)
    if (!View) throw new ProtocolError(`Node ${process.version} has no ${name}`)
    return new View(buffer, byteOffset, length)
  }

  #fill(object: object, [kind, contents]: Wire[]): void {
    if (kind !== Kind.object && kind !== Kind.array && kind !== Kind.map && kind !== Kind.set) return
    const items = listOf(contents)
    for (let at = 0; at < items.length; at++) {
      const item = this.decode(items[at])
      if (kind === Kind.array) (object as unknown[])[at] = item
      else if (kind === Kind.set) Set.prototype.add.call(object, item)
      else if (kind === Kind.map) Map.prototype.set.call(object, item, this.decode(items[++at]))
      else this.#assign(object, item as PropertyKey, this.decode(items[++at]))
    }
  }

  #assign(object: object, key: PropertyKey | undefined, value: unknown): void {
    // The key is a symbol of code that is not here.
    if (key === undefined) return
    if (key === '__proto__')
      Object.defineProperty(object, key, { value, writable: true, enumerable: true, configurable: true })
    else (object as Record<PropertyKey, unknown>)[key] = value
  }
}
