// Matches the objects of a trace with those of the running script, to find the operation that made each.
import { types } from 'node:util'
import { debugFor } from '../../../base/debug.js'
import { privateFieldsOf } from '../inspect/privates.js'
import { isReference } from '../modules/builtins.js'
import { isRegistered, packageIndex } from '../modules/package-index.js'
import { type Heap, ifKnown } from '../trace/heap.js'
import type { Trace } from '../trace/trace.js'
import { Lazy, literalOf, Operation } from '../trace/values.js'
import { isResult } from './subjects.js'

const debug = debugFor('client')

/** What stands for a module of Node's, or wraps one, is no object of the script's. */
const isModuleLike = (ours: object): boolean => '__esModule' in ours || Object.hasOwn(ours, 'default')

export class Makers {
  readonly #makers = new Map<object, Operation>()
  readonly #lives = new Map<object, unknown>()
  readonly #standIns = new Map<object, object>()
  /** What the script has assigned to a property of a package's. */
  readonly #assigned: Set<unknown>
  readonly #planted = new Set<object>()
  #hasMatchedAll = false

  readonly #heap: Heap

  constructor(private readonly trace: Trace) {
    const { heap } = trace
    this.#heap = heap
    this.#assigned = new Set(heap.operations.flatMap(({ how, args }) => (how === 'set' ? args : [])))
  }

  /** Whether the script has made it, so that a worker would not find it among a package's exports. */
  isPlanted(live: object): boolean {
    return this.#planted.has(live)
  }

  /** Looks up every variable that holds a result, be it inside an object. */
  matchAll(): void {
    if (this.#hasMatchedAll) return
    this.#hasMatchedAll = true
    for (const operation of this.#heap.operations) if (operation.isKept) this.liveOf(operation)
    for (const value of this.trace.valuesOfVariables())
      if (this.#heap.isOwn(value) && !literalOf(value)) this.liveOf(value)
  }

  knownLiveOf(operation: Operation): unknown {
    return this.#lives.get(operation)
  }

  makerOf(live: object): Operation | undefined {
    return this.#makers.get(live)
  }

  /** The stand-in of one of the user's functions. */
  standInOf(live: object): object | undefined {
    return this.#standIns.get(live)
  }

  /** The running script's own value for an object, function or operation of the trace. */
  liveOf(traced: object): { value: unknown } | undefined {
    const found = this.#lives.has(traced) ? undefined : this.#heap.liveOf(traced)
    if (found) this.match(traced, found.value)
    return this.#lives.has(traced) ? { value: this.#lives.get(traced) } : undefined
  }

  /** Also for what the operation would give if it ran now, should it only read members. */
  peek(operation: Operation): { value: unknown } | undefined {
    const { how, target, key } = operation
    const found = this.liveOf(operation)
    if (found || how !== 'get' || !(target instanceof Operation)) return found
    const whole = this.peek(target)?.value
    if (!isReference(whole)) return undefined
    return ifKnown((): unknown => Reflect.get(whole, this.#heap.known(key) as PropertyKey))
  }

  /** `traced` and `live` are what one variable holds. */
  match(traced: unknown, live: unknown): void {
    const pairs: [unknown, unknown][] = [[traced, live]]
    for (const [ours, theirs] of pairs) {
      if (!isReference(ours) || ours instanceof Lazy || this.#lives.has(ours)) continue
      if (ours instanceof Operation) this.#matchOperation(ours, theirs)
      else if (this.#heap.isOwn(ours) && isReference(theirs) && this.#isAlike(ours, theirs)) {
        this.#lives.set(ours, theirs)
        if (typeof theirs === 'object' && !isModuleLike(ours)) this.#planted.add(theirs)
        if (literalOf(ours)) this.#standIns.set(theirs, ours)
        for (const pair of this.#partsOf(ours, theirs)) pairs.push(pair)
      }
    }
  }

  #matchOperation(operation: Operation, live: unknown): void {
    this.#lives.set(operation, live)
    // A method that returns `this` gives the same object again, which the first has made.
    const isFirst = isReference(live) && (this.#makers.get(live)?.at ?? Infinity) > operation.at
    if (isFirst) this.#makers.set(live, operation)
    if (!isReference(live) || !isResult(operation)) return
    if (this.#assigned.has(operation) || isRegistered(packageIndex.find(live)?.path)) this.#planted.add(live)
  }

  #isAlike(ours: object, theirs: object): boolean {
    const literal = literalOf(ours)
    if (!literal) return typeof theirs !== 'function' || Object.getOwnPropertyNames(ours).includes('default')
    const source = typeof theirs === 'function' ? Function.prototype.toString.call(theirs) : ''
    return source.endsWith(literal.scope.script.text(literal.node))
  }

  *#partsOf(ours: object, theirs: object): Generator<[unknown, unknown]> {
    if (ours instanceof Map && types.isMap(theirs))
      for (const [key, value] of ours as Map<unknown, unknown>) yield [value, Map.prototype.get.call(theirs, key)]
    const keys = Object.getOwnPropertyNames(ours)
    const hidden = new Map(
      keys.some(key => key.startsWith('#')) && !types.isProxy(theirs) ? privateFieldsOf(theirs) : []
    )
    for (const key of keys) {
      const descriptor = Object.getOwnPropertyDescriptor(ours, key)!
      // Only a module has getters that the trace may run.
      const isExport = !('value' in descriptor) && '__esModule' in ours
      const part: unknown = isExport ? ifKnown((): unknown => Reflect.get(ours, key))?.value : descriptor.value
      if (isReference(part))
        yield [part, hidden.has(key) ? hidden.get(key) : this.#read(theirs, key, '__esModule' in ours)]
    }
    const prototype = Object.getPrototypeOf(ours) as object | null
    // The members of a CommonJS module that was imported.
    if (this.#heap.isOwn(prototype))
      yield [
        prototype,
        Object.hasOwn(ours, 'default') ? this.#read(theirs, 'default', true) : Object.getPrototypeOf(theirs)
      ]
  }

  #read(live: object, key: string, isModule: boolean): unknown {
    try {
      if (isModule) return Reflect.get(live, key)
      return types.isProxy(live) ? undefined : Object.getOwnPropertyDescriptor(live, key)?.value
    } catch (error) {
      debug('the export %s is not initialised: %s', key, error)
      return undefined
    }
  }
}
