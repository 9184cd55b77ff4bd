// What a call does in a trace: the user's functions are followed, a package's are recorded, and pure builtins run.
import { createRequire } from 'node:module'
import type { AnyFunction } from '../../../protocol/values/kinds.js'
import { isReference } from '../modules/builtins.js'
import { type Heap, ifKnown, isPlainData } from './heap.js'
import { CHANGING_METHOD, isPure, readerFor } from './pure.js'
import { isPending, Lazy, literalOf, Operation, type Site, UNKNOWABLE } from './values.js'

/** More turns of one loop than these are work, and no set-up. */
export const MAX_TURNS = 256
/** A builtin that is given a larger number may take long, as in `new Array(n)`. */
const SMALL_NUMBER = 1000
const DEEPEST_ESCAPE = 3

/** Stands for burla-node's own exports, whose functions run nothing here that they are given. */
export const LIBRARY = Object.freeze({})
/** Stands for `require`, whatever the script calls it. */
export const REQUIRE = Object.freeze({})

export interface Call {
  /** Given for a method, in place of `callee`. */
  key?: unknown
  self?: unknown
  callee?: unknown
  args: unknown[]
  /** What the source calls the function. */
  verb: string
  site: Site
}

/** Runs the user's own functions and classes. */
export interface Runner {
  run(fn: unknown, self: unknown, args: unknown[]): unknown
  instantiate(fn: unknown, args: unknown[], site: Site): unknown
  /** Something that the trace cannot see into may call it, with anything, at any time. */
  runInDoubt(fn: unknown): void
  require(specifier: unknown, loader: 'require' | 'import', site: Site): unknown
}

export class Calls {
  constructor(
    private readonly heap: Heap,
    private readonly runner: Runner
  ) {}

  call(call: Call): unknown {
    const { key, self, args, site } = call
    const isMethod = key !== undefined
    if ((isMethod ? self : call.callee) === LIBRARY) return LIBRARY
    if (key === 'then' || key === 'finally') this.#noteSettling(self, args)
    const isOfPackage = (isMethod ? self : call.callee) instanceof Operation
    if (isOfPackage && this.#visitsEach(call)) return args[0]
    if (isMethod && self instanceof Operation) return this.#record('call', call, self, key)
    const callee = isMethod ? this.heap.get(self, key, site) : call.callee
    if (callee instanceof Operation) return this.#record('call', call, callee)
    if (literalOf(callee)) return this.runner.run(callee, self, args)
    if (literalOf(self) && key === 'call') return this.runner.run(self, args[0], args.slice(1))
    if (callee === REQUIRE) return this.runner.require(args[0], 'require', site)
    if (callee === createRequire) return REQUIRE
    return this.#onObjects(callee, call) ?? this.#builtin(callee, call)
  }

  construct(call: Call): unknown {
    const { callee, args, site } = call
    if (callee instanceof Operation) return this.#record('new', call, callee)
    if (literalOf(callee)) return this.runner.instantiate(callee, args, site)
    const isNow = callee === Date && args.length === 0
    if (!isPure(callee) || isNow) return this.#unknown(args)
    return this.#compute(args, (...values) => Reflect.construct(callee, values))
  }

  /** The elements of a list, if they are known and few. */
  itemsOf(list: unknown): unknown[] | undefined {
    const known = ifKnown(() => this.heap.known(list))?.value
    const isList = Array.isArray(known) || known instanceof Map || known instanceof Set
    const count = isList ? (Array.isArray(known) ? known.length : known.size) : Infinity
    return count <= MAX_TURNS ? [...(known as Iterable<unknown>)] : undefined
  }

  /** `Object.assign`, and `...` in an object. */
  copyInto(target: unknown, source: unknown, site: Site): void {
    const known = ifKnown(() => this.heap.known(source))
    if (
      !known ||
      !isPlainData(known.value) ||
      (isReference(known.value) && Object.keys(known.value).length > SMALL_NUMBER)
    )
      return this.heap.spoil(target)
    for (const key of Object.keys(known.value ?? {}))
      this.heap.set(target, key, this.heap.get(known.value, key, site), site)
  }

  #record(how: 'call' | 'new', { args, verb, site }: Call, target: unknown, key?: unknown): Operation {
    const operation = this.heap.record(how, site, target, key, args)
    operation.verb = verb
    this.#escape(args)
    return operation
  }

