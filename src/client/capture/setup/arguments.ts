// Turns the values of a trace into values that can travel.
import { createRequire } from 'node:module'
import type { Function as FunctionNode, Node } from 'estree'
import { debugFor } from '../../../base/debug.js'
import { isReference } from '../modules/builtins.js'
import { analysisOfNode, type MemberUse } from '../source/analysis.js'
import { LIBRARY, REQUIRE } from '../trace/calls.js'
import type { Heap } from '../trace/heap.js'
import { CHANGING_METHOD } from '../trace/pure.js'
import type { Trace } from '../trace/trace.js'
import { type Literal, literalOf, Operation, UNKNOWABLE } from '../trace/values.js'
import type { Makers } from './makers.js'
import { hasLoadedAddon } from '../modules/package-links.js'
import { PresentSettings } from './settings.js'
import { type Action, isResult, packageBehind } from './subjects.js'
import { hasEffectByName } from './verbs.js'

const debug = debugFor('client')

/** A function of which only the source is at hand, with the variables that it had. */
export interface Written {
  literal: Literal
  variables: Record<string, unknown>
}

/** An operation, ready to be repeated. */
export interface Repeat {
  target: unknown
  key: unknown
  args: unknown[]
  /** The other operations that those hold. */
  needs: Operation[]
}

/** Why an operation cannot be repeated. It ends the sentence "…, because". */
export class Obstacle extends Error {}

const NOT_AT_HAND = 'a value that it was given is no longer at hand'

function orElse<T>(find: () => T, fallback: () => T): T {
  try {
    return find()
  } catch (error) {
    if (error !== UNKNOWABLE) throw error
    return fallback()
  }
}

function emptyLike(object: object, prototype: object | null): object {
  if (object instanceof Map) return new Map()
  if (object instanceof Set) return new Set()
  return Array.isArray(object) ? [] : (Object.create(prototype) as object)
}

/** It has the shape of the function that is written there. */
function emptyFunction({ node, scope }: Literal, name: string): () => void {
  const { params, async, generator } = node as FunctionNode
  const isMethod = analysisOfNode(scope.script, node).method !== undefined
  const hasPrototype = node.type !== 'ArrowFunctionExpression' && !isMethod && !async && !generator
  const firstOptional = params.findIndex(({ type }) => type === 'AssignmentPattern' || type === 'RestElement')
  const length = firstOptional < 0 ? params.length : firstOptional
  const fn = hasPrototype ? function (): void {} : (): void => {}
  return Object.defineProperties(fn, { name: { value: name }, length: { value: length } })
}

function changesItsSurroundings(value: unknown): boolean {
  const literal = literalOf(value)
  if (!literal) return false
  const { free } = analysisOfNode(literal.scope.script, literal.node)
  const changes = ([key, use]: [string, MemberUse]): boolean => use.written || (use.called && CHANGING_METHOD.test(key))
  return [...free.values()].some(variable => variable.written || [...variable.members].some(changes))
}

export class Arguments {
  readonly written = new WeakMap<object, Written>()
  readonly #repeats = new Map<Operation, Repeat | Obstacle>()
  readonly #copies = new Map<object, object>()
  readonly #heap: Heap
  readonly #settings: PresentSettings
  /** The operation whose arguments are being read, and what it has been found to need. */
  #current: { operation: Operation; needs: Operation[] } | undefined

  constructor(
    private readonly trace: Trace,
    private readonly makers: Makers,
    /** Whether the running script's value can stand for the operation that gave it. */
    private readonly isCopyable: (live: unknown) => boolean,
    /** Those that a refusal has ruled out, with the reason. */
    private readonly barred: Map<Node, string>
  ) {
    this.#heap = trace.heap
    this.#settings = new PresentSettings(trace.heap, makers)
  }

