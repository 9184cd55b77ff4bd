// The files of packages, as modules of this process.
import { readFileSync } from 'node:fs'
import { createRequire, Module } from 'node:module'
import { fileURLToPath } from 'node:url'
import { getOrAdd } from '../../base/collections.js'
import { installedName, packageDirOf } from '../../machine/package-dirs.js'
import { type Internals, internalsOf } from '../capture/inspect/internals.js'
import { parsedScripts } from '../capture/inspect/session.js'
import { type Script, scriptById } from '../capture/source/scripts.js'

const load = createRequire(process.execPath)

export interface PackageFile {
  dir: string
  file: string
  /** Whether it is an ES module. */
  isModule: boolean
}

function packageFile(file: string, isModule: boolean): PackageFile | undefined {
  const dir = packageDirOf(file)
  return dir === undefined || installedName(dir) === 'burla-node' ? undefined : { dir, file, isModule }
}

export function scriptOf({ location }: Internals): Script | undefined {
  return location && scriptById(location.scriptId)
}

/** Where a function was written: in a package, in Node, or by the user. */
export type Home = PackageFile | 'node' | 'user'

const homes = new WeakMap<object, Home>()

export function homeOf(fn: object, internals?: Internals): Home {
  return getOrAdd(homes, fn, () => {
    const script = scriptOf(internals ?? internalsOf(fn))
    return script ? (packageFile(script.file, script.parsed.isModule === true) ?? 'user') : 'node'
  })
}

/** By `new Function`, as packages do that make a class for each shape of data. */
export const isGenerated = (fn: object): boolean => scriptOf(internalsOf(fn))?.parsed.url === ''

/** In the order of loading, as of the last time that the debugger was on. */
export function loadedFiles(): PackageFile[] {
  const modules = [...parsedScripts.values()]
    .filter(({ url, isModule }) => isModule && /^file:[^?#]*$/.test(url))
    .sort((a, b) => Number(a.scriptId) - Number(b.scriptId))
    .flatMap(({ url }) => packageFile(fileURLToPath(url), true) ?? [])
  const moduleFiles = new Set(modules.map(({ file }) => file))
  const others = Object.keys(load.cache).filter(file => !moduleFiles.has(file) && /\.[cm]?js$/.test(file))
  return [...modules, ...others.flatMap(file => packageFile(file, false) ?? [])]
}

const namespaces = new Map<string, unknown>()

/** `require` would do, but a loader such as tsx answers it with a second copy of the module. */
function namespaceOf(file: string): unknown {
  const module = new Module(file) as Module & { _compile(source: string, file: string, format: string): void }
  module._compile(readFileSync(file, 'utf8'), file, 'module')
  return module.exports
}

/** Loads it if need be. Throws for an ES module that awaits at its top level. */
export function exportsOf({ file, isModule }: PackageFile): unknown {
  return isModule ? getOrAdd(namespaces, file, () => namespaceOf(file)) : load(file)
}

const texts = new Map<string, string>()

/** False for source that a loader has compiled. */
export function isInFile(source: string, file: string): boolean {
  return getOrAdd(texts, file, () => readFileSync(file, 'utf8')).includes(source)
}
