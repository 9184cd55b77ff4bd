// The parts of an object that a package made, wherever it keeps them. Script and worker list them alike.
import { types } from 'node:util'
import { debugFor } from '../../../base/debug.js'
import type { AnyFunction } from '../../../protocol/values/kinds.js'
import { constructorOf, isNative } from '../../../protocol/values/shapes.js'
import { evaluateInside } from '../inspect/enter.js'
import { internalsOf, lookUp } from '../inspect/internals.js'
import { privateFieldsOf, setPrivateField } from '../inspect/privates.js'
import { isReference } from '../modules/builtins.js'
import { factsAbout } from './survey.js'

const debug = debugFor('client')

/** A scope with more variables is a module's, whose state is not this object's. */
const MAX_CLOSURE_VARIABLES = 24
const MAX_TEXT_CHARS = 200
const ENTRY_NAME = /^\[(string|number) (.*)\]$/s
const FUNCTION_KEYS = new Set<PropertyKey>(['length', 'name', 'arguments', 'caller', 'prototype'])

export interface Part {
  value: unknown
  /** A getter stands there, and `value` is not known. */
  isAccessor?: boolean
  /** Returns whether it could be set. */
  set(value: unknown): boolean
}

/** Parts with these names are entries of a collection. */
export const isEntry = (name: string): boolean => /^(\[|\.\d+$)/.test(name)

export function kindOf(object: object): string {
  if (typeof object === 'function') return 'function'
  const prototype = Object.getPrototypeOf(object) as object | null
  return (prototype && constructorOf(prototype)?.name) ?? 'Object'
}

function* properties(object: object): Generator<[string, Part]> {
  for (const key of Reflect.ownKeys(object)) {
    if (typeof object === 'function' && FUNCTION_KEYS.has(key)) continue
    const descriptor = Object.getOwnPropertyDescriptor(object, key)!
    const set = (value: unknown): boolean => Reflect.defineProperty(object, key, { value })
    yield [
      typeof key === 'string' ? `.${key}` : `@${key.description}`,
      { value: descriptor.value, isAccessor: !('value' in descriptor), set }
    ]
  }
}

function* entries(object: object): Generator<[string, Part]> {
  if (!types.isMap(object) && !types.isSet(object)) return
  for (const [at, [key, value]] of [
    ...(types.isMap(object) ? Map : Set).prototype.entries.call(object as never)
  ].entries()) {
    const name = isReference(key) || typeof key === 'symbol' ? `[${at}]` : `[${typeof key} ${String(key)}]`
    yield [name, { value, set: next => types.isMap(object) && !!Map.prototype.set.call(object, key, next) }]
  }
}

function* hiddenFields(object: object): Generator<[string, Part]> {
  const { hasPrivateFields, weak } = factsAbout(object)
  for (const [name, value] of hasPrivateFields ? privateFieldsOf(object) : [])
    yield [name, { value, set: next => setPrivateField(object, name, next) }]
  for (const [name, collection] of weak)
    if ('get' in collection && collection.has(object))
      yield [`~${name}`, { value: collection.get(object), set: next => !!collection.set(object, next) }]
}

function* variables(fn: AnyFunction): Generator<[string, Part]> {
  const { scopes, innerScopes, bound } = internalsOf(fn)
  if (bound) yield ['^this', { value: bound.self, set: () => false }]
  const words = new Set(Function.prototype.toString.call(fn).match(/[\w$]+/g))
  const own = scopes
    .slice(0, innerScopes)
    .filter(scope => Object.getOwnPropertyNames(scope).length <= MAX_CLOSURE_VARIABLES)
  for (const name of new Set(own.flatMap(scope => Object.getOwnPropertyNames(scope)))) {
    const lookup = words.has(name) ? lookUp(scopes, name) : undefined
    const set = (value: unknown): boolean => {
      const setter = evaluateInside(fn, `$burla => { ${name} = $burla }`)?.value as AnyFunction | undefined
      try {
        setter?.(value)
        return setter !== undefined
      } catch (error) {
        debug('the variable %s is a constant: %s', name, error)
        return false
      }
    }
    if (lookup?.found) yield [`^${name}`, { value: lookup.value, set }]
  }
}

/** `withVariables` takes the variables that a function closes over too, which is slow. */
export function partsOf(object: object, withVariables: boolean): Map<string, Part> {
  const isFunction = typeof object === 'function'
  const hidden = !isFunction ? hiddenFields(object) : withVariables ? variables(object as AnyFunction) : []
  return new Map([...properties(object), ...entries(object), ...hidden])
}

/** For a part that `partsOf` did not list. Undefined if it cannot be added. */
export function adderOf(object: object, name: string): Part['set'] | undefined {
  const [, type, text = ''] = ENTRY_NAME.exec(name) ?? []
  if (type && types.isMap(object))
    return value => !!Map.prototype.set.call(object, type === 'number' ? Number(text) : text, value)
  const descriptor = { writable: true, enumerable: true, configurable: true }
  return name.startsWith('.')
    ? value => Reflect.defineProperty(object, name.slice(1), { ...descriptor, value })
    : undefined
}

/** For a part that `partsOf` has listed. Undefined unless it is an entry of a Map. */
export function removerOf(object: object, name: string): (() => boolean) | undefined {
  const [, type, text = ''] = ENTRY_NAME.exec(name) ?? []
  if (!type || !types.isMap(object)) return undefined
  return () => Map.prototype.delete.call(object, type === 'number' ? Number(text) : text)
}

/** What an instance says of itself, which may show state that none of its parts does. */
export function textOf(object: object): string | undefined {
  try {
    const method: unknown = Reflect.get(object, 'toString')
    const text: unknown = typeof method === 'function' && !isNative(method) ? method.call(object) : undefined
    return typeof text === 'string' ? text.slice(0, MAX_TEXT_CHARS).toWellFormed() : undefined
  } catch (error) {
    debug('the toString of an object has thrown: %s', error)
    return undefined
  }
}
