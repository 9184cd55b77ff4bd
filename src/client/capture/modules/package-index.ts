import { createRequire } from 'node:module'
import { dirname, relative, sep } from 'node:path'
import { types } from 'node:util'
import { debugFor } from '../../../base/debug.js'
import { findPackage, installedName, packageDirOf, packageNameOf } from '../../../machine/package-dirs.js'
import type { Loader, PathStep } from '../../../protocol/code/code.js'
import { isReference, membersOf } from './builtins.js'

const debug = debugFor('client')

/** A module of an installed package. */
export interface PackageModule {
  dir: string
  /** As in `ModuleSource`. */
  specifier: string
  loader: Loader
}

export interface PackageExport extends PackageModule {
  path: PathStep[]
}

const requireCache = createRequire(process.execPath).cache

export function moduleOfFile(file: string, loader: Loader): PackageModule | undefined {
  const dir = packageDirOf(file)
  return dir === undefined ? undefined : { dir, specifier: `./${relative(dir, file).replaceAll(sep, '/')}`, loader }
}

/** Undefined unless the specifier names a package that is really in node_modules. */
export function moduleOfSpecifier(specifier: string, fromFile: string, loader: Loader): PackageModule | undefined {
  const name = packageNameOf(specifier)
  const dir = name && findPackage(name, dirname(fromFile))
  return dir && packageDirOf(dir) === dir
    ? { dir, specifier: installedName(dir) + specifier.slice(name.length), loader }
    : undefined
}

/** For each package folder, the folders of the packages that it has required. */
export function packagesLoadedByPackages(): Map<string, string[]> {
  const loaded = new Map<string, Set<string>>()
  for (const [file, module] of Object.entries(requireCache)) {
    const dir = packageDirOf(file)
    if (dir === undefined) continue
    if (!loaded.has(dir)) loaded.set(dir, new Set())
    for (const child of module?.children ?? []) loaded.get(dir)!.add(packageDirOf(child.filename ?? '') ?? dir)
  }
  return new Map([...loaded].map(([dir, others]) => [dir, [...others]]))
}

/** What lies this deep among a package's exports, such as `models.Cat`, may have been put there by a call. */
export function isRegistered(path: PathStep[] = []): boolean {
  return path.filter(step => step !== 'default' && step !== 'prototype').length > 1
}

/** Finds what loaded packages export, by identity. */
export class PackageIndex {
  readonly #exports = new WeakMap<object, PackageExport>()
  readonly #userExports = new WeakSet<object>()
  readonly #indexed = new WeakSet<object>()
  readonly #namespaces = new Map<string, Promise<void> | 'done'>()

  /** Takes in the CommonJS modules that have been loaded since the last call. Entry points come first, and win. */
  refresh(): void {
    for (const [file, module] of Object.entries(requireCache)) {
      if (!module || this.#indexed.has(module) || !isReference(module.exports)) continue
      const found = moduleOfFile(file, 'require')
      if (module.loaded) this.#indexed.add(module)
      if (!found) this.#userExports.add(module.exports)
      else if (installedName(found.dir) !== 'burla-node') this.add(module.exports, { ...found, path: [] })
    }
  }

  find(value: object): PackageExport | undefined {
    return this.#exports.get(value)
  }

  isUserExports(value: object): boolean {
    return this.#userExports.has(value)
  }

  /** An ES module's exports can only be had asynchronously. Returns undefined once they are in the index. */
  includeNamespace(url: string, module: PackageModule): Promise<void> | undefined {
    if (!this.#namespaces.has(url)) {
      const indexing = (import(url) as Promise<object>).then(
        namespace => this.add(namespace, { ...module, path: [] }),
        debug.swallow('cannot import %s to list its exports', url)
      )
      this.#namespaces.set(
        url,
        indexing.then(() => void this.#namespaces.set(url, 'done'))
      )
    }
    const state = this.#namespaces.get(url)
    return state === 'done' ? undefined : state
  }

  add(root: object, origin: PackageExport): void {
    const toVisit: [object, PathStep[]][] = [[root, []]]
    for (const [value, path] of toVisit) {
      if (this.#exports.has(value) || types.isProxy(value)) continue
      this.#exports.set(value, { ...origin, path: [...origin.path, ...path] })
      if (path.length > 2 || Array.isArray(value) || ArrayBuffer.isView(value)) continue
      // Compiled ES modules export through getters, which do no more than read a variable.
      const compiled = Object.hasOwn(value, '__esModule')
      for (const [step, member] of membersOf(value, () => compiled)) {
        if (typeof member === 'function' || step === 'prototype' || path.length === 0)
          toVisit.push([member, [...path, step]])
      }
    }
  }
}

export const packageIndex = new PackageIndex()
