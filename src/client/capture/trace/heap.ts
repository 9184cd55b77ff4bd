// The objects of a trace. It changes only those that it has made itself, and runs no getter of the user's.
import { types } from 'node:util'
import { getOrAdd } from '../../../base/collections.js'
import { debugFor } from '../../../base/debug.js'
import { packageOf } from '../origins.js'
import { builtins, isReference } from '../modules/builtins.js'
import { packageIndex, type PackageModule } from '../modules/package-index.js'
import { type Found, isPending, Lazy, literalOf, Operation, type Site, UNKNOWABLE } from './values.js'

const debug = debugFor('client')

interface History {
  /** The doubt under which it was made. */
  doubt: number
  /** Copies from before each change, with how many operations had come by then. */
  earlier: { until: number; copy: object }[]
  /** Likewise for each change that the trace could not follow. */
  spoiltAt: number[]
}

function shallowCopy(object: object): object {
  if (object instanceof Map) return new Map(object)
  if (object instanceof Set) return new Set(object)
  if (Array.isArray(object)) return [...(object as unknown[])]
  return Object.create(
    Object.getPrototypeOf(object) as object | null,
    Object.getOwnPropertyDescriptors(object)
  ) as object
}

function descriptorOf(object: object, key: PropertyKey): PropertyDescriptor | undefined {
  for (let link: object | null = object; link; link = Object.getPrototypeOf(link) as object | null) {
    if (types.isProxy(link)) return { get: () => undefined }
    const descriptor = Object.getOwnPropertyDescriptor(link, key)
    if (descriptor) return descriptor
  }
  return undefined
}

export function isPlainData(value: unknown): boolean {
  if (!isReference(value)) return true
  if (typeof value === 'function' || types.isProxy(value)) return false
  return [Object.prototype, Array.prototype, null].includes(Object.getPrototypeOf(value) as object | null)
}

/** A copy of the plain objects and arrays in it. */
export function detached(value: unknown, copies = new Map<object, object>()): unknown {
  if (!isReference(value) || !isPlainData(value) || Object.isFrozen(value)) return value
  if (copies.has(value)) return copies.get(value)
  const copy = (Array.isArray(value) ? [] : Object.create(Object.getPrototypeOf(value) as object | null)) as object
  copies.set(value, copy)
  for (const [key, descriptor] of Object.entries(Object.getOwnPropertyDescriptors(value))) {
    if ('value' in descriptor) descriptor.value = detached(descriptor.value, copies)
    Object.defineProperty(copy, key, descriptor)
  }
  return copy
}

/** Undefined if the value cannot be told. */
export function ifKnown<T>(find: () => T): { value: T } | undefined {
  try {
    return { value: find() }
  } catch (error) {
    if (error !== UNKNOWABLE) debug('a value of the script’s cannot be worked out: %s', error)
    return undefined
  }
}

export class Heap {
  readonly operations: Operation[] = []
  /** 0 while the code surely ran. Each stretch that may not have has a number of its own. */
  doubt = 0
  isTrying = false
  readonly #histories = new WeakMap<object, History>()
  readonly #lives = new WeakMap<object, (() => Found)[]>()
  readonly #loads = new Map<string, Operation>()
  #doubts = 0

  /** Unless `isThorough`, it looks at no variable of the running script, and at no file. */
  constructor(readonly isThorough: boolean) {}

  get now(): number {
    return this.operations.length
  }

  doubting<T>(action: () => T): T {
    const before = this.doubt
    this.doubtTheRest()
    try {
      return action()
    } finally {
      this.doubt = before
    }
  }

  doubtTheRest(): void {
    this.#doubts++
    this.doubt = this.#doubts
  }

  own<T extends object>(object: T): T {
    this.#histories.set(object, { doubt: this.doubt, earlier: [], spoiltAt: [] })
    return object
  }

  isOwn(value: unknown): value is object {
    return this.#histories.has(value as object)
  }

