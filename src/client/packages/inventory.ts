// What a package's module has at hand, each with the way to it from the module's exports.
import { Module } from 'node:module'
import { types } from 'node:util'
import { debugFor } from '../../base/debug.js'
import { internalsOf, lookUp } from '../capture/inspect/internals.js'
import { builtins, isReference } from '../capture/modules/builtins.js'
import { dependsOn } from './installed.js'
import { exportsOf, homeOf, type PackageFile } from './modules.js'

const debug = debugFor('client')

/** A property; or a variable around a function, a half of an accessor, or the prototype. */
export type Step = string | ['variable' | 'get' | 'set', string] | ['prototype']

/** Bounds on the search, since a module may hold any amount of data. */
const MAX_THINGS = 20_000
const MAX_STEPS = 7
const MAX_MEMBERS = 2000
/** Functions share their scopes, so a few show them all. Each costs about half a millisecond. */
const MAX_INSPECTED = 48
const NOT_MEMBERS = new Set(['arguments', 'caller'])

function membersOf(holder: object): [Step, unknown][] {
  if (ArrayBuffer.isView(holder) || (Array.isArray(holder) && holder.length > MAX_MEMBERS)) return []
  // Compiled ES modules export through getters, which do no more than read a variable.
  const isCompiled = Object.hasOwn(holder, '__esModule')
  const members: [Step, unknown][] = []
  for (const key of Object.getOwnPropertyNames(holder).slice(0, MAX_MEMBERS)) {
    if (NOT_MEMBERS.has(key)) continue
    try {
      const { value, get, set } = Object.getOwnPropertyDescriptor(holder, key) as Record<string, unknown>
      if (get && isCompiled) members.push([key, Reflect.get(holder, key)])
      else members.push([key, value], [['get', key], get], [['set', key], set])
    } catch (error) {
      debug('cannot read the member %s of a package: %s', key, error)
    }
  }
  return [...members, [['prototype'], Object.getPrototypeOf(holder)]]
}

function take(holder: unknown, step: Step): unknown {
  if (!isReference(holder)) return undefined
  if (typeof step === 'string') return Reflect.get(holder, step)
  if (step[0] === 'prototype') return Object.getPrototypeOf(holder)
  if (step[0] !== 'variable') return Reflect.get(Object.getOwnPropertyDescriptor(holder, step[1]) ?? {}, step[0])
  const variable = lookUp(internalsOf(holder).scopes, step[1])
  return variable.found ? variable.value : undefined
}

/** Undefined if the way leads nowhere. */
export const follow = (root: unknown, path: Step[]): unknown => path.reduce(take, root)

export class Inventory {
  readonly weakCollections: (WeakMap<object, unknown> | WeakSet<object>)[] = []
  readonly functionNames = new Set<unknown>()
  readonly #paths = new Map<unknown, Step[]>()
  readonly #toList: object[] = []
  /** Classes come first, since instances are what travels. */
  readonly #classes: object[] = []
  readonly #functions: object[] = []

  /** It has what properties lead to, and the variables around those functions that `scopesOf` accepts. */
  constructor(
    readonly module: PackageFile,
    private readonly scopesOf: (fn: object) => boolean
  ) {
    builtins.refresh()
    try {
      this.#add(exportsOf(module), [])
    } catch (error) {
      debug('cannot list the exports of %s: %s', module.file, error)
    }
    this.#listMembers()
    for (let count = 0; count < MAX_INSPECTED; count++) {
      const fn =
        (count % 2 === 0 ? this.#classes.shift() : undefined) ?? this.#functions.shift() ?? this.#classes.shift()
      if (!fn) break
      this.#listVariables(fn)
      this.#listMembers()
    }
  }

  pathTo(value: unknown): Step[] | undefined {
    return this.#paths.get(value)
  }

  #add(value: unknown, path: Step[]): void {
    const hasIdentity = isReference(value) || typeof value === 'symbol'
    if (!hasIdentity || this.#paths.has(value) || this.#paths.size >= MAX_THINGS) return
    this.#paths.set(value, path)
    if (typeof value === 'symbol' || types.isProxy(value) || path.length >= MAX_STEPS) return
    // Node's own objects lead to everything that the process has loaded.
    const isOfNode = builtins.find(value) !== undefined || value instanceof Module || isRequire(value)
    if (isOfNode) return
    if (types.isWeakMap(value) || types.isWeakSet(value)) this.weakCollections.push(value)
    this.#toList.push(value)
    if (typeof value !== 'function') return
    this.functionNames.add(nameOf(value))
    if (!this.scopesOf(value)) return
    if (hasMethods(value)) this.#classes.push(value)
    else this.#functions.push(value)
  }

  #listMembers(): void {
    for (const holder of this.#toList) {
      const path = this.#paths.get(holder)!
      for (const [step, member] of membersOf(holder)) if (member) this.#add(member, [...path, step])
    }
    this.#toList.length = 0
  }

  #listVariables(fn: object): void {
    const internals = internalsOf(fn)
    const home = homeOf(fn, internals)
    if (typeof home === 'string') return
    // A package may leave its weak collections to a small one that it depends on.
    const isNear = home.dir === this.module.dir || dependsOn(this.module.dir, home.dir)
    if (!isNear) return
    const path = this.#paths.get(fn)!
    for (const name of new Set(internals.scopes.flatMap(scope => Object.keys(scope)))) {
      const variable = lookUp(internals.scopes, name)
      if (variable.found) this.#add(variable.value, [...path, ['variable', name]])
    }
  }
}

export const nameOf = (fn: object): unknown => Object.getOwnPropertyDescriptor(fn, 'name')?.value

const isRequire = (value: object): boolean =>
  typeof value === 'function' && Object.hasOwn(value, 'cache') && Object.hasOwn(value, 'extensions')

/** Whether it is a class, in new syntax or old. */
export function hasMethods(fn: object): boolean {
  const prototype: unknown = Object.getOwnPropertyDescriptor(fn, 'prototype')?.value
  if (!isReference(prototype)) return false
  return Reflect.ownKeys(prototype).length > 1 || Function.prototype.toString.call(fn).startsWith('class')
}
