import { builtinModules, createRequire } from 'node:module'
import { promisify } from 'node:util'
import globals from 'globals'
import { debugFor } from '../../../base/debug.js'
import type { ExportRef, ModuleSource, PathStep } from '../../../protocol/code/code.js'

const debug = debugFor('client')

const load = createRequire(process.execPath)

/** Every worker has its own of these. */
export const STANDARD_GLOBALS = new Set([...Object.keys(globals.builtin), ...Object.keys(globals.nodeBuiltin)])

/** Other getters load large modules or print deprecation warnings, so they are read only to find one function. */
const CHEAP_GETTERS = new Set(['process', 'Buffer', 'performance', 'promises'])

export function isReference(value: unknown): value is object {
  return typeof value === 'function' || (typeof value === 'object' && value !== null)
}

/** The members of a module, class or prototype that could be referred to by path. */
export function membersOf(holder: object, readGetter: (key: string) => boolean): [PathStep, object][] {
  const members: [PathStep, object][] = []
  for (const key of [...Object.getOwnPropertyNames(holder), promisify.custom]) {
    try {
      const descriptor = Object.getOwnPropertyDescriptor(holder, key)
      const value: unknown =
        descriptor?.get && typeof key === 'string' && readGetter(key) ? Reflect.get(holder, key) : descriptor?.value
      if (isReference(value)) members.push([typeof key === 'string' ? key : [Symbol.keyFor(key)!], value])
    } catch (error) {
      // A getter that throws leads nowhere.
      debug('cannot read the member %s of a module: %s', key, error)
    }
  }
  return members
}

/** Finds Node's and JavaScript's own functions and objects by identity. */
class BuiltinIndex {
  readonly #refs = new Map<object, ExportRef>()
  readonly #holders: [object, ExportRef][] = []
  readonly #modules = new Set<string>()
  #loadedCount = 0

  /** Takes in the modules that have been loaded since the last call. */
  refresh(): void {
    const loaded = (process as unknown as { moduleLoadList: string[] }).moduleLoadList
    if (this.#loadedCount === 0) this.#add(globalThis, { type: 'global' }, [], key => STANDARD_GLOBALS.has(key))
    for (const id of loaded.slice(this.#loadedCount).map(entry => entry.replace('NativeModule ', ''))) {
      if (this.#modules.has(id) || !(builtinModules.includes(id) || id === 'sqlite') || id.startsWith('_')) continue
      this.#modules.add(id)
      this.#add(load(`node:${id}`) as object, { type: 'builtin', id, loader: 'require' }, [])
    }
    this.#loadedCount = loaded.length
  }

  find(value: object): ExportRef | undefined {
    return this.#refs.get(value)
  }

  /** For one of Node's objects that sits behind a getter, such as `TextDecoder` or `util.parseArgs`. */
  findBehindGetter(value: object, name: string): ExportRef | undefined {
    for (const [holder, ref] of this.#holders) {
      if (!membersOf(holder, key => key === name).some(([, member]) => member === value)) continue
      this.#add(value, ref.source, [...ref.path, name])
      return this.find(value)
    }
    return undefined
  }

  /** Breadth first, so that each value gets its shortest path. */
  #add(root: object, source: ModuleSource, rootPath: PathStep[], include: (key: string) => boolean = () => true): void {
    const toVisit: [object, PathStep[]][] = [[root, rootPath]]
    for (const [value, path] of toVisit) {
      if (this.#refs.has(value) && path.length > 0) continue
      const ref: ExportRef = { kind: 'export', source, path }
      this.#refs.set(value, ref)
      if (path.length <= 1) this.#holders.push([value, ref])
      if (path.length > 3 || value === process.env) continue
      for (const [step, member] of membersOf(value, key => CHEAP_GETTERS.has(key))) {
        const isPublic =
          typeof step !== 'string' ||
          (!step.startsWith('_') && step !== 'mainModule' && (path.length > 0 || include(step)))
        // Lists and nested objects, such as `process.argv`, are this process's data.
        const isApi =
          typeof member === 'function' ||
          step === 'prototype' ||
          step === 'env' ||
          (path.length === 0 && !Array.isArray(member))
        if (isPublic && isApi) toVisit.push([member, [...path, step]])
      }
    }
  }
}

export const builtins = new BuiltinIndex()
