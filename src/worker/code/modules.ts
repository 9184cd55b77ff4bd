import { createRequire } from 'node:module'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import type { ModuleSource, PathStep } from '../../protocol/code/code.js'
import { importFrom } from '../../protocol/code/import-from.js'
import { LIBRARY } from '../library.js'
import type { Footprint } from './footprint.js'

/** The modules that earlier jobs have loaded, whose packages were the same. */
const loaded = new Set<string>()

/** Loads Node's modules, and those of the packages that the daemon has laid out for this job. */
export class Modules {
  constructor(
    private readonly packageDirs: string[],
    private readonly footprint: Footprint
  ) {}

  require(source: ModuleSource): unknown {
    if (source.type === 'global') return globalThis
    if (source.type === 'burla') return LIBRARY
    if (source.type === 'builtin') return createRequire(process.execPath)(`node:${source.id}`)
    return createRequire(this.#referrer(source.index))(this.#target(source))
  }

  async import(source: ModuleSource): Promise<unknown> {
    if (source.type === 'builtin') return import(`node:${source.id}`)
    if (source.type !== 'package') return this.require(source)
    return importFrom(
      this.#referrer(source.index),
      source.specifier.startsWith('./') ? pathToFileURL(this.#target(source)).href : source.specifier
    )
  }

  /** Wrapped, since awaiting a module that exports `then` would call it. */
  load(source: ModuleSource): Promise<{ exports: unknown }> {
    const key = JSON.stringify(source)
    if (source.type !== 'package' || loaded.has(key)) return this.#load(source)
    loaded.add(key)
    return this.footprint.excuse(() => this.#load(source))
  }

  async #load(source: ModuleSource): Promise<{ exports: unknown }> {
    return {
      exports: 'loader' in source && source.loader === 'import' ? await this.import(source) : this.require(source)
    }
  }

  #referrer(index: number): string {
    const dir = this.packageDirs[index]!
    return join(dir.slice(0, dir.lastIndexOf('node_modules')), 'function.js')
  }

  #target({ index, specifier }: Extract<ModuleSource, { type: 'package' }>): string {
    return specifier.startsWith('./') ? join(this.packageDirs[index]!, specifier) : specifier
  }
}

export function find(exports: unknown, path: PathStep[]): unknown {
  return path.reduce<unknown>(
    (holder, step) => Reflect.get(Object(holder) as object, typeof step === 'string' ? step : Symbol.for(step[0])),
    exports
  )
}

export function follow(exports: unknown, path: PathStep[], source: ModuleSource): unknown {
  const found = find(exports, path)
  if (found !== undefined) return found
  const origin =
    source.type === 'package'
      ? `the package ${source.specifier}`
      : source.type === 'builtin'
        ? `node:${source.id}`
        : 'the globals'
  throw new Error(`${path.join('.')} is missing from ${origin} on Node ${process.version}`)
}
