// How installed packages lean on each other.
import { readFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { join } from 'node:path'
import { getOrAdd } from '../../../base/collections.js'
import { debugFor } from '../../../base/debug.js'
import { findPackage, packageDirOf } from '../../../machine/package-dirs.js'

const debug = debugFor('client')

const direct = new Map<string, string[]>()
const all = new Map<string, Set<string>>()

interface Description {
  version: string
  dependencies: string[]
}

const descriptions = new Map<string, Description>()

function readDescription(dir: string): Description {
  try {
    const text = readFileSync(join(dir, 'package.json'), 'utf8').replace(/^\uFEFF/, '')
    const json = JSON.parse(text) as Record<string, object | undefined> & { version?: string }
    const all = { ...json.dependencies, ...json.optionalDependencies, ...json.peerDependencies }
    return { version: json.version ?? '', dependencies: Object.keys(all) }
  } catch (error) {
    debug('cannot read the package.json in %s: %s', dir, error)
    return { version: '', dependencies: [] }
  }
}

export const descriptionOf = (dir: string): Description => getOrAdd(descriptions, dir, () => readDescription(dir))

/** The folders of those that are installed. */
export function directDependencies(dir: string): string[] {
  return getOrAdd(direct, dir, () => descriptionOf(dir).dependencies.flatMap(name => findPackage(name, dir) ?? []))
}

/** The package itself, and all that it depends on. */
export function familyOf(dir: string): Set<string> {
  return getOrAdd(all, dir, () => {
    const family = new Set([dir])
    for (const member of family) for (const next of directDependencies(member)) family.add(next)
    return family
  })
}

/** What compiled code does cannot be held back by a worker's guard. */
export function hasLoadedAddon(dir: string): boolean {
  const addons = Object.keys(createRequire(process.execPath).cache).filter(file => file.endsWith('.node'))
  return addons.some(file => familyOf(dir).has(packageDirOf(file) ?? ''))
}
