import { readFileSync } from 'node:fs'
import { basename, join } from 'node:path'
import type { Cache } from '../../machine/home/cache.js'
import { findPackage, installedName, packageDirOf } from '../../machine/package-dirs.js'
import { thisPlatform } from '../../protocol/code/platform.js'
import { messageOf, SerializationError } from '../../protocol/errors.js'
import { validate } from '../../protocol/messages/fields.js'
import { Manifest, type Package } from '../../protocol/messages/lease.js'
import { packFolder } from './pack.js'

interface PackageJson {
  name?: string
  version?: string
  os?: unknown
  cpu?: unknown
  dependencies?: object
  optionalDependencies?: object
  peerDependencies?: object
}

interface Found {
  dir: string
  name: string
  json: PackageJson
  optional: boolean
  dependencies: number[]
}

function readPackageJson(dir: string): PackageJson {
  try {
    return JSON.parse(readFileSync(join(dir, 'package.json'), 'utf8').replace(/^\uFEFF/, '')) as PackageJson
  } catch {
    // Node loads a folder without one too.
    return {}
  }
}

/** The given packages, in the same order, and then all that they depend on as installed here. */
function walk(roots: string[], loadedBy: Map<string, string[]>): Found[] {
  const found: Found[] = []
  const indexes = new Map<string, number>()
  const indexOf = (dir: string, name: string, optional: boolean): number => {
    if (!indexes.has(dir))
      indexes.set(dir, found.push({ dir, name, optional, json: readPackageJson(dir), dependencies: [] }) - 1)
    return indexes.get(dir)!
  }
  for (const dir of roots) indexOf(dir, installedName(dir), false)
  for (const one of found) {
    const { dependencies, optionalDependencies = {}, peerDependencies } = one.json
    for (const name of Object.keys({ ...dependencies, ...optionalDependencies, ...peerDependencies }).sort()) {
      const dir = name.startsWith('@types/') ? undefined : findPackage(name, one.dir)
      if (dir) one.dependencies.push(indexOf(dir, name, name in optionalDependencies))
    }
  }
  // What is loaded but not declared goes last, so that the rest keep their places whatever this run has loaded.
  const undeclared = found
    .flatMap(one => loadedBy.get(one.dir) ?? [])
    .filter(dir => !indexes.has(dir) && packageDirOf(dir) === dir)
  return undeclared.length === 0 ? found : walk([...roots, ...new Set(undeclared.sort())], loadedBy)
}

async function describe({ dir, name, json, optional, dependencies }: Found, cache: Cache): Promise<Package> {
  const { archive, addon } = await packFolder(dir, cache).catch((error: unknown) => {
    throw (error as { syscall?: string }).syscall
      ? new SerializationError(`The package ${name} cannot be read from ${dir}: ${messageOf(error)}`)
      : error
  })
  const forOnePlatform = json.os !== undefined || json.cpu !== undefined
  const needs = addon === 'abi' ? 'abi' : addon === 'napi' || (forOnePlatform && optional) ? 'platform' : 'nothing'
  const version = /^\d[\w.+-]*$/.test(json.version ?? '') ? json.version! : '0.0.0'
  return {
    name,
    published: json.name ?? basename(dir),
    version,
    archive,
    needs,
    variant: forOnePlatform && optional,
    dependencies
  }
}

/** Installed packages do not change under a running script, so their folders are read once. */
const manifests = new Map<string, Manifest>()

/** Lists the packages that a function needs, and makes sure that the cache has an archive of each. */
export async function buildManifest(roots: string[], loadedBy: Map<string, string[]>, cache: Cache): Promise<Manifest> {
  const key = roots.join('\0')
  const known = manifests.get(key)
  if (known?.packages.every(one => cache.touch(one.archive.hash))) return known
  const packages: Package[] = []
  for (const one of walk(roots, loadedBy)) packages.push(await describe(one, cache))
  cache.trim()
  try {
    manifests.set(key, validate(Manifest, { platform: thisPlatform(), packages }))
  } catch (error) {
    const culprit = packages[Number(/packages\.(\d+)/.exec(messageOf(error))?.[1])]
    throw new SerializationError(
      culprit
        ? `The package ${culprit.name} has a name that npm does not allow.`
        : `The function needs ${packages.length} packages, which is too many.`
    )
  }
  return manifests.get(key)!
}
