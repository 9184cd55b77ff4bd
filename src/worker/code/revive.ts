import { promisify } from 'node:util'
import type { DoneSetup, Rebuilt } from '../../client/capture/host.js'
import { decodeCbor } from '../../protocol/cbor.js'
import {
  type Binding,
  type Code,
  CODE_VERSIONS,
  type ExportRef,
  type FunctionRef,
  type Load,
  type ModuleSource,
  type Ref,
  type Step
} from '../../protocol/code/code.js'
import type { Recipe } from '../../protocol/code/recipes.js'
import { accessorSource, type AnyClass, type PrivateAccessor, RefTable } from '../../protocol/code/ref-table.js'
import { MAX_WIRE_DEPTH } from '../../protocol/values/cells.js'
import { ValueDecoder } from '../../protocol/values/decode.js'
import { type AnyFunction, Flag } from '../../protocol/values/kinds.js'
import { lazyHandle } from '../library.js'
import { Definer, type Evaluator, type UnitRuntime } from './define.js'
import { find, follow, type Modules } from './modules.js'
import { MendingDecoder, Placeholders } from './pending.js'
import type * as Setup from './setup.js'
import { StandingSetup } from './standing.js'

function named<T extends object>(fn: T, { name, length }: { name: string; length: number }): T {
  for (const [key, value] of [
    ['name', name],
    ['length', length]
  ] as const) {
    // A class may have a static method of that name.
    const own = Object.getOwnPropertyDescriptor(fn, key)
    if (!own || typeof own.value === typeof value) Object.defineProperty(fn, key, { value, configurable: true })
  }
  return fn
}

// eslint-disable-next-line @typescript-eslint/no-require-imports -- it must not cost other workers their quick start
const loadSetup = (): typeof Setup => require('./setup.js') as typeof Setup

export function readCode(bytes: Uint8Array): Code {
  const code = decodeCbor(bytes, 16) as Code
  const versions = Object.values(CODE_VERSIONS)
  if (!versions.includes(code.version))
    throw new Error(`the function is in format ${code.version}, and this node reads ${versions.join(' and ')}`)
  return code
}

/** Rebuilds a captured function. Functions are defined first and get their variables last, which allows any cycle. */
export class Revival extends RefTable {
  readonly rebuilt = new WeakMap<object, () => Rebuilt>()
  /** Whole sentences on what of the script's set-up does not hold here. */
  notices: string[] = []
  /** Given if the function cannot run, since something that it needs could not be made. */
  failure: Error | undefined
  setup: DoneSetup | undefined
  readonly standing = new StandingSetup({
    isExport: value => this.#refOf(value)?.kind === 'export',
    sourceOf: value => this.#sourceIfStateless(value)
  })
  readonly #placeholders = new Placeholders()
  /** Exports that are not there until a step of the set-up has added them. */
  readonly #lateExports = new Map<number, { exports: unknown; ref: ExportRef }>()
  readonly #decoder: ValueDecoder
  readonly #definer: Definer
  readonly #made = new Set<number>()
  readonly #data: unknown[] = []
  readonly #cells: { v: unknown }[]
  readonly #evaluators = new Map<number, Evaluator>()
  readonly #whenDecoded: (() => void)[] = []
  #branding = false

  constructor(
    private readonly code: Code,
    private readonly modules: Modules,
    /** Gets the names of the globals that the function brings along. */
    private readonly globals: string[]
  ) {
    super()
    this.#decoder = code.setup ? new MendingDecoder(this, this.#placeholders) : new ValueDecoder(this)
    this.#definer = new Definer(code.units)
    this.#cells = code.cells.map(() => ({ v: undefined }))
  }

  async revive(): Promise<unknown> {
    const { code } = this
    if (code.setup) loadSetup().installGuard()
    for (const source of code.setup?.first ?? []) await this.modules.load(source)
    for (const [id, ref] of code.refs.entries()) if (ref.kind === 'export') await this.#export(id, ref)
    for (const source of code.preload) await this.modules.load(source)
    for (const id of code.refs.keys()) this.valueOf(id)
    for (const chunk of code.steps) for (const step of decodeCbor(chunk, MAX_WIRE_DEPTH) as Step[]) this.#apply(step)
    this.#bind()
    if (code.setup) await this.#setUp(code.setup)
    this.standing.finish()
    this.#whenDecoded.length = 0
    for (const [id, ref] of code.refs.entries())
      if (ref.kind === 'object' && !ref.whole) this.ids.delete(this.values[id])
    return this.#data[code.entry]
  }

  get preload(): ModuleSource[] {
    return this.code.preload
  }

  /** What has been taken from modules, and how. */
  exports(): [value: object, ref: ExportRef][] {
    return this.code.refs.flatMap((ref, id) =>
      ref.kind === 'export' && Object(this.values[id]) === this.values[id] ? [[this.values[id] as object, ref]] : []
    )
  }