  /** A library's `each(collection, callback)` is a loop. Returns whether it has been followed. */
  #visitsEach({ verb, args: [collection, callback], site }: Call): boolean {
    const isLoop = /^(each|forEach|forOwn)$/.test(verb) && literalOf(callback) !== undefined
    const known = isLoop ? ifKnown(() => this.heap.known(collection))?.value : undefined
    if (!isPlainObject(known)) return false
    const keys = Array.isArray(known) ? [...known.keys()] : Object.keys(known as object)
    if (keys.length > MAX_TURNS) return false
    for (const key of keys) {
      const result = this.runner.run(callback, undefined, [this.heap.get(known, key, site), key, collection])
      if (result instanceof Operation) result.isStatement ||= !result.isKept
    }
    return true
  }

  /** A result that is waited for by `then` is as good as awaited. */
  #noteSettling(self: unknown, args: unknown[]): void {
    if (self instanceof Operation && args.some(literalOf)) self.isAwaited = true
  }

  #escape(values: unknown[], depth = 0): void {
    for (const value of values) {
      if (literalOf(value)) this.runner.runInDoubt(value)
      else if (this.heap.isOwn(value) && depth < DEEPEST_ESCAPE)
        this.#escape(
          Object.values(Object.getOwnPropertyDescriptors(value)).map(part => part.value as unknown),
          depth + 1
        )
    }
  }

  #unknown(args: unknown[]): Lazy {
    this.#escape(args)
    return new Lazy()
  }

  /** The functions of `Object` and `Reflect` that change or return their first argument. Undefined for any other. */
  #onObjects(callee: unknown, call: Call): unknown {
    const { args, site } = call
    const [target, key, third] = args
    if (callee === Object.freeze || callee === Object.seal) return target
    const definers: unknown[] = [
      Object.assign,
      Object.defineProperty,
      Object.defineProperties,
      Reflect.set,
      Reflect.defineProperty
    ]
    if (!definers.includes(callee)) return undefined
    if (target instanceof Operation) {
      this.#record('call', { ...call, verb: 'set' }, callee)
    } else if (callee === Object.assign) {
      for (const source of args.slice(1)) this.copyInto(target, source, site)
    } else if (callee === Object.defineProperty && this.heap.isOwn(third)) {
      const getter: unknown = Reflect.get(third, 'get')
      if (getter) this.defineGetter(target, key, getter)
      else this.heap.set(target, key, this.heap.get(third, 'value', site), site)
    } else {
      this.heap.spoil(target)
    }
    return target
  }

  /** Compilers export variables so. */
  defineGetter(target: unknown, key: unknown, getter: unknown): void {
    if (!this.heap.isOwn(target) || typeof key !== 'string' || !literalOf(getter)) return this.heap.spoil(target)
    const get = (): unknown => this.runner.run(getter, target, [])
    Reflect.defineProperty(target, key, { get, enumerable: true, configurable: true })
  }

  #builtin(callee: unknown, call: Call): unknown {
    const { key, self, args, site } = call
    const { heap } = this
    if ((key === 'forEach' || key === 'map') && args[0] !== undefined) return this.#each(self, args[0], call)
    const items = key === 'reduce' && args.length === 2 && literalOf(args[0]) ? this.itemsOf(self) : undefined
    if (items)
      return items.reduce((sum, item, at) => this.runner.run(args[0], undefined, [sum, item, at, self]), args[1])
    if (typeof key === 'string' && CHANGING_METHOD.test(key)) {
      for (const value of args) if (value instanceof Operation) value.isKept = true
      const isPlain = typeof callee === 'function' && !args.some(literalOf)
      if (isPlain || key === 'push' || key === 'set')
        return heap.change(self, () => Reflect.apply(callee as AnyFunction, self, args))
      heap.spoil(self)
      return this.#unknown(args)
    }
    if (args.some(literalOf)) return this.#unknown(args)
    const reader = readerFor(callee)
    if (reader) return heap.isThorough ? this.#compute(args, reader, true) : new Lazy()
    const isNow = callee === Date
    if (isPure(callee) && !isNow)
      return this.#compute([self, ...args], (me, ...values) => Reflect.apply(callee, me, values), callee === Array.from)
    if (!(self instanceof Lazy)) return this.#unknown(args)
    this.#escape(args)
    return this.#compute([self, ...args], (me, ...values) => {
      const method = heap.get(me, key, site)
      if (!isPure(method) || method === Date) throw UNKNOWABLE
      return Reflect.apply(method, me, values)
    })
  }

  #each(list: unknown, callee: unknown, { site, verb }: Call): unknown {
    const items = this.itemsOf(list)
    const callWith = (args: unknown[]): unknown => this.call({ callee, args, verb, site })
    if (!items) return this.heap.doubting(() => (callWith([new Lazy(), new Lazy(), list]), new Lazy()))
    const isMap = this.heap.known(list) instanceof Map
    const results = items.map((item, at) => callWith(isMap ? (item as unknown[]).toReversed() : [item, at, list]))
    for (const result of results) if (result instanceof Operation) result.isStatement ||= verb === 'forEach'
    return this.heap.own(results)
  }

  /** A builtin must meet none of the trace's stand-ins, unless it only moves them about. */
  #compute(operands: unknown[], compute: AnyFunction, isCostly = false): unknown {
    const at = this.heap.now
    const isLarge = operands.some(operand => typeof operand === 'number' && operand > SMALL_NUMBER)
    return this.heap.derive(
      operands,
      (...values) => {
        const seen = values.map(value => (this.heap.isOwn(value) ? this.heap.viewAt(value, at).copy : value))
        const result = compute(...seen)
        const isMoved = Array.isArray(result) || result instanceof Map || result instanceof Set || isPlainObject(result)
        if (!isMoved && seen.some(value => holdsStandIn(value))) throw UNKNOWABLE
        return isMoved && !seen.includes(result) && !this.heap.isOwn(result) ? this.heap.own(result as object) : result
      },
      isCostly || isLarge
    )
  }
}

const isPlainObject = (value: unknown): boolean => isReference(value) && isPlainData(value)

function holdsStandIn(value: unknown, depth = 0): boolean {
  if (isPending(value) || literalOf(value)) return true
  if (!isPlainObject(value) || depth > DEEPEST_ESCAPE) return false
  const parts = Object.values(Object.getOwnPropertyDescriptors(value)).slice(0, SMALL_NUMBER)
  return parts.some(part => holdsStandIn(part.value, depth + 1))
}