  /** Whether a call that is only guessed to be set-up could do harm that a worker's guard would not stop. */
  isRisky({ operation, subject }: Action): boolean {
    const dir = packageBehind(operation)
    const mayNameFile = dir !== undefined && hasLoadedAddon(dir) && operation.args.some(arg => typeof arg === 'string')
    const isOnPackage = !subject || !isResult(subject)
    return mayNameFile || (isOnPackage && operation.args.some(changesItsSurroundings))
  }

  /** Whether a call that may not have run, such as `Decimal.set({ precision })`, can be given the present settings. */
  showsItsOptions(operation: Operation): boolean {
    return this.#settings.optionsOf(operation) !== undefined
  }

  repeatOf(operation: Operation): Repeat | Obstacle {
    const known = this.#repeats.get(operation)
    if (known) return known
    const outer = this.#current
    const repeat: Repeat = { target: undefined, key: undefined, args: [], needs: [] }
    // A callback may refer to the very object that it is given to.
    this.#repeats.set(operation, repeat)
    this.#current = { operation, needs: repeat.needs }
    try {
      this.#fill(operation, repeat)
    } catch (error) {
      if (error !== UNKNOWABLE) debug('cannot repeat %s: %s', operation.verb, error)
      this.#repeats.set(operation, error instanceof Obstacle ? error : new Obstacle(NOT_AT_HAND))
      this.#copies.clear()
    } finally {
      this.#current = outer
    }
    return this.#repeats.get(operation)!
  }

