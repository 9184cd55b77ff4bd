import { readFileSync } from 'node:fs'
import { basename, join } from 'node:path'
import * as v from 'valibot'
import { getOrAdd } from '../../base/collections.js'
import { debugFor } from '../../base/debug.js'
import type { Cache } from '../../machine/home/cache.js'
import { findPackage, installedName, packageDirOf } from '../../machine/package-dirs.js'
import { thisPlatform } from '../../protocol/code/platform.js'
import { codeOf, messageOf, SerializationError } from '../../protocol/errors.js'
import { Manifest, type Package } from '../../protocol/messages/lease.js'
import { type Packed, packFolder } from './pack.js'

const debug = debugFor('owner')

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
  /** What code imports it as, which for an alias is not the name in `json`. */
  name: string
  json: PackageJson
  /** The first package that was seen to depend on it can do without it. */
  optional: boolean
  /** Places in the list of all that were found. */
  dependencies: number[]
}

function readPackageJson(dir: string): PackageJson {
  try {
    return JSON.parse(readFileSync(join(dir, 'package.json'), 'utf8').replace(/^\uFEFF/, '')) as PackageJson
  } catch (error) {
    // Node loads a folder without one too.
    if (codeOf(error) !== 'ENOENT') debug('cannot read the package.json in %s: %s', dir, error)
    return {}
  }
}

/** The given packages, in the same order, and then all that they depend on as installed here. */
function walk(roots: string[], loadedBy: Map<string, string[]>): Found[] {
  const found: Found[] = []
  const indexes = new Map<string, number>()
  const indexOf = (dir: string, name: string, optional: boolean): number =>
    getOrAdd(indexes, dir, () => {
      found.push({ dir, name, optional, json: readPackageJson(dir), dependencies: [] })
      return found.length - 1
    })
  for (const dir of roots) indexOf(dir, installedName(dir), false)
  for (const one of found) {
    const { dependencies, optionalDependencies = {}, peerDependencies } = one.json
    for (const name of Object.keys({ ...dependencies, ...optionalDependencies, ...peerDependencies }).sort()) {
      const dir = name.startsWith('@types/') ? undefined : findPackage(name, one.dir)
      if (dir) one.dependencies.push(indexOf(dir, name, name in optionalDependencies))
    }
  }
  // What is loaded but not declared goes last, so that the rest keep their places whatever the script has loaded so far.
  const undeclared = found
    .flatMap(one => loadedBy.get(one.dir) ?? [])
    .filter(dir => !indexes.has(dir) && packageDirOf(dir) === dir)
  return undeclared.length === 0 ? found : walk([...roots, ...new Set(undeclared.sort())], loadedBy)
}

function needsOf(addon: Packed['addon'], isVariant: boolean): Package['needs'] {
  if (addon === 'abi') return 'abi'
  return addon === 'napi' || isVariant ? 'platform' : 'nothing'
}

async function describe({ dir, name, json, optional, dependencies }: Found, cache: Cache): Promise<Package> {
  const { archive, addon } = await packFolder(dir, cache).catch((error: unknown) => {
    const isOfFileSystem = (error as { syscall?: string }).syscall !== undefined
    if (!isOfFileSystem) throw error
    throw new SerializationError(`The package ${name} cannot be read from ${dir}: ${messageOf(error)}`)
  })
  const forOnePlatform = json.os !== undefined || json.cpu !== undefined
  const variant = forOnePlatform && optional
  const given = json.version ?? ''
  return {
    name,
    published: json.name ?? basename(dir),
    version: /^\d[\w.+-]*$/.test(given) ? given : '0.0.0',
    archive,
    needs: needsOf(addon, variant),
    variant,
    dependencies
  }
}

function checkedManifest(packages: Package[]): Manifest {
  const result = v.safeParse(Manifest, { platform: thisPlatform(), packages }, { abortEarly: true })
  if (result.success) return result.output
  // The path of a fault in one package starts with `packages` and its place there.
  const place = result.issues[0].path?.[1]?.key
  const culprit = typeof place === 'number' ? packages[place] : undefined
  throw new SerializationError(
    culprit
      ? `The package ${culprit.name} has a name that npm does not allow.`
      : `The function needs ${packages.length} packages, which is too many.`
  )
}

/** By their roots. Installed packages do not change under a running script, so their folders are read once. */
const manifests = new Map<string, Manifest>()

/** Lists the packages that a function needs, and makes sure that the cache has an archive of each. */
export async function buildManifest(roots: string[], loadedBy: Map<string, string[]>, cache: Cache): Promise<Manifest> {
  const key = roots.join('\0')
  const known = manifests.get(key)
  if (known?.packages.every(one => cache.touch(one.archive.hash))) return known
  const packages: Package[] = []
  for (const one of walk(roots, loadedBy)) packages.push(await describe(one, cache))
  cache.trim()
  const manifest = checkedManifest(packages)
  manifests.set(key, manifest)
  return manifest
}