  /** One of our objects as operation number `at` saw it. `copy` is undefined if that is not known. */
  viewAt(object: object, at: number): { copy: object | undefined; hasChangedSince: boolean } {
    const { earlier, spoiltAt } = this.#histories.get(object)!
    const then = earlier.find(({ until }) => until > at)
    return {
      copy: spoiltAt.some(time => time <= at) ? undefined : (then?.copy ?? object),
      hasChangedSince: then !== undefined || spoiltAt.some(time => time > at)
    }
  }

  /** Notes a way to the running script's own value for one of ours. */
  addLive(value: unknown, find: () => Found): void {
    if (value instanceof Operation || this.isOwn(value)) getOrAdd(this.#lives, value, () => []).push(find)
  }

  liveOf(value: object): Found {
    for (const find of this.#lives.get(value) ?? []) {
      const found = find()
      if (found) return found
    }
    if (!(value instanceof Operation) || value.how !== 'get' || !(value.target instanceof Operation)) return undefined
    // What a package exports may have been set since, so only results are looked into.
    const whole = this.liveOf(value.target)?.value
    const isData = isReference(whole) && isPlainData(whole) && !packageIndex.find(whole) && value.target.how !== 'load'
    const descriptor =
      isData && typeof value.key === 'string' ? (descriptorOf(whole, value.key) ?? { value: undefined }) : {}
    return 'value' in descriptor ? { value: descriptor.value } : undefined
  }

  /** Works out what is lazy. Throws if it cannot. */
  force(value: unknown, at = this.now): unknown {
    let forced = value
    while (forced instanceof Lazy) forced = forced.resolve(at)
    return forced
  }

  /** Like `force`, and takes the plain data that a package has returned from the running script. */
  known(value: unknown, at = this.now): unknown {
    const forced = this.force(value, at)
    if (this.isOwn(forced) && !this.viewAt(forced, at).copy) return this.#liveData(forced)
    return forced instanceof Operation ? this.#liveData(forced) : forced
  }

  /** `compute` runs at once if its operands are at hand. */
  derive(operands: unknown[], compute: (...values: unknown[]) => unknown, isCostly = false): unknown {
    const at = this.now
    const run = (): unknown => compute(...operands.map(operand => this.known(operand, at)))
    if (isCostly || operands.some(isPending)) return new Lazy(run)
    return (ifKnown(run) ?? { value: new Lazy() }).value
  }

  record(how: Operation['how'], site: Site, target?: unknown, key?: unknown, args?: unknown[]): Operation {
    const operation = new Operation(how, this.now, site, target, key, args)
    operation.isDoubtful = this.doubt > 0
    operation.isTried = this.isTrying
    this.operations.push(operation)
    return operation
  }

  load(module: PackageModule, site: Site): Operation {
    return getOrAdd(this.#loads, `${module.loader} ${module.dir} ${module.specifier}`, () =>
      Object.assign(this.record('load', site), { module })
    )
  }

  /** For a value of the running script's: what a package exports becomes the operations that lead to it. */
  adopt(value: unknown, site: Site): unknown {
    const exported = isReference(value) && !builtins.find(value) ? packageIndex.find(value) : undefined
    if (!exported) return value
    return exported.path.reduce<Operation>(
      (target, step) => this.record('get', site, target, typeof step === 'string' ? step : Symbol.for(step[0])),
      this.load(exported, site)
    )
  }

  get(object: unknown, key: unknown, site: Site): unknown {
    if (object instanceof Operation) return this.record('get', site, object, key)
    if (object instanceof Lazy || isPending(key)) {
      const at = this.now
      const read = (): unknown => this.#read(this.known(object, at), this.known(key, at), at)
      return new Lazy(read, object instanceof Lazy ? object : undefined)
    }
    const member = ifKnown(() => this.#read(object, key, this.now))
    if (!member) return new Lazy()
    const { value } = member
    const isOnBuiltin = typeof value === 'function' && isReference(object) && builtins.find(object) !== undefined
    const patchedBy = isOnBuiltin ? packageOf(value) : undefined
    return patchedBy ? Object.assign(this.record('get', site, object, key), { patchedBy }) : value
  }

  set(object: unknown, key: unknown, value: unknown, site: Site): void {
    if (value instanceof Operation) value.isKept = true
    if (object instanceof Operation) return void this.record('set', site, object, key, [value])
    const isPatch = value instanceof Operation && isReference(object) && builtins.find(object) !== undefined
    if (isPatch && object !== process.env) return void this.record('set', site, object, key, [value])
    const name = isPending(key) ? ifKnown(() => this.known(key)) : { value: key }
    if (!this.isOwn(object) || !name || isReference(name.value)) return this.spoil(object)
    const property = name.value as PropertyKey
    const before = Object.getOwnPropertyDescriptor(object, property)
    const isSure = this.#histories.get(object)!.doubt === this.doubt
    this.#beforeChange(object)
    if (!isSure) this.spoil(object)
    const kept = isSure ? value : afterDoubtfulWrite(before?.value, value)
    if (before?.configurable === false)
      return void (isPending(kept) ? this.spoil(object) : Reflect.set(object, property, kept))
    Reflect.defineProperty(object, property, { value: kept, writable: true, enumerable: true, configurable: true })
  }

  delete(object: unknown, key: unknown, site: Site): void {
    if (object instanceof Operation) this.record('delete', site, object, key)
    else this.change(object, () => Reflect.deleteProperty(object as object, this.known(key) as PropertyKey))
  }

  /** Runs `action` only on an object of ours that surely changed. */
  change(object: unknown, action: () => unknown): unknown {
    const isSure = this.#histories.get(object as object)?.doubt === this.doubt
    if (isSure) this.#beforeChange(object as object)
    const outcome = isSure ? ifKnown(action) : undefined
    if (outcome) return outcome.value
    this.spoil(object)
    return new Lazy()
  }

  /** The script may have changed it in a way that the trace has not followed. */
  spoil(value: unknown): void {
    for (let lazy = value instanceof Lazy ? value : undefined; lazy; lazy = lazy.whole) lazy.changedAt.push(this.now)
    this.#histories.get(value as object)?.spoiltAt.push(this.now)
  }

  #liveData(value: object): unknown {
    const found = this.liveOf(value)
    if (!found || !isPlainData(found.value)) throw UNKNOWABLE
    return found.value
  }

  #beforeChange(object: object): void {
    const { earlier } = this.#histories.get(object)!
    if (earlier.at(-1)?.until !== this.now && !literalOf(object))
      earlier.push({ until: this.now, copy: shallowCopy(object) })
  }

