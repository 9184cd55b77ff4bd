import { EventEmitter } from 'node:events'
import { inspect, types } from 'node:util'
import { DEFER_VALUE_DEPTH, MAX_VALUE_BYTES, MAX_VALUE_DEPTH, MIB } from '../limits.js'
import { type Core, coreOf, type Walk } from './cores.js'
import { HOST_CLASSES } from './host-objects.js'
import { Flag, Kind, PLAIN_FLAGS, type Refs, type Wire } from './kinds.js'
import type { Closure, Origin, PackageState } from './names.js'
import { asRefusalOf, beneath, Refusal, stepTo } from './refusal.js'
import { describeInstance, describeOpaque, intrinsicName } from './shapes.js'

/**
 * - `data`: inputs and results. Getters are read, as by `structuredClone`.
 * - `captured`: what a function closes over. Getters travel as functions.
 * - `thrown`: an error must arrive, so a part that cannot travel is replaced by its description.
 */
export type Mode = 'data' | 'captured' | 'thrown'

const WELL_KNOWN_SYMBOLS = new Map(
  Object.getOwnPropertyNames(Symbol).map(name => [(Symbol as unknown as Record<string, unknown>)[name], name])
)

export function tooLarge(): Refusal {
  return new Refusal(
    `over the limit of ${Math.floor(MAX_VALUE_BYTES / MIB)} MB for one value`,
    'Split it, or have the function read or write a file.'
  )
}

/** cbor-x replaces lone surrogates and drops a leading byte-order mark. */
export function survivesCbor(text: string): boolean {
  return text.charCodeAt(0) !== 0xfeff && text.isWellFormed()
}

const named = (name: string | undefined): Wire => (name === undefined ? undefined : [Kind.named, name])

const isCapturedData = (ref: Wire): boolean => (ref as [kind: number, id: number])[1] < 0

function flagsOf(descriptor: PropertyDescriptor): number {
  return (
    (descriptor.enumerable ? Flag.enumerable : 0) |
    (descriptor.writable ? Flag.writable : 0) |
    (descriptor.configurable ? Flag.configurable : 0) |
    ('value' in descriptor ? 0 : Flag.accessor)
  )
}

/** Turns values into trees that CBOR holds exactly. Objects keep their identity across all calls to one encoder. */
export class ValueEncoder implements Walk {
  /** Every object so far, with the number by which a later mention refers to it. */
  readonly seen = new Map<object, number>()
  readonly #deferred: (() => Wire)[] = []
  #depth = 0
  #bytes = 0
  /** That of the innermost package value around what is being encoded. */
  #origin: Origin | undefined
  #isInsideLabel = false
  /** The objects whose entries in packages' weak collections are written. */
  #entered: Set<object> | undefined

  constructor(
    private readonly mode: Mode,
    private readonly refs?: Refs
  ) {}

  encode(value: unknown): Wire {
    switch (typeof value) {
      case 'number':
        return Object.is(value, -0) ? [Kind.negativeZero] : value
      case 'string':
        this.spend(value.length)
        return survivesCbor(value) ? value : [Kind.utf16, Buffer.from(value, 'utf16le')]
      case 'bigint':
        return [Kind.bigint, value.toString()]
      case 'symbol':
        return (
          this.#symbol(value) ??
          this.#refuse(value, 'a symbol that the function does not know', 'Use Symbol.for() or a string.')
        )
      case 'function':
        return this.#ref(value) ?? this.#function(value)
      case 'object':
        if (value === null) return null
        return this.#depth === 0 ? this.#withDeferredParts(value) : this.#object(value)
      default:
        return value as boolean | undefined
    }
  }

  /** Flat `key, flags, value` triples. */
  encodeProperties(object: object, keys: PropertyKey[], readGetters = this.mode !== 'captured'): Wire[] {
    const triples: Wire[] = []
    for (const key of keys) {
      let descriptor = Object.getOwnPropertyDescriptor(object, key)
      if (!descriptor) continue
      try {
        const encodedKey = typeof key === 'symbol' ? this.#symbol(key) : this.encode(key)
        if (encodedKey === undefined) {
          // Node keeps bookkeeping of its own on errors and emitters under such keys.
          const isBookkeeping = types.isNativeError(object) || object instanceof EventEmitter
          if (!descriptor.enumerable || this.mode === 'thrown' || isBookkeeping) continue
          throw new Refusal(
            'under a symbol key that the function does not know',
            'Use Symbol.for() or a string as the key.'
          )
        }
        if (!('value' in descriptor) && readGetters) {
          descriptor = {
            value: Reflect.get(object, key) as unknown,
            writable: true,
            enumerable: descriptor.enumerable,
            configurable: true
          }
        }
        const value =
          'value' in descriptor
            ? this.encode(descriptor.value)
            : ['get', 'set'].map(part => this.encode(Reflect.get(descriptor!, part)))
        triples.push(encodedKey, flagsOf(descriptor), value)
      } catch (error) {
        throw beneath(stepTo(key), error)
      }
    }
    return triples
  }

