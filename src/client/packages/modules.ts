// The files of packages, as modules of this process.
import { readFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { fileURLToPath } from 'node:url'
import { getOrAdd } from '../../base/collections.js'
import { installedName, packageDirOf } from '../../machine/package-dirs.js'
import type { Internals } from '../capture/inspect/internals.js'
import { parsedScripts } from '../capture/inspect/session.js'
import { namespaceOf } from '../capture/modules/exported.js'
import { scriptOf } from '../capture/origins.js'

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

/** Where a function was written: in a package, in Node, or by the user. */
export type Home = PackageFile | 'node' | 'user'

const homes = new WeakMap<object, Home>()

export function homeOf(fn: object, internals?: Internals): Home {
  return getOrAdd(homes, fn, () => {
    const script = scriptOf(fn, internals)
    return script ? (packageFile(script.file, script.parsed.isModule === true) ?? 'user') : 'node'
  })
}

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

/** Loads it if need be. Throws for an ES module that awaits at its top level. */
export function exportsOf({ file, isModule }: PackageFile): unknown {
  return isModule ? namespaceOf(file) : load(file)
}

const texts = new Map<string, string>()

/** False for source that a loader has compiled. */
export function isInFile(source: string, file: string): boolean {
  return getOrAdd(texts, file, () => readFileSync(file, 'utf8')).includes(source)
}
