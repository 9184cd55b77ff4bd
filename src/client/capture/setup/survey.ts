// Tells whether a copy of an object, property by property, would be as good as the object.
import { EventEmitter } from 'node:events'
import { Stream } from 'node:stream'
import { types } from 'node:util'
import { getOrAdd } from '../../../base/collections.js'
import { debugFor } from '../../../base/debug.js'
import { recipes } from '../../../protocol/code/recipes.js'
import { HOST_CLASSES } from '../../../protocol/values/host-objects.js'
import { constructorOf, describeOpaque, intrinsicName, isNative } from '../../../protocol/values/shapes.js'
import { internalsOf } from '../inspect/internals.js'
import { builtins, isReference } from '../modules/builtins.js'
import { isWrittenByUser, originOf, scriptOf } from '../origins.js'
import { contains, isFunctionNode } from '../source/scripts.js'

const debug = debugFor('client')

/** Beyond these, a large object is taken to be more of the same. */
const MAX_SURVEYED = 2000
const MAX_LISTED = 32
const COPYABLE_INTRINSIC =
  /^(Object|Array|Map|Set|Date|RegExp|Buffer|ArrayBuffer|DataView|\w+Array|\w*Error|Number|String|Boolean)$/

export type Weak = WeakMap<object, unknown> | WeakSet<object>

/** What the package of a class keeps of its instances outside their properties. */
export interface ClassFacts {
  /** Among the classes that it extends, one is Node's or an addon's. */
  host: 'node' | 'addon' | undefined
  isOfPackage: boolean
  hasPrivateFields: boolean
  /** Its methods are put on it only when the package is used. */
  isBuiltLazily: boolean
  /** Its instances point into the memory of a WebAssembly module. */
  usesWasm: boolean
  /** The weak collections of its modules, by their variables' names. */
  weak: [name: string, collection: Weak][]
  /** Empty objects of its modules, which can only be there to be told apart by identity. */
  markers: Set<unknown>
}

const ownValue = (object: object, key: PropertyKey): unknown => Object.getOwnPropertyDescriptor(object, key)?.value

const isWasm = (value: unknown): boolean =>
  [value, isReference(value) && !types.isProxy(value) && ownValue(value, 'memory')].some(one =>
    /^\[object WebAssembly\.(Memory|Instance)\]$/.test(
      isReference(one) &&
        !types.isProxy(one) &&
        !Object.hasOwn(one, Symbol.toStringTag) &&
        intrinsicName((Object.getPrototypeOf(one) as object | null) ?? {})
        ? Object.prototype.toString.call(one)
        : ''
    )
  )

const isMarker = (value: unknown): boolean =>
  typeof value === 'object' &&
  value !== null &&
  !types.isProxy(value) &&
  Object.getPrototypeOf(value) === Object.prototype &&
  Reflect.ownKeys(value).length === 0

function variablesAround(fn: object): [string, unknown][] {
  return internalsOf(fn).scopes.flatMap(scope =>
    Object.getOwnPropertyNames(scope).map((name): [string, unknown] => {
      try {
        return [name, Reflect.get(scope, name)]
      } catch (error) {
        debug('the variable %s of a package is not initialised: %s', name, error)
        return [name, undefined]
      }
    })
  )
}

const weakCollections = new WeakMap<object, ClassFacts['weak']>()

export function weakCollectionsAround(fn: object): ClassFacts['weak'] {
  return getOrAdd(weakCollections, fn, () =>
    variablesAround(fn).filter(
      (entry): entry is [string, Weak] => types.isWeakMap(entry[1]) || types.isWeakSet(entry[1])
    )
  )
}

/** A function that is called on the spot, or handed to one that is, runs when its module loads. */
function isAddedLater(method: object, maker: object): boolean {
  const script = scriptOf(method)
  if (!script?.isReadable || originOf(method) !== 'package') return false
  if (script !== scriptOf(maker)) return false
  const around = (fn: object) => script.nodesAround(script.offsetOf(internalsOf(fn).location!))
  const path = around(method)
  const own = path.findLastIndex(isFunctionNode)
  const at = path.findLastIndex((node, index) => {
    const isCalled = path.slice(Math.max(0, index - 2), index).some(outer => outer.type === 'CallExpression')
    return index < own && isFunctionNode(node) && !isCalled
  })
  return at >= 0 && !contains(path[at]!, around(maker).at(-1)!)
}

function isBuiltLazily(prototype: object, maker: object): boolean {
  const source = Function.prototype.toString.call(maker)
  const added = Object.values(Object.getOwnPropertyDescriptors(prototype))
    .map((descriptor): unknown => descriptor.value ?? Reflect.get(descriptor, 'get'))
    .filter(
      value =>
        typeof value === 'function' && value !== maker && !source.includes(Function.prototype.toString.call(value))
    ) as object[]
  // A class that a factory has made gets its methods from elsewhere.
  const isFromFactory =
    !source.includes((maker as { name: string }).name) &&
    added.some(method => originOf(method) === 'package' && scriptOf(method) !== scriptOf(maker))
  return (
    isFromFactory || [...added.slice(0, 1), ...added.slice(1).slice(-1)].some(method => isAddedLater(method, maker))
  )
}

const NOTHING: ClassFacts = {
  host: undefined,
  isOfPackage: false,
  hasPrivateFields: false,
  isBuiltLazily: false,
  usesWasm: false,
  weak: [],
  markers: new Set()
}
const facts = new WeakMap<object, ClassFacts>()

