// The user's own modules among the scripts that the process has compiled, and which of them loads which.
import { isBuiltin } from 'node:module'
import { dirname, resolve, sep } from 'node:path'
import { getOrAdd } from '../../../base/collections.js'
import { pathOfUrl } from '../../../base/paths.js'
import { findPackage, packageDirOf, packageNameOf } from '../../../machine/package-dirs.js'
import type { Script } from '../source/scripts.js'

/** Finding these in the text spares parsing modules that have nothing to do with packages. */
const SPECIFIER = /(?:\bfrom|\bimport|require\d*|_import__)\s*\(?\s*(['"`])([^'"`\n]+)\1/g

const specifiers = new WeakMap<Script, string[]>()

function specifiersIn(script: Script): string[] {
  return getOrAdd(specifiers, script, () => [
    ...new Set([...script.source.matchAll(SPECIFIER)].map(match => match[2]!))
  ])
}

/** A compiler's `./a.js` may be `a.ts`, and `./a` may be `a/index.js`. */
const stemOf = (file: string): string => file.replace(/\.[cm]?[jt]sx?$/, '').replace(/[\\/]index$/, '')

/** Vitest has already resolved a package's name to a path. */
export const bareSpecifier = (specifier: string): string => specifier.split('/node_modules/').at(-1)!

export class UserModules {
  readonly #byStem = new Map<string, Script[]>()
  readonly #imports = new Map<Script, Script[]>()

  constructor(readonly scripts: Script[]) {
    for (const script of scripts) getOrAdd(this.#byStem, stemOf(script.file), () => []).push(script)
  }

  /** The path of what is no package, whether or not it has been loaded. */
  pathOf(specifier: string, from: Script): string | undefined {
    if (specifier.startsWith('file:')) return pathOfUrl(specifier)
    return /^[./]/.test(specifier) ? resolve(dirname(from.file), specifier) : undefined
  }

  resolve(specifier: string, from: Script): Script | undefined {
    const path = this.pathOf(specifier, from)
    if (path === undefined) return this.#linkedPackage(specifier, from)
    // Vitest names a module from the project's root.
    const candidates = [path, resolve(`.${specifier}`)].flatMap(one => this.#byStem.get(stemOf(one)) ?? [])
    return candidates.find(({ file }) => file === path) ?? candidates[0]
  }

  /** Those from which a package can be reached, and that no other loads by name, in the order of their loading. */
  roots(): Script[] {
    const imported = new Set(this.scripts.flatMap(script => this.#importsOf(script)))
    const reached = new Set(this.scripts.filter(script => !imported.has(script)))
    const roots = [...reached]
    for (const script of reached) for (const next of this.#importsOf(script)) reached.add(next)
    // In a circle, each is loaded by another.
    return [...roots, ...this.scripts.filter(script => !reached.has(script))].filter(script =>
      this.#reachesPackage(script)
    )
  }

  #reachesPackage(root: Script): boolean {
    const reached = new Set([root])
    for (const script of reached) {
      const isPackage = (specifier: string): boolean =>
        !isBuiltin(specifier) && specifier !== 'burla-node' && packageNameOf(bareSpecifier(specifier)) !== undefined
      if (script.isTypedIn || specifiersIn(script).some(isPackage)) return true
      for (const next of this.#importsOf(script)) reached.add(next)
    }
    return false
  }

  #importsOf(script: Script): Script[] {
    return getOrAdd(this.#imports, script, () =>
      specifiersIn(script)
        .flatMap(specifier => this.resolve(specifier, script) ?? [])
        .filter(other => other !== script)
    )
  }

  /** A workspace's package is the user's own code. Its entry point is the first of its files to be loaded. */
  #linkedPackage(specifier: string, from: Script): Script | undefined {
    const isWhole = !isBuiltin(specifier) && packageNameOf(specifier) === specifier && specifier !== 'burla-node'
    const dir = isWhole ? findPackage(specifier, dirname(from.file)) : undefined
    return dir && !packageDirOf(dir) ? this.scripts.find(({ file }) => file.startsWith(dir + sep)) : undefined
  }
}
