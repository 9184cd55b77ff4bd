// Looks through inputs for the packages and classes that must go with their job.
import { types } from 'node:util'
import { debugFor } from '../../base/debug.js'
import { chainOf } from '../../protocol/code/ref-table.js'
import type { Refs } from '../../protocol/values/kinds.js'
import { constructorOf, intrinsicName } from '../../protocol/values/shapes.js'
import { isGenerated } from '../capture/origins.js'
import { packageClasses } from './classes.js'
import { readClosure } from './closures.js'
import { homeOfPrototype, locate } from './locators.js'

const debug = debugFor('client')

/** Remembering every small object would take longer than looking at it. Only what lies deeper can be a long cycle. */
const UNTRACKED_LEVELS = 3
const FEW_MEMBERS = 16

/** A script that makes a class or a schema for each input would otherwise send code without end. */
export const MAX_INPUT_ROOTS = 64

const getterOf = Reflect.get(Object.prototype, '__lookupGetter__') as (this: object, key: PropertyKey) => unknown

/** Runs none of the user's code, so it does not see behind getters and proxies. */
export class InputSurvey {
  /** The folder of each class or function that a package made. */
  readonly found = new Map<object, string>()
  /** The prototypes of classes that a package made on request, to which no name leads. */
  readonly unnamed = new Set<object>()
  /** By prototype: the first instances of each class of a package's. */
  readonly instances = new Map<object, object[]>()
  /** It has met an instance of the user's, whose `#fields` only a job's refs can show. */
  hasOwnInstances = false
  readonly #seen = new Set<object>()
  readonly #classes = new Set<object>()
  readonly #deep: object[] = []

  constructor(
    inputs: unknown,
    private readonly refs?: Refs
  ) {
    try {
      this.#visit(inputs, 0)
      for (let next = this.#deep.pop(); next; next = this.#deep.pop()) this.#look(next, UNTRACKED_LEVELS)
    } catch (error) {
      debug('an input that cannot be looked at fails in its own turn: %s', error)
    }
  }

  #visit(value: unknown, level: number): void {
    if (typeof value === 'function') return this.#function(value)
    if (typeof value !== 'object' || value === null) return
    if (level < UNTRACKED_LEVELS) this.#look(value, level)
    else if (this.#isNew(value)) this.#deep.push(value)
  }

  #isNew(object: object): boolean {
    if (this.#seen.has(object)) return false
    this.#seen.add(object)
    return true
  }

  #look(object: object, level: number): void {
    if (types.isProxy(object)) return
    const prototype = Object.getPrototypeOf(object) as object | null
    if (prototype !== Object.prototype && prototype !== Array.prototype && prototype) {
      if (ArrayBuffer.isView(object)) return this.#class(prototype)
      this.#instance(object, prototype, level)
    }
    const keys = Array.isArray(object) ? undefined : Object.keys(object)
    const count = keys?.length ?? (object as unknown[]).length
    if (count > FEW_MEMBERS && level < UNTRACKED_LEVELS && !this.#isNew(object)) return
    if (!keys) return this.#items(object as unknown[], level)
    for (const key of keys) if (!getterOf.call(object, key)) this.#visit(Reflect.get(object, key), level + 1)
  }

  #items(array: unknown[], level: number): void {
    // Unlike a loop over indexes, this is quick on a long array that is nearly all holes.
    const items = array.length === 0 || array.length - 1 in array ? array : Object.values(array)
    for (let at = 0; at < items.length; at++) {
      const item = items[at]
      if (typeof item === 'object' || typeof item === 'function') this.#visit(item, level + 1)
    }
  }

  #instance(object: object, prototype: object, level: number): void {
    this.#class(prototype)
    const ofClass = this.instances.get(prototype)
    if (ofClass && ofClass.length < MAX_INPUT_ROOTS && level < UNTRACKED_LEVELS) ofClass.push(object)
    if (types.isMap(object))
      Map.prototype.forEach.call(object, (value, key) => this.#items([key, value] as unknown[], level))
    if (types.isSet(object)) Set.prototype.forEach.call(object, value => this.#visit(value, level + 1))
    if (types.isNativeError(object)) this.#visit(Object.getOwnPropertyDescriptor(object, 'cause')?.value, level + 1)
    this.#items(this.refs?.hiddenStateOf(object) ?? [], level)
    this.#items(packageClasses.hiddenStateOf(object) ?? [], level)
  }

  #class(prototype: object): void {
    if (this.#classes.has(prototype)) return
    this.#classes.add(prototype)
    if (intrinsicName(prototype)) return
    if ([...chainOf(prototype)].some(link => types.isProxy(link))) return
    const home = homeOfPrototype(prototype)
    if (home === 'user') return this.#ownClass(prototype)
    if (typeof home === 'object' && !(prototype instanceof Error)) this.instances.set(prototype, [])
    if (!packageClasses.canCopy(prototype, () => false)) return
    const located = locate(prototype)
    if (located) this.found.set(prototype, located.dir)
    else if (typeof home === 'object') this.#unnamedClass(prototype)
  }

  #ownClass(prototype: object): void {
    this.hasOwnInstances = true
    const maker = constructorOf(prototype)
    if (maker && isGenerated(maker)) this.#unnamedClass(prototype)
  }

  #unnamedClass(prototype: object): void {
    // An error travels without its class if need be.
    if (!(prototype instanceof Error)) this.unnamed.add(prototype)
  }

  #function(fn: object): void {
    if (types.isProxy(fn) || !this.#isNew(fn)) return
    const dir = (locate(fn) ?? readClosure(fn))?.dir
    if (dir !== undefined) this.found.set(fn, dir)
  }
}