  #fill(operation: Operation, repeat: Repeat): void {
    const { at, site, target, isAwaited, verb } = operation
    const dir = packageBehind(operation)
    if (isAwaited) throw new Obstacle('it is awaited')
    if (this.barred.has(site.node)) throw new Obstacle(this.barred.get(site.node))
    if (hasEffectByName(verb) && dir && hasLoadedAddon(dir)) throw new Obstacle('it may write or send something')
    const isStep = target instanceof Operation && !this.#isResultAtHand(target)
    repeat.target = isStep ? this.#need(target) : this.#value(target, at)
    repeat.key = this.#value(operation.key, at)
    repeat.args = this.#argumentsOf(operation, repeat.key)
  }

  #argumentsOf(operation: Operation, key: unknown): unknown[] {
    const given = (): unknown[] => operation.args.map(value => this.#value(value, operation.at))
    if (operation.how === 'set') {
      const present = (): unknown[] => [this.#settings.valueOf(operation, key)]
      return operation.isDoubtful ? present() : orElse(given, present)
    }
    const options = operation.isDoubtful ? this.#settings.optionsOf(operation) : undefined
    return options ? [options] : given()
  }

  #isResultAtHand(operation: Operation): boolean {
    let source = operation
    while (source.how === 'get' && source.target instanceof Operation) source = source.target
    const found = source.how === 'call' || source.how === 'new' ? this.makers.liveOf(operation) : undefined
    return found !== undefined && this.isCopyable(found.value)
  }

  #need(operation: Operation): Operation {
    const repeat = this.repeatOf(operation)
    if (repeat instanceof Obstacle) throw repeat
    this.#current!.needs.push(operation)
    return operation
  }

  /** As it was when operation number `at` ran. */
  #value(traced: unknown, at: number): unknown {
    const value = this.#heap.force(traced, at)
    if (value === LIBRARY || value === REQUIRE) throw UNKNOWABLE
    if (value instanceof Operation)
      return this.#isResultAtHand(value) ? this.makers.liveOf(value)!.value : this.#need(value)
    if (!this.#heap.isOwn(value)) return value
    const literal = literalOf(value)
    if (literal && this.trace.isUnderWay(literal.node)) throw new Obstacle('it would start the script over')
    const { copy, hasChangedSince } = this.#heap.viewAt(value, at)
    const maker = typeof value === 'object' && (Object.getOwnPropertyDescriptor(value, 'constructor')?.value as unknown)
    if (literalOf(maker)) return this.#prototypeOf(this.#value(maker, at))
    const live = hasChangedSince && copy && !literal ? undefined : this.makers.liveOf(value)
    if (live && (copy || !hasChangedSince || literal)) return live.value
    if (literal) return this.#function(value, literal)
    if (!copy) throw UNKNOWABLE
    return this.#copies.get(copy) ?? this.#copy(copy, at)
  }

  #prototypeOf(maker: unknown): unknown {
    if (maker instanceof Operation) throw UNKNOWABLE
    return (maker as () => void).prototype
  }

  #copy(view: object, at: number): object {
    const prototype = this.#value(Object.getPrototypeOf(view), at) as object | null
    const copy = emptyLike(view, prototype)
    this.#copies.set(view, copy)
    if (view instanceof Map)
      for (const [key, value] of view) (copy as Map<unknown, unknown>).set(this.#value(key, at), this.#value(value, at))
    if (view instanceof Set) for (const value of view) (copy as Set<unknown>).add(this.#value(value, at))
    this.#copyProperties(view, copy, Reflect.ownKeys(view), at)
    return copy
  }

  #copyProperties(from: object, to: object, keys: PropertyKey[], at: number): void {
    for (const key of keys) {
      // A `#field`, which only the class itself could put on an object.
      if (typeof key === 'string' && key.startsWith('#') && Object.getPrototypeOf(from) !== Object.prototype)
        throw UNKNOWABLE
      const descriptor = Object.getOwnPropertyDescriptor(from, key) as Record<string, unknown>
      const isExport = descriptor.get !== undefined && !literalOf(descriptor.get)
      const parts = isExport
        ? { value: Reflect.get(from, key) as unknown, enumerable: descriptor.enumerable }
        : descriptor
      for (const part of ['value', 'get', 'set'].filter(name => name in parts)) {
        const traced = (): unknown => this.#value(Reflect.get(parts, part), at)
        const value = orElse(traced, () => this.#settings.optionOf(this.#current!.operation, key))
        Reflect.set(parts, part, value)
      }
      Object.defineProperty(to, key, parts as PropertyDescriptor)
    }
  }

  /** A function runs later than it is handed over, so it sees its variables as they are now. */
  #function(standIn: object, literal: Literal): object {
    if (this.#copies.has(standIn)) return this.#copies.get(standIn)!
    const { node } = literal
    if (node.type === 'ClassDeclaration' || node.type === 'ClassExpression')
      return this.#need(this.#classOf(standIn, literal))
    const fn = emptyFunction(literal, (standIn as { name: string }).name)
    this.#copies.set(standIn, fn)
    this.#write(fn, literal)
    this.#copyProperties(standIn, fn, Object.keys(standIn), Infinity)
    const { prototype } = standIn as { prototype: object }
    if (fn.prototype) this.#copyProperties(prototype, fn.prototype as object, Object.keys(prototype), Infinity)
    return fn
  }

  /** A class is defined again from its source, by a call of its own. */
  #classOf(standIn: object, literal: Literal): Operation {
    const define = (): void => {}
    const made = new Operation('call', literal.at - 0.5, { script: literal.scope.script, node: literal.node }, define)
    this.#copies.set(standIn, made)
    this.#write(define, literal)
    return made
  }

  #write(fn: object, literal: Literal): void {
    const { node, scope } = literal
    const variables: Record<string, unknown> = {}
    this.written.set(fn, { literal, variables })
    const { free, loads } = analysisOfNode(scope.script, node)
    for (const { callee } of loads) if (callee) variables[callee] = createRequire(scope.script.file)
    for (const { name, declaration } of free.values()) {
      const binding = scope.lookUp(name)
      if (!binding || (!declaration && !isReference(binding.value) && !name.startsWith('__'))) continue
      const live = binding.value instanceof Operation ? undefined : binding.live()
      if (live) this.makers.match(binding.value, live.value)
      variables[name] = live ? live.value : this.#value(binding.value, Infinity)
    }
  }
}