  override valueOf(id: number): unknown {
    if (id < 0) return this.#decoder.objectAt(-1 - id)
    if (!this.#made.has(id)) this.#keep(id, this.#make(this.code.refs[id]!, id))
    return this.values[id]
  }

  override restoreHiddenState(object: object, state: unknown[]): void {
    this.#whenever(state, current => super.restoreHiddenState(object, current))
  }

  #refOf(value: object): Ref | undefined {
    const id = this.ids.get(value)
    return id === undefined ? undefined : this.code.refs[id]
  }

  /** The frames of compiled code are translated by its own job's units, so such a function cannot stand for another job's. */
  #sourceIfStateless(fn: object): string | undefined {
    const ref = this.#refOf(fn)
    if (ref?.kind !== 'function') return undefined
    const { source, positions } = this.code.units[ref.unit]!
    const hasState = ref.bindings.length + ref.loads.length + Object.keys(fn).length > 0 || ref.home !== undefined
    return hasState || positions || source.startsWith('class') ? undefined : source
  }

  /** Now, and each time that a placeholder among the values is replaced. */
  #whenever(values: unknown[], apply: (values: unknown[]) => void): void {
    apply(values)
    if (this.code.setup) this.#placeholders.follow(values, apply)
  }

  async #export(id: number, ref: ExportRef): Promise<void> {
    const { exports } = await this.modules.load(ref.source)
    const isLate = this.code.setup !== undefined && find(exports, ref.path) === undefined
    if (isLate) this.#lateExports.set(id, { exports, ref })
    this.#keep(id, isLate ? this.#placeholders.create() : follow(exports, ref.path, ref.source))
  }

  #bind(): void {
    for (const [at, index] of this.code.cells.entries()) this.#cells[at]!.v = this.#data[index]
    for (const finish of this.#whenDecoded) finish()
  }

  async #setUp(setup: NonNullable<Code['setup']>): Promise<void> {
    const decoder = this.#decoder as MendingDecoder
    const placeholders = this.#placeholders
    decoder.findPlaceholders()
    placeholders.findIn(this.#data)
    for (const [id, value] of this.values.entries()) {
      const ref = this.code.refs[id]!
      const isShipped = ref.kind === 'function' || ref.kind === 'prototype' || ref.kind === 'object'
      if (placeholders.isOpen(value)) placeholders.follow([value], ([made]) => this.#replace(id, made))
      else if (isShipped && Object(value) === value) placeholders.findIn(value as object)
    }
    placeholders.follow(
      this.#data.filter(value => placeholders.isOpen(value)),
      () => this.#bind()
    )
    const run = new (loadSetup().SetupRun)(setup, this.modules, this.standing, {
      valueAt: index => this.#data[index],
      valueOf: id => this.values[id],
      isMissing: value => placeholders.isOpen(value),
      settle: (id, value) => this.#settle(id, value)
    })
    await run.run()
    this.notices = [...run.notices]
    this.failure = run.failure
    this.setup = run.done
    if (run.failure) return
    for (const { exports, ref } of this.#lateExports.values()) follow(exports, ref.path, ref.source)
    // The user's functions may have run during the set-up, and what they count is in their variables already.
    this.#bind()
    decoder.lockAll()
  }

  #settle(id: number, value: unknown): void {
    this.#placeholders.settle(this.values[id] as object, value)
    for (const [lateId, { exports, ref }] of this.#lateExports) {
      const found = find(exports, ref.path)
      if (found === undefined) continue
      this.#lateExports.delete(lateId)
      this.#placeholders.settle(this.values[lateId] as object, found)
    }
  }

  #replace(id: number, value: unknown): void {
    const ref = this.code.refs[id]!
    this.ids.delete(this.values[id])
    if (ref.kind === 'made' && !ref.isShared) this.values[id] = value
    else this.set(id, value)
  }

  #keep(id: number, value: unknown): void {
    this.#made.add(id)
    this.set(id, value)
  }

  #make(ref: Ref, id: number): unknown {
    const data = this.#data
    switch (ref.kind) {
      case 'function':
        return this.#function(ref, id)
      case 'bound':
        // What it is bound to may contain the bound function itself, so that is looked up at each call.
        return this.#standIn(
          () => ({ target: data[ref.target] as AnyFunction, self: data[ref.self], args: data[ref.args] as unknown[] }),
          named(function (...args: unknown[]): unknown {
            const all = [...(data[ref.args] as unknown[]), ...args]
            return new.target
              ? Reflect.construct(data[ref.target] as AnyFunction, all)
              : Reflect.apply(data[ref.target] as AnyFunction, data[ref.self], all)
          }, ref)
        )
      case 'promisified':
        return this.#standIn(
          () => ({ original: data[ref.original] }),
          function (this: unknown, ...args: unknown[]): unknown {
            return Reflect.apply(promisify(data[ref.original] as AnyFunction), this, args) as unknown
          }
        )
      case 'handle':
        return lazyHandle(() => data[ref.recipe] as Recipe)
      case 'made':
        return this.#placeholders.create()
      case 'prototype':
        return (this.valueOf(ref.of) as AnyFunction).prototype
      case 'symbol':
        return Symbol(ref.description)
      case 'weak-map':
      case 'weak-set':
        this.weakCollections.set(id, ref.kind === 'weak-map' ? new WeakMap() : new WeakSet())
        return this.weakCollections.get(id)
      case 'object':
        return this.#object(ref.members)
      default:
        throw new Error(`unknown kind of ref: ${ref.kind}`)
    }
  }

  #standIn(describe: () => Rebuilt, fn: object): object {
    this.rebuilt.set(fn, describe)
    return fn
  }

  #object(members: [string, number, Binding][]): object {
    const object = {}
    this.#whenDecoded.push(() => {
      for (const [key, flags, binding] of members) {
        const cell = 'cell' in binding ? this.#cells[binding.cell]! : undefined
        const access = cell
          ? { get: () => cell.v, set: (value: unknown) => void (cell.v = value) }
          : { value: this.#bound(binding), writable: true }
        Object.defineProperty(object, key, { ...access, enumerable: (flags & Flag.enumerable) > 0, configurable: true })
      }
    })
    return object
  }

  #bound(binding: Binding): unknown {
    return 'cell' in binding ? this.#cells[binding.cell] : this.#data[binding.value]
  }

  #function(ref: FunctionRef, id: number): object {
    const unit = this.code.units[ref.unit]!
    const home = ref.home && (this.valueOf(ref.home.class) as AnyFunction)
    const isBranding = (): boolean => this.#branding
    const runtime: UnitRuntime = {
      parent: this.#decoder.decode(ref.parent),
      keys: ref.keys?.map(key => this.#decoder.decode(key)),
      superHolder: home ? (Object.getPrototypeOf(ref.home!.static ? home : home.prototype) as object | null) : null,
      meta: unit.meta,
      loads: () => ref.loads.map(load => ('value' in load ? { module: this.#data[load.value] } : load)),
      get branding() {
        return isBranding()
      },
      read: cell => cell.v,
      require: load => this.#load(ref.loads[load]!, source => this.modules.require(source)),
      import: load =>
        new Promise(resolve => resolve(this.#load(ref.loads[load]!, source => this.modules.import(source)))),
      expose: evaluator => this.#evaluators.set(id, evaluator)
    }
    const fn = named(this.#definer.define(ref.unit, runtime, ref.home && this.#evaluators.get(ref.home.class)), ref)
    this.shipped.add(fn)
    this.#whenDecoded.push(() => runtime.bind?.(ref.bindings.map(binding => this.#bound(binding))))
    if (unit.privates) {
      const accessors = this.#evaluators.get(id)!(accessorSource(unit.privates)) as PrivateAccessor[]
      const brand = (construct: () => object): object => {
        this.#branding = true
        try {
          return construct()
        } finally {
          this.#branding = false
        }
      }
      this.privateClasses.set((fn as AnyFunction).prototype as object, {
        value: fn as AnyClass,
        privates: unit.privates,
        accessors: () => accessors,
        brand
      })
    }
    return fn
  }

  #load(load: Load, fromSource: (source: Extract<Load, { source: unknown }>['source']) => unknown): unknown {
    if ('error' in load) throw Object.assign(new Error(load.error), load.code && { code: load.code })
    return 'source' in load ? fromSource(load.source) : this.#data[load.value]
  }

  #apply(step: Step): void {
    const decoder = this.#decoder
    switch (step[0]) {
      case 'value':
        this.#data[step[1]] = decoder.decode(step[2])
        return
      case 'global':
        this.globals.push(step[1])
        return this.#whenever([decoder.decode(step[2])], ([value]) => Reflect.set(globalThis, step[1], value))
      case 'properties': {
        const holder = this.valueOf(step[1]) as object
        decoder.decodeProperties(holder, step[2])
        for (const key of step[3]) Reflect.deleteProperty(holder, decoder.decode(key) as PropertyKey)
        if (step[4] !== undefined) Object.setPrototypeOf(holder, decoder.decode(step[4]) as object | null)
        return
      }
      case 'static-privates': {
        const { value, privates, accessors } = this.privateClasses.get(
          (this.valueOf(step[1]) as AnyFunction).prototype as object
        )!
        const setters = accessors().slice(privates.fields.length)
        const values = step[2].map(wire => decoder.decode(wire))
        return this.#whenever(values, current => setters.forEach(([, set], at) => set(value, current[at])))
      }
      case 'weak-entry': {
        const entry = [decoder.decode(step[2]), decoder.decode(step[3])]
        return this.#whenever(entry, ([key, value]) => this.addWeakEntry(step[1], key as object, value))
      }
    }
  }
}