export function factsOf(prototype: object | null): ClassFacts {
  if (!prototype || prototype === EventEmitter.prototype) return NOTHING
  return getOrAdd(facts, prototype, (): ClassFacts => {
    if (types.isProxy(prototype)) return { ...NOTHING, host: 'node' }
    const maker = constructorOf(prototype)
    const intrinsic = intrinsicName(prototype)
    if (intrinsic && COPYABLE_INTRINSIC.test(intrinsic)) return NOTHING
    if (maker && isNative(maker))
      return { ...NOTHING, host: builtins.find(maker) || /^(Function|WeakRef)$/.test(maker.name) ? 'node' : 'addon' }
    if (maker && (prototype === Stream.prototype || originOf(maker) === 'node')) return { ...NOTHING, host: 'node' }
    const inherited = factsOf(Object.getPrototypeOf(prototype) as object | null)
    if (!maker || originOf(maker) !== 'package') return inherited
    const values = variablesAround(maker).map(([, value]) => value)
    return {
      host: inherited.host,
      isOfPackage: true,
      hasPrivateFields: inherited.hasPrivateFields || /\.#[A-Za-z_$]/.test(Function.prototype.toString.call(maker)),
      isBuiltLazily: inherited.isBuiltLazily || isBuiltLazily(prototype, maker),
      usesWasm: inherited.usesWasm || values.some(isWasm),
      weak: [...inherited.weak, ...weakCollectionsAround(maker)],
      markers: new Set([...inherited.markers, ...values.filter(isMarker)])
    }
  })
}

export const factsAbout = (object: object): ClassFacts => factsOf(Object.getPrototypeOf(object) as object | null)

/** A copy of it would be taken, and would not work. */
export function losesStateInSilence(object: object): boolean {
  const { isOfPackage, isBuiltLazily, usesWasm, weak } = factsAbout(object)
  if (!isOfPackage) return false
  if (isBuiltLazily || (usesWasm && Object.keys(object).some(key => /ptr|pointer|handle/i.test(key)))) return true
  if (weak.length === 0) return false
  // A collection may know its keys by numbers that it keeps for them.
  const listed = contentsOf(object, MAX_LISTED).flatMap(part => (Array.isArray(part) ? contentsOf(part, 2) : []))
  return weak.some(([, collection]) => collection.has(object) || listed.some(key => collection.has(key as object)))
}

export const isUniqueSymbol = (value: unknown): boolean =>
  typeof value === 'symbol' && Symbol.keyFor(value) === undefined && !value.description?.startsWith('Symbol.')

/** What an object holds in its properties and entries. */
export function contentsOf(object: object, limit: number): unknown[] {
  const first = (items: Iterable<unknown>): unknown[] => {
    const taken: unknown[] = []
    for (const item of items) if (taken.push(item) >= limit) break
    return taken
  }
  if (ArrayBuffer.isView(object)) return []
  if (Array.isArray(object)) return Array.prototype.slice.call(object, 0, Math.min(limit, object.length)) as unknown[]
  const entries = types.isMap(object)
    ? first(Map.prototype.entries.call(object)).flat()
    : types.isSet(object)
      ? first(Set.prototype.values.call(object))
      : []
  const descriptors = Reflect.ownKeys(object)
    .slice(0, limit)
    .map(key => Object.getOwnPropertyDescriptor(object, key) as Record<string, unknown>)
  return [...entries, ...descriptors.flatMap(({ value, get, set }) => [value, get, set])]
}

/** Whether a copy of its properties and entries has all that the object has. `isRoot`: a package has handed it out. */
export function isCopyableAlone(object: object, isRoot = false): boolean {
  const { host, isOfPackage, hasPrivateFields, markers } = factsAbout(object)
  if (host || hasPrivateFields || losesStateInSilence(object)) return false
  if (!isOfPackage && !isRoot) return true
  const contents = contentsOf(object, MAX_SURVEYED)
  const hasSymbols =
    !(object instanceof EventEmitter) && [...Object.getOwnPropertySymbols(object), ...contents].some(isUniqueSymbol)
  return !hasSymbols && !contents.some(part => markers.has(part))
}

export interface Survey {
  isCopyable: boolean
  /** It is or holds an instance of a package's class. */
  isOfPackage: boolean
  /** Only its own process can have what an addon holds. */
  holdsAddon: boolean
}

/** A copy of a package's class is not the class that the worker's package knows. */
function hasHiddenClass(object: object, isExported: (value: object) => boolean): boolean {
  const prototype = Object.getPrototypeOf(object) as object
  const maker = constructorOf(prototype)
  return !isExported(prototype) && (!maker || (originOf(maker) === 'package' && !isExported(maker)))
}

/** `isExported` tells what a worker can get from a module of its own. */
export function survey(root: object, isExported: (value: object) => boolean): Survey {
  const found: Survey = { isCopyable: true, isOfPackage: false, holdsAddon: false }
  const seen = new Set([root])
  for (const object of seen) {
    if (recipes.has(object) || isExported(object)) continue
    if (types.isProxy(object) || describeOpaque(object)) {
      found.isCopyable = false
      found.holdsAddon ||= types.isExternal(object)
      continue
    }
    if (typeof object === 'function') {
      found.isCopyable &&= isWrittenByUser(object)
      continue
    }
    if (HOST_CLASSES.some(host => host.matches(object))) continue
    const { host, isOfPackage } = factsAbout(object)
    found.isCopyable &&=
      isCopyableAlone(object, object === root) && !(isOfPackage && hasHiddenClass(object, isExported))
    found.isOfPackage ||= isOfPackage
    found.holdsAddon ||= host === 'addon'
    if (host && !isOfPackage) continue
    for (const part of contentsOf(object, MAX_SURVEYED))
      if (isReference(part) && seen.size < MAX_SURVEYED) seen.add(part)
  }
  return found
}
