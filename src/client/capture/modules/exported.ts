// Tells at once whether a package exports a function, which for an ES module the index learns only by waiting.
import { readFileSync } from 'node:fs'
import { Module } from 'node:module'
import { getOrAdd } from '../../../base/collections.js'
import { debugFor } from '../../../base/debug.js'
import { scriptOf } from '../origins.js'
import { builtins } from './builtins.js'
import { moduleOfFile, PackageIndex, packageIndex } from './package-index.js'

const debug = debugFor('client')

/** Apart from the other index, since what that holds decides the bytes of a function, and so its checkpoint's keys. */
const ofModules = new PackageIndex()
const namespaces = new Map<string, object>()
const filesRead = new Set<string>()

/** `require` would do, but a loader such as tsx answers it with a second copy of the module. */
export function namespaceOf(file: string): object {
  return getOrAdd(namespaces, file, () => {
    const module = new Module(file) as Module & { _compile(source: string, file: string, format: string): void }
    module._compile(readFileSync(file, 'utf8'), file, 'module')
    return module.exports as object
  })
}

function readModuleOf(fn: object): void {
  const script = scriptOf(fn)
  const module = script?.parsed.isModule && !filesRead.has(script.file) && moduleOfFile(script.file, 'import')
  if (!module) return
  filesRead.add(script.file)
  try {
    ofModules.add(namespaceOf(script.file), { ...module, path: [] })
  } catch (error) {
    debug('cannot list the exports of %s without waiting: %s', script.file, error)
  }
}

export function isExported(value: object): boolean {
  if (builtins.find(value) ?? packageIndex.find(value)) return true
  if (typeof value === 'function') readModuleOf(value)
  return ofModules.find(value) !== undefined
}
