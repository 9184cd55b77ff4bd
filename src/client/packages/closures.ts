// Functions that a package makes for one value, such as `this.get = index => get(data, index)`.
import { runInThisContext } from 'node:vm'
import type { Variable } from 'eslint-scope'
import { getOrAdd } from '../../base/collections.js'
import { debugFor } from '../../base/debug.js'
import { RUNTIME_NAME } from '../../protocol/code/code.js'
import { ProtocolError } from '../../protocol/errors.js'
import type { AnyFunction } from '../../protocol/values/kinds.js'
import type { BlankClosure } from '../../protocol/values/names.js'
import { constructorOf } from '../../protocol/values/shapes.js'
import { evaluateInside } from '../capture/inspect/enter.js'
import { internalsOf, lookUp } from '../capture/inspect/internals.js'
import { isReference } from '../capture/modules/builtins.js'
import { scriptOf } from '../capture/origins.js'
import { type Analysis, analysisOf } from '../capture/source/analysis.js'
import { startOf } from '../capture/source/scripts.js'
import type { Inventory } from './inventory.js'
import { fileIn, inventoriesOf, type Located, type Place, placeOf } from './locators.js'
import { homeOf, isInFile } from './modules.js'

const debug = debugFor('client')

const THIS = `${RUNTIME_NAME}_this`
const IDENTIFIER = /^[\p{ID_Start}_$][\p{ID_Continue}$]*$/u
const INTRINSIC_KEYS = new Set<PropertyKey>(['length', 'arguments', 'caller', 'prototype'])

/** The code of a closure. spec/values.md describes the fields. */
export interface ClosureCode extends Place {
  source: string
  method: boolean
  strict: boolean
  variables: string[]
  thisAt: number[]
}

export interface PackageClosure extends Located {
  inventories: Inventory[]
  variables: { value: unknown; isOfModule: boolean }[]
  /** Its variables must be read again each time. */
  mayChange: boolean
}

type Factory = () => [made: object, bind: (values: unknown[]) => void, read: () => unknown[]]

/** Those that came from another process, whose source the inspector knows only with our wrapping. */
const rebuilt = new WeakMap<object, Located & { read(): unknown[] }>()
const factories = new Map<string, Factory>()
/** The names that this process has sent. After a loader has compiled a package, they are not in its files. */
const sent = new Set<string>()

/** Whether it can change once the function that declares it has returned. */
function changesLater({ references, scope }: Variable): boolean {
  return references.some(reference => reference.isWrite() && reference.from.variableScope !== scope.variableScope)
}

function standsAlone({ class: shape, home, loads, importMeta, free, method }: Analysis): boolean {
  const hasComputedKey = method?.computed === true
  if (shape || home || hasComputedKey || loads.length + importMeta.length > 0) return false
  // Each copy has variables of its own, so other functions would not see what it writes.
  return ![...free.values()].some(variable => variable.written)
}

function hasOwnMethods(fn: AnyFunction): boolean {
  const prototype: unknown = fn.prototype
  return isReference(prototype) && constructorOf(prototype) === fn && Reflect.ownKeys(prototype).length > 1
}

function read(fn: AnyFunction): PackageClosure | undefined {
  const internals = internalsOf(fn)
  const home = homeOf(fn, internals)
  if (typeof home !== 'object' || hasOwnMethods(fn)) return undefined
  const analysis = analysisOf(fn, scriptOf(fn, internals)!, internals.location!)
  if (!standsAlone(analysis)) return undefined
  const variables = new Map<string, PackageClosure['variables'][number]>()
  for (const { name, declaration } of analysis.free.values()) {
    const variable = lookUp(internals.scopes, name)
    const isOfModule = !declaration || declaration.scope.block.type === 'Program'
    if (variable.found) variables.set(name, { value: variable.value, isOfModule })
    else if (declaration) return undefined
  }
  if (analysis.outerThis.length > 0) {
    const self = evaluateInside(fn, 'this')
    if (!self) return undefined
    variables.set(THIS, { value: self.value, isOfModule: false })
  }
  const code: ClosureCode = {
    ...placeOf(home),
    source: Function.prototype.toString.call(fn),
    method: analysis.method !== undefined,
    strict: analysis.strict,
    variables: [...variables.keys()],
    thisAt: analysis.outerThis.map(node => startOf(node) - analysis.start)
  }
  const name = JSON.stringify(code)
  sent.add(name)
  const mayChange = [...analysis.free.values()].some(({ declaration }) => declaration && changesLater(declaration))
  return { name, dir: home.dir, inventories: inventoriesOf(fn), variables: [...variables.values()], mayChange }
}

const closures = new WeakMap<object, PackageClosure | null>()

/** Undefined unless a package made this function, and a copy with copies of its variables would do the same. */
export function readClosure(fn: object): PackageClosure | undefined {
  const known = rebuilt.get(fn)
  if (known) {
    const variables = known.read().map(value => ({ value, isOfModule: false }))
    return { ...known, inventories: [], variables, mayChange: false }
  }
  if (closures.get(fn)?.mayChange) closures.delete(fn)
  try {
    return getOrAdd(closures, fn, () => read(fn as AnyFunction) ?? null) ?? undefined
  } catch (error) {
    debug('cannot read a function that a package made: %s', error)
    return undefined
  }
}

export const isRebuilt = (fn: object): boolean => rebuilt.has(fn)

/** Its properties, with its `prototype` if that was assigned. */
export function keysOfClosure(fn: object): PropertyKey[] {
  const prototype: unknown = Object.getOwnPropertyDescriptor(fn, 'prototype')?.value
  const isAssigned = isReference(prototype) && Reflect.ownKeys(prototype).length > 0 && constructorOf(prototype) !== fn
  return Reflect.ownKeys(fn).filter(key => !INTRINSIC_KEYS.has(key) || (key === 'prototype' && isAssigned))
}

function compile({ source, method, strict, variables, thisAt }: ClosureCode, filename: string): Factory {
  if (!variables.every(variable => IDENTIFIER.test(variable))) throw new ProtocolError('malformed value')
  let text = source
  for (const at of thisAt.toSorted((a, b) => b - a)) text = text.slice(0, at) + THIS + text.slice(at + 'this'.length)
  const list = variables.join()
  const declaration = list && `var ${list};`
  const access = `${RUNTIME_NAME}=>{[${list}]=${RUNTIME_NAME}},()=>[${list}]`
  const body = `${strict ? '"use strict";' : ''}${declaration}return[(${method ? `{${text}}` : text}),${access}]`
  return runInThisContext(`(function(){${body}})`, { filename: `${filename} (closure)` }) as Factory
}

/** `checksSource` is for a script, which runs no code that a worker has made up. */
export function blankClosure({ name, dir }: Located, code: ClosureCode, checksSource: boolean): BlankClosure {
  const factory = getOrAdd(factories, name, () => {
    const file = fileIn(dir, code.file)
    const isGenuine = !checksSource || sent.has(name) || isInFile(code.source, file)
    if (!isGenuine) throw new Error(`it has a function that this copy of the package ${code.package} lacks`)
    return compile(code, file)
  })
  const [made, bind, read] = factory()
  const fn = code.method ? (Reflect.get(made, Reflect.ownKeys(made)[0]!) as object) : made
  rebuilt.set(fn, { name, dir, read })
  return { fn, bind }
}
