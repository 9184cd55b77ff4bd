// The objects that `remoteFunction` and `remoteClass` return.
import { isDeepStrictEqual } from 'node:util'
import { withRecipe } from '../../protocol/code/recipes.js'
import { ConfigurationError } from '../../protocol/errors.js'
import { decodeValue, encodeValue } from '../../protocol/values/cells.js'
import { Refusal } from '../../protocol/values/refusal.js'
import { atCallSite, withCallSites } from '../call-site.js'
import { checkFunction, type Client } from '../client.js'
import type { Job } from '../detached/job.js'
import { parcelOfCall, parcelOfMap } from '../detached/submit.js'
import { existing } from '../job/input-reader.js'
import { collect, iterate, snapshotOf } from '../job/results.js'
import { checkPoolOptions } from '../options/checks.js'
import type { PoolOptions } from '../options/types.js'
import { CapturedCode } from '../pools/captured-code.js'
import { Pool, scalingFrom } from '../pools/pool.js'
import { type Pack, Spawner } from '../pools/spawner.js'
import { withValues } from '../process/variables.js'
import type { PoolControls, RemoteMethod } from './types.js'

/** What `await`, `JSON.stringify` and the like look for, and what the worker calls by itself. */
const NOT_METHODS = new Set(['then', 'toJSON', 'enter', 'exit'])
const LOCAL_OPTIONS = new Set(['apiKey', 'signal', 'onLog', 'onProgress', 'spinner', 'checkpoint', 'minContainers'])

/** What belongs to this script stays behind when a handle travels, and so does the key. */
function optionsForWorkers(options: PoolOptions): object {
  const kept = Object.fromEntries(Object.entries(options).filter(([name]) => !LOCAL_OPTIONS.has(name)))
  // A worker would look the names up in its own environment.
  return options.env ? { ...kept, env: withValues(options.env) } : kept
}

function poolOf(client: Client, kind: 'function' | 'class', entry: object, options: PoolOptions): Pool {
  return new Pool(client.link, new CapturedCode(client, kind, entry, options), options)
}

function methodOf(pool: Pool, spawner: Spawner, method?: string): RemoteMethod<unknown[], unknown, boolean> {
  return withCallSites<RemoteMethod<unknown[], unknown, boolean>>({
    remote: (...args) => pool.call(method, args),
    map: (inputs, options = {}) => collect(pool.prepareMap(method, inputs, options, {})),
    starmap: (inputs, options = {}) => collect(pool.prepareMap(method, inputs, options, { spread: true })),
    stream: (inputs, options = {}) => iterate(pool.prepareMap(method, inputs, options, { isStream: true })),
    spawn: (...args) => spawner.spawn(method, args, refs => parcelOfCall(args, refs)),
    spawnMap: async inputs => {
      const snapshot = snapshotOf(inputs)
      const pack: Pack = (refs, widen) => parcelOfMap(snapshot, false, refs, widen)
      return (await spawner.spawn(method, existing(snapshot), pack)) as Job<unknown[]>
    },
    deploy: (name, options = {}) => spawner.deploy(method, name, options)
  })
}

function controlsOf(pool: Pool): PoolControls {
  return withCallSites<PoolControls>({
    updateAutoscaler: options => pool.updateAutoscaler(options),
    close: () => pool.close()
  })
}

export function functionHandle(client: Client, fn: unknown, options: unknown): object {
  checkFunction(fn)
  if (/^class\b/.test(Function.prototype.toString.call(fn)))
    throw new ConfigurationError('The first argument is a class. Use remoteClass for it.')
  const pool = poolOf(client, 'function', fn, checkPoolOptions(options))
  const handle = { ...methodOf(pool, new Spawner(pool)), ...controlsOf(pool) }
  return withRecipe(handle, () => ['remoteFunction', fn, optionsForWorkers(pool.options)])
}

/** A proxy, because methods that are fields of the instance exist only on a worker. */
function instanceHandle(pool: Pool, prototype: object): object {
  const spawner = new Spawner(pool)
  const controls = Object.entries(controlsOf(pool)).filter(([name]) => !(name in prototype))
  const members: Record<string | symbol, unknown> = Object.fromEntries(controls)
  return new Proxy(members, {
    get(_, name, handle): unknown {
      if (typeof name === 'symbol' || name in members || NOT_METHODS.has(name)) return members[name]
      if (!/^\P{Cc}{1,128}$/u.test(name)) return undefined
      return (members[name] = withRecipe(methodOf(pool, spawner, name), ['member', handle, name]))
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
  const instanceFor = function (...given: unknown[]): object {
    const args = atCallSite(() => copyOf(given))
    const known = instances.find(instance => isDeepStrictEqual(instance.args, args))
    if (known) return known.handle
    const pool = poolOf(client, 'class', { class: Class, arguments: args }, options)
    const handle = withRecipe(instanceHandle(pool, prototype), ['call', instanceFor, args])
    instances.push({ args, handle })
    return handle
  }
  return withRecipe(instanceFor, () => ['remoteClass', Class, optionsForWorkers(options)])
}
