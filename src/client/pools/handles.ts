// The objects that `remoteFunction` and `remoteClass` return.
import { isDeepStrictEqual } from 'node:util'
import { ConfigurationError } from '../../protocol/errors.js'
import { decodeValue, encodeValue } from '../../protocol/values/cells.js'
import { Refusal } from '../../protocol/values/refusal.js'
import { checkFunction, type Client } from '../client.js'
import { collect, iterate } from '../job/results.js'
import { checkPoolOptions } from '../option-checks.js'
import { Pool, scalingFrom } from './pool.js'
import type { PoolControls, RemoteMethod } from './types.js'

/** What `await`, `JSON.stringify` and the like look for, and what the worker calls by itself. */
const NOT_METHODS = new Set(['then', 'toJSON', 'enter', 'exit'])

function methodOf(pool: Pool, method?: string): RemoteMethod<unknown[], unknown, boolean> {
  return {
    remote: (...args) => pool.call(method, args),
    map: (inputs, options = {}) => collect(pool.prepareMap(method, inputs, options, {})),
    starmap: (inputs, options = {}) => collect(pool.prepareMap(method, inputs, options, { spread: true })),
    stream: (inputs, options = {}) => iterate(pool.prepareMap(method, inputs, options, { isStream: true }))
  }
}

function controlsOf(pool: Pool): PoolControls {
  return { updateAutoscaler: options => pool.updateAutoscaler(options), close: () => pool.close() }
}

export function functionHandle(client: Client, fn: unknown, options: unknown): object {
  checkFunction(fn)
  if (/^class\b/.test(Function.prototype.toString.call(fn)))
    throw new ConfigurationError('The first argument is a class. Use remoteClass for it.')
  const pool = new Pool(client, 'function', fn, checkPoolOptions(options))
  return { ...methodOf(pool), ...controlsOf(pool) }
}

/** A proxy, because methods that are fields of the instance exist only on a worker. */
function instanceHandle(pool: Pool, prototype: object): object {
  const controls = Object.entries(controlsOf(pool)).filter(([name]) => !(name in prototype))
  const members: Record<string | symbol, unknown> = Object.fromEntries(controls)
  return new Proxy(members, {
    get(_, name): unknown {
      if (typeof name === 'symbol' || name in members || NOT_METHODS.has(name)) return members[name]
      if (!/^\P{Cc}{1,128}$/u.test(name)) return undefined
      return (members[name] = methodOf(pool, name))
    }
  })
}

/** A copy, so that changing an argument later changes no pool. */
function copyOf(args: unknown[]): unknown[] {
  try {
    const bytes = encodeValue(args, 'data')
    if (!(bytes instanceof Promise)) return decodeValue(new Uint8Array(bytes)) as unknown[]
  } catch (error) {
    if (!(error instanceof Refusal)) throw error
    throw new Refusal(error.what, 'Arguments tell one pool from another, so they must be plain data.').toError(
      `arguments${error.path}`
    )
  }
  throw new ConfigurationError('Arguments tell one pool from another, so they cannot hold a Blob.')
}

export function classHandle(client: Client, Class: unknown, unchecked: unknown): (...args: unknown[]) => object {
  checkFunction(Class, 'a class')
  const { prototype } = Class as { prototype?: object }
  if (!prototype)
    throw new ConfigurationError('The first argument is a function and no class. Use remoteFunction for it.')
  const options = checkPoolOptions(unchecked)
  // Contradictory settings are refused now, and not at the first instance.
  scalingFrom(options)
  const instances: { args: unknown[]; handle: object }[] = []
  return function (...given): object {
    const args = copyOf(given)
    const known = instances.find(instance => isDeepStrictEqual(instance.args, args))
    if (known) return known.handle
    const handle = instanceHandle(new Pool(client, 'class', { class: Class, arguments: args }, options), prototype)
    instances.push({ args, handle })
    return handle
  }
}