  #read(object: unknown, key: unknown, at: number): unknown {
    if (object === null || object === undefined || isReference(key)) throw UNKNOWABLE
    const view = this.isOwn(object) ? this.viewAt(object, at).copy : (Object(object) as object)
    const descriptor = descriptorOf(view ?? object, key as PropertyKey)
    const isCode = descriptor?.value instanceof Operation || typeof descriptor?.value === 'function'
    if (!view && !isCode) return new Lazy(() => this.#read(this.#liveData(object), key, at))
    if (!descriptor || 'value' in descriptor) return descriptor?.value
    const isHarmless = object instanceof URL || object instanceof Map || object instanceof Set || builtins.find(object)
    if (!isHarmless && !(this.isOwn(object) && !literalOf(Reflect.get(descriptor, 'get')))) throw UNKNOWABLE
    return Reflect.get(object, key as PropertyKey)
  }
}

/** What a place holds after a write that may not have happened. If it holds an object at all, it is the one that was made. */
export function afterDoubtfulWrite(before: unknown, written: unknown): unknown {
  if (Object.is(before, written)) return before
  if (!(written instanceof Operation)) return new Lazy()
  if (before === undefined || before === null) return written
  return before instanceof Operation && before.site.node === written.site.node ? before : new Lazy()
}
