// Loads a file of the user's, for `map` and `deploy`.
import { createRequire, register } from 'node:module'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import { debugFor } from '../base/debug.js'
import { importFrom } from '../protocol/code/import-from.js'

const debug = debugFor('cli')

function resolveFrom(file: string, specifier: string): string | undefined {
  try {
    return createRequire(file).resolve(specifier)
  } catch (error) {
    debug('cannot resolve %s from %s: %s', specifier, file, error)
    return undefined
  }
}

/** The copy of the library that the file would import, if it has one, since only that copy knows its handles. */
export function libraryFor<Library>(file?: string): Library {
  const own = join(import.meta.dirname, 'index.js')
  return createRequire(own)((file && resolveFrom(file, 'burla-node')) ?? own) as Library
}

/** What it exports, by name. */
export async function importUserModule(file: string): Promise<Record<string, unknown>> {
  if (/\.[cm]?tsx?$/.test(file)) {
    const tsx = resolveFrom(file, 'tsx')
    if (tsx) await importFrom(file, pathToFileURL(tsx).href)
    else register(pathToFileURL(join(import.meta.dirname, 'typescript-hook.mjs')))
  }
  const namespace = (await importFrom(file, pathToFileURL(file).href)) as Record<string, unknown>
  // Of a CommonJS file, `default` is all that it exports.
  const isWrapper = typeof namespace.default === 'object' && !(namespace.default && 'deploy' in namespace.default)
  const all = { ...namespace, ...(isWrapper && { default: undefined, ...(namespace.default as object) }) }
  return Object.fromEntries(
    Object.entries(all).filter(([name, value]) => name !== 'module.exports' && value !== undefined)
  )
}
