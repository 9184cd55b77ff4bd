// Which installed packages a name may lead to.
import { realpathSync } from 'node:fs'
import { dirname } from 'node:path'
import { debugFor } from '../../base/debug.js'
import { findPackage, installedName, packageDirOf } from '../../machine/package-dirs.js'
import { descriptionOf, directDependencies } from '../capture/modules/package-links.js'

const debug = debugFor('client')

const PACKAGE_NAME = /^(@[\w~-][\w.~-]*\/)?[\w~-][\w.~-]*$/

export interface PackageId {
  package: string
  version: string
}

export const idOfPackage = (dir: string): PackageId => ({
  package: installedName(dir),
  version: descriptionOf(dir).version
})

export const dependsOn = (dir: string, other: string): boolean =>
  descriptionOf(dir).dependencies.includes(installedName(other))

export function realDir(dir: string): string {
  try {
    return realpathSync(dir)
  } catch (error) {
    // A build for another platform is not laid out.
    debug('cannot resolve the package folder %s: %s', dir, error)
    return dir
  }
}

/** Breadth first, and only as far as it is read. */
function* withDependencies(roots: string[]): Generator<string> {
  const dirs = new Set(roots.map(realDir))
  for (const dir of dirs) {
    yield dir
    for (const found of directDependencies(dir)) dirs.add(found)
  }
}

function hasId(dir: string | undefined, id: PackageId): dir is string {
  if (dir === undefined || packageDirOf(dir) !== dir) return false
  return installedName(dir) === id.package && descriptionOf(dir).version === id.version
}

/** The folder of that package among these and what they depend on. */
export function findAmong(roots: string[], id: PackageId): string | undefined {
  for (const dir of withDependencies(roots)) if (hasId(dir, id)) return dir
  return undefined
}

/** The folder of that package if this script could import it, or has it as a dependency of its project's packages. */
export function findInstalled(id: PackageId): string | undefined {
  if (!PACKAGE_NAME.test(id.package)) return undefined
  const script = process.argv[1]
  const folders = [...(script ? [dirname(realDir(script))] : []), realDir('.')]
  const direct = folders.map(folder => findPackage(id.package, folder)).find(dir => hasId(dir, id))
  return direct ?? findAmong(folders, id)
}
