import type { Debugger, Runtime } from 'node:inspector'
import { debugFor } from '../../../base/debug.js'
import type { AnyFunction } from '../../../protocol/values/kinds.js'
import { objectIdOf, post, valueOf } from './session.js'

const debug = debugFor('client')

export interface Internals {
  /** Absent for native and bound functions. */
  location?: Debugger.Location
  bound?: { target: AnyFunction; self: unknown; args: unknown[] }
  /** A copy of the variables around the function as they are now, innermost scope first, without the globals. */
  scopes: object[]
  /** How many of them, from the first, are not its module's. */
  innerScopes?: number
}

export function internalsOf(fn: object): Internals {
  const { internalProperties = [] } = post<Runtime.GetPropertiesReturnType>('Runtime.getProperties', {
    objectId: objectIdOf(fn),
    ownProperties: true
  })
  const find = (name: string): Runtime.RemoteObject | undefined =>
    internalProperties.find(property => property.name === `[[${name}]]`)?.value
  const target = find('TargetFunction')
  if (target) {
    const args = Array.from(valueOf(find('BoundArgs')!) as unknown[])
    return { scopes: [], bound: { target: valueOf(target) as AnyFunction, self: valueOf(find('BoundThis')!), args } }
  }
  const list = find('Scopes')
  const scopes = list ? Array.from(valueOf(list) as { description: string; object: object }[]) : []
  const local = scopes.filter(scope => scope.description !== 'Global')
  const inner = local.filter(scope => scope.description !== 'Module' && scope.description !== 'Script')
  // A CommonJS module is a function without a name.
  const endsInModule = inner.length === local.length && inner.at(-1)?.description === 'Closure'
  return {
    location: find('FunctionLocation')?.value as Debugger.Location | undefined,
    scopes: local.map(scope => scope.object),
    innerScopes: inner.length - Number(endsInModule)
  }
}

export type Lookup = { found: true; value: unknown } | { found: false; uninitialised: boolean }

export function lookUp(scopes: object[], name: string): Lookup {
  try {
    const scope = scopes.find(candidate => Object.hasOwn(candidate, name))
    return scope ? { found: true, value: Reflect.get(scope, name) } : { found: false, uninitialised: false }
  } catch (error) {
    // From Node 22 on, reading a variable in its dead zone throws.
    debug('cannot read the variable %s: %s', name, error)
    return { found: false, uninitialised: true }
  }
}