  #refuse(value: unknown, what: string, remedy: string): Wire {
    if (this.mode === 'thrown') return inspect(value, { depth: -1, customInspect: false }).toWellFormed()
    throw new Refusal(what, remedy)
  }

  /** Counts a lower bound as the walk goes, so that a huge value is refused before it is copied. */
  spend(bytes: number): void {
    this.#bytes += bytes
    if (this.#bytes > MAX_VALUE_BYTES) throw tooLarge()
  }

  #ref(value: object | symbol): Wire {
    const id = this.refs?.idOf(value)
    return id === undefined ? undefined : [Kind.ref, id]
  }

  #symbol(symbol: symbol): Wire {
    const registered = Symbol.keyFor(symbol)
    if (registered !== undefined) return [Kind.symbol, this.encode(registered), false]
    if (WELL_KNOWN_SYMBOLS.has(symbol)) return [Kind.symbol, WELL_KNOWN_SYMBOLS.get(symbol), true]
    return this.#ref(symbol) ?? this.#named(symbol) ?? named(this.#origin?.nameOfPart(symbol))
  }

  #named(value: object | symbol): Wire {
    return named(this.refs?.names?.nameOf(value))
  }

  #function(fn: object): Wire {
    const seen = this.seen.get(fn)
    if (seen !== undefined) return [Kind.seen, seen]
    const name = this.#named(fn) ?? named(this.#origin?.nameOfPart(fn))
    if (name) return name
    // An error's closures lead to whole clients and sockets.
    const mayBeClosure = this.mode !== 'thrown' && this.#depth < MAX_VALUE_DEPTH
    const closure = mayBeClosure ? this.refs?.names?.closureOf(fn) : undefined
    if (closure) return this.#within(closure.origin, () => this.#closure(fn, closure))
    const remedy = 'Only functions that the mapped function refers to can travel. Use plain data.'
    return this.#refuseUnnamed(fn, 'a function', remedy)
  }

  #closure(fn: object, { name, variables, keys }: Closure): Wire {
    this.seen.set(fn, this.seen.size)
    this.spend(name.length)
    const values = variables.map(variable => named(variable.name) ?? this.encode(variable.value))
    return [Kind.closure, name, values, this.encodeProperties(fn, keys)]
  }

  #refuseUnnamed(value: object, what: string, remedy: string, culprit = value): Wire {
    const obstacle = this.mode === 'thrown' ? undefined : this.refs?.names?.obstacleOf(culprit)
    if (obstacle) throw obstacle
    return this.#refuse(value, what, remedy)
  }

  #within(origin: Origin, encode: () => Wire): Wire {
    const outer = this.#origin
    const label = this.#isInsideLabel ? undefined : origin.label
    this.#origin = origin
    if (label) this.#isInsideLabel = true
    try {
      return encode()
    } catch (error) {
      throw label ? asRefusalOf(label, error) : error
    } finally {
      this.#origin = outer
      if (label) this.#isInsideLabel = false
    }
  }

  #withDeferredParts(object: object): Wire {
    const wire = this.#object(object)
    if (this.#deferred.length === 0) return wire
    const parts: Wire[] = []
    this.#depth++
    try {
      for (const encodePart of this.#deferred) parts.push(encodePart())
    } catch (error) {
      throw beneath('…', error)
    }
    this.#depth--
    this.#deferred.length = 0
    return [Kind.continued, wire, parts]
  }

  #object(object: object): Wire {
    const seen = this.seen.get(object)
    if (seen !== undefined) return this.#origin ? this.#withEntries(object, [Kind.seen, seen]) : [Kind.seen, seen]
    const ref = this.#ref(object)
    if (ref) return this.#origin && isCapturedData(ref) ? this.#withEntries(object, ref) : ref
    if (this.#depth >= MAX_VALUE_DEPTH)
      return this.#refuse(
        object,
        `nested more than ${MAX_VALUE_DEPTH} levels deep`,
        'Flatten it, for example into an array.'
      )
    if (types.isProxy(object)) return this.#refuse(object, 'a Proxy', 'Copy what you need from it into a plain object.')
    this.#depth++
    const wire = this.#unseenObject(object, Object.getPrototypeOf(object) as object | null)
    this.#depth--
    return wire
  }

  #unseenObject(object: object, prototype: object | null): Wire {
    const className = prototype && intrinsicName(prototype)
    if (className !== 'Object' && className !== 'Array') {
      const hostClass = HOST_CLASSES.find(candidate => candidate.matches(object))
      if (hostClass) {
        this.seen.set(object, this.seen.size)
        return [Kind.host, hostClass.name, ...hostClass.read(object)]
      }
      const opaque = describeOpaque(ArrayBuffer.isView(object) ? object.buffer : object)
      if (opaque) return this.#refuse(object, ...opaque)
    }
    const core = coreOf(this, object, className)
    const isError = types.isNativeError(object)
    let inherits = className !== core.className
    if (inherits && prototype && !this.refs?.canInherit(prototype)) {
      if (!isError) return this.#refuseUnnamed(object, ...describeInstance(prototype), prototype)
      inherits = false
    }
    this.seen.set(object, this.seen.size)
    this.spend(1)
    const ownPrototype = inherits ? prototype : undefined
    // A reader may lack a class that goes by name.
    const mayLoseClass = !ownPrototype || this.#ref(ownPrototype) === undefined
    const leavesClass = isError && className !== core.className && mayLoseClass
    const ownOrigin = ownPrototype ? this.refs?.names?.originOf(ownPrototype) : undefined
    const origin = ownOrigin ?? this.#origin
    const isDeferred = this.#depth > DEFER_VALUE_DEPTH && core.empty !== undefined
    if (!isDeferred && !origin) return this.#contents(object, core, ownPrototype, leavesClass)
    const plainly = (): Wire => this.#contents(object, core, ownPrototype, leavesClass)
    const encode = origin ? (): Wire => this.#within(origin, plainly) : plainly
    if (!isDeferred) {
      const single = this.#origin?.nameOfPart(object) ?? ownOrigin?.nameOfPart(object)
      return single === undefined ? encode() : [Kind.single, single, encode()]
    }
    this.#deferred.push(encode)
    const needsBrand = ownPrototype && (this.refs?.hiddenStateOf(object) ?? ownOrigin?.stateOf(object))
    return [Kind.deferred, core.empty, needsBrand ? this.#prototype(ownPrototype) : undefined]
  }

  #prototype(prototype: object | null): Wire {
    return (prototype && this.#named(prototype)) ?? this.step('.__proto__', prototype)
  }

  #packageState(object: object): Wire {
    const state = this.#origin?.stateOf(object)
    if (!state) return undefined
    const fields = state.fields.map(field => this.step('.#private', field))
    return [fields, this.#entries(object, state)]
  }

  /** A package may know an object that was met outside its value, as a hash table knows its keys. */
  #withEntries(object: object, reference: Wire): Wire {
    const state = this.#entered?.has(object) ? undefined : this.#origin?.stateOf(object)
    return state?.entries.length ? [Kind.entered, reference, this.#entries(object, state)] : reference
  }

  #entries(object: object, { entries }: PackageState): Wire[] {
    this.#entered ??= new Set()
    this.#entered.add(object)
    return entries.flatMap(([collection, value]) => [collection, this.step('.#private', value)])
  }

  /** `prototype` is undefined if it is that of the core's class. */
  #contents(object: object, core: Core, prototype: object | null | undefined, leavesClass: boolean): Wire {
    const inherits = prototype !== undefined
    const hidden = this.refs?.hiddenStateOf(object)
    const inner = core.encode()
    const encodedPrototype = inherits ? this.#prototype(prototype) : undefined
    const properties = this.encodeProperties(object, core.extraKeys, types.isNativeError(object) || undefined)
    if (leavesClass) properties.push(...this.#inheritedErrorFields(object))
    const state = hidden?.map(part => this.step('.#private', part))
    const packageState = this.#packageState(object)
    const extensible = Object.isExtensible(object)
    const isPlain = !inherits && !state && !packageState && extensible
    if (isPlain && properties.length === 0) return inner
    if (
      isPlain &&
      core.className === 'Object' &&
      properties.every((part, at) => at % 3 !== 1 || part === PLAIN_FLAGS)
    ) {
      return [Kind.object, properties.filter((_, at) => at % 3 !== 1)]
    }
    const integrity = extensible
      ? 0
      : ArrayBuffer.isView(object) || !Object.isSealed(object)
        ? 1
        : Object.isFrozen(object)
          ? 3
          : 2
    const detailed = [Kind.detailed, inner, encodedPrototype, properties, state, integrity]
    return packageState ? [...detailed, packageState] : detailed
  }

  /** An error whose class stays behind keeps what it got from that class. */
  #inheritedErrorFields(error: object): Wire[] {
    return ['name', 'message', 'code'].flatMap(key => {
      const value: unknown = Reflect.get(error, key)
      return Object.hasOwn(error, key) || value === undefined
        ? []
        : [key, Flag.writable | Flag.configurable, this.step(`.${key}`, value)]
    })
  }

  step(step: string, value: unknown): Wire {
    try {
      return this.encode(value)
    } catch (error) {
      throw beneath(step, error)
    }
  }
}
