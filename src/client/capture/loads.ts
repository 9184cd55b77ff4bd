import { isBuiltin } from 'node:module'
import { debugFor } from '../../base/debug.js'
import type { Load, Loader, ModuleSource } from '../../protocol/code/code.js'
import { importFrom } from '../../protocol/code/import-from.js'
import { codeOf, messageOf } from '../../protocol/errors.js'
import { Refusal } from '../../protocol/values/refusal.js'
import type { Graph } from './graph.js'
import { lookUp } from './inspect/internals.js'
import { moduleOfFile, moduleOfSpecifier } from './modules/package-index.js'
import type { ModuleLoad } from './source/analysis.js'
import type { Script } from './source/scripts.js'

const debug = debugFor('client')

/** A module that is waiting for this very job, through a top-level await, would never finish loading. */
const IMPORT_MS = 10_000

/** Where a worker finds this module by itself: among Node's, or in a package that is sent to it. */
export function sourceOfSpecifier(
  graph: Graph,
  specifier: string,
  fromFile: string,
  loader: Loader
): ModuleSource | undefined {
  if (isBuiltin(specifier)) return { type: 'builtin', id: specifier.replace(/^node:/, ''), loader }
  if (specifier === 'burla-node') return { type: 'burla' }
  const module = moduleOfSpecifier(specifier, fromFile, loader)
  return module && graph.sourceOf(module)
}

function failure(trail: string, error: unknown): Load {
  debug('%s fails here, so it will fail on the worker too: %s', trail, error)
  return { error: messageOf(error), code: codeOf(error) }
}

function importByValue(graph: Graph, start: () => Promise<unknown>, trail: string): Load {
  const load = { value: graph.reserveValue() }
  let timer: NodeJS.Timeout | undefined
  const stuck = new Promise<'stuck'>(resolve => (timer = setTimeout(resolve, IMPORT_MS, 'stuck')))
  const settled = start().then(
    namespace => ({ namespace }),
    (error: unknown) => ({ error })
  )
  graph.after(
    Promise.race([settled, stuck]).finally(() => clearTimeout(timer)),
    trail,
    outcome => {
      if (outcome === 'stuck')
        throw new Refusal(
          'a module that does not finish loading',
          'If it is waiting for this job, move what the function needs to another module.'
        )
      if ('error' in outcome) Object.assign(load, failure(trail, outcome.error))
      else graph.addValue(trail, () => outcome.namespace, load.value)
    }
  )
  return load
}

/** The user's own modules are loaded here, if they are not yet, and travel by value. */
export function readLoad(graph: Graph, { specifier, callee }: ModuleLoad, script: Script, scopes: object[]): Load {
  const loader: Loader = callee?.includes('require') ? 'require' : 'import'
  if (specifier === undefined) {
    throw new Refusal(
      `a function that calls ${loader}() with a name that is only known when it runs`,
      'Write each name out in full, or load the module outside the function.'
    )
  }
  const variable = callee === undefined ? undefined : lookUp(scopes, callee)
  const custom = (variable?.found ? variable.value : callee && Reflect.get(globalThis, callee)) as
    NodeJS.Require | undefined
  if (callee !== undefined && typeof custom !== 'function') return { error: `${callee} is not defined` }
  const source = sourceOfSpecifier(graph, specifier, script.file, loader)
  if (source) return { source }
  const trail = `${loader}('${specifier}')`
  if (loader === 'import') {
    return importByValue(
      graph,
      () => (custom ? (custom(specifier) as Promise<unknown>) : importFrom(script.file, specifier)),
      trail
    )
  }
  try {
    const module = typeof custom!.resolve === 'function' ? moduleOfFile(custom!.resolve(specifier), loader) : undefined
    if (module) return { source: graph.sourceOf(module) }
    const exports: unknown = custom!(specifier)
    return { value: graph.addValue(trail, () => exports) }
  } catch (error) {
    // The function may well catch this, as with an optional dependency.
    return failure(trail, error)
  }
}
