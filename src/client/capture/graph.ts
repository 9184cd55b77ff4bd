import { EventEmitter } from 'node:events'
import { types } from 'node:util'
import type { ExportRef, ModuleSource, Ref, Step } from '../../protocol/code/code.js'
import { recipes } from '../../protocol/code/recipes.js'
import { type PrivateClass, RefTable } from '../../protocol/code/ref-table.js'
import { encodeWire } from '../../protocol/values/cells.js'
import { ValueEncoder } from '../../protocol/values/encode.js'
import { Kind } from '../../protocol/values/kinds.js'
import { Refusal } from '../../protocol/values/refusal.js'
import { constructorOf, intrinsicName } from '../../protocol/values/shapes.js'
import { builtins } from './modules/builtins.js'
import { packageIndex, type PackageModule } from './modules/package-index.js'
import { ENTRY_TRAIL, explain, type Route, type UsersVariable } from './route.js'
import type { SetupReader } from './setup/reader.js'
import type { Slot } from './variables.js'

/** How the graph gets to know the two kinds of ref that need reading. */
export interface Readers {
  /** Called once for each function, as soon as it has an id. */
  readFunction(fn: object, id: number): void
  isModule(object: object): boolean
  /** Called whenever all of a module, or of a hand-made prototype, is needed. */
  readWhole(object: object): number
  /** Whether this class is Node's own, or a package's. */
  originOf(fn: object): 'node' | 'package' | 'user'
}

/**
 * Everything that a function reaches. While it is open, anything that the encoder asks about is taken in; once
 * closed, it is the table by which the job's inputs and results refer to shipped classes and functions.
 */
export class Graph extends RefTable {
  readonly refs: Ref[] = []
  readonly slots: Slot[] = []
  /** Of pools and volumes. */
  readonly handles: object[] = []
  readonly stepChunks: Uint8Array[] = []
  readonly encoder = new ValueEncoder('captured', this)
  /** By prototype: one copied instance of each class, and the variable that led to it. */
  readonly firstInstances = new Map<object, [object, UsersVariable | undefined]>()
  readers!: Readers
  /** How the value now being read was reached, for error messages. */
  trail = ENTRY_TRAIL
  route: Route = { via: [] }
  setup!: SetupReader
  /** The value that `trail` names. */
  #root: unknown
  #open = true
  #valueCount = 0
  #steps: Step[] = []
  readonly #tasks: { trail: string; route: Route; action: () => void }[] = []
  readonly #waiting: Promise<unknown>[] = []
  readonly #weakKeysDone = new Map<number, Set<object>>()

  constructor(readonly packageDirs: string[]) {
    super()
  }

  add(value: unknown, ref: Ref): number {
    const id = this.refs.push(ref) - 1
    this.set(id, value)
    return id
  }

  /** Lets one more value travel as that ref. */
  alias(value: object, id: number): void {
    this.set(id, value)
  }

  isExport(value: object): boolean {
    const id = this.ids.get(value)
    return id === undefined
      ? (builtins.find(value) ?? packageIndex.find(value)) !== undefined
      : this.refs[id]!.kind === 'export'
  }

  knownId(value: unknown): number | undefined {
    return this.ids.get(value)
  }

  markShipped(fn: object, privateClass?: PrivateClass): void {
    this.shipped.add(fn)
    if (privateClass) this.privateClasses.set(privateClass.value.prototype as object, privateClass)
  }

  sourceOf({ dir, specifier, loader }: PackageModule): ModuleSource {
    if (!this.packageDirs.includes(dir)) this.packageDirs.push(dir)
    return { type: 'package', index: this.packageDirs.indexOf(dir), specifier, loader }
  }

  /** How a worker can get this very value from a module of its own, if it can. */
  exportOf(value: object): ExportRef | undefined {
    if (this.setup.isPlanted?.(value)) return undefined
    const fromPackage = builtins.find(value) ? undefined : packageIndex.find(value)
    return fromPackage
      ? { kind: 'export', source: this.sourceOf(fromPackage), path: fromPackage.path }
      : builtins.find(value)
  }

  /** Values are encoded one after another, never one inside another, because the worker decodes them so. */
  later(trail: string, action: () => void): void {
    this.#tasks.push({ trail, route: this.route, action })
  }

  /** What `action` asks for counts as reached by this route. */
  along<T>(route: Route, action: () => T): T {
    const outer = this.route
    this.route = route
    try {
      return action()
    } finally {
      this.route = outer
    }
  }

  /** For the rest of the current task, values count as reached through the function now being read. */
  descend(packageDir: string | undefined): void {
    const { via, insidePackage } = this.route
    const isUsersStep = this.trail !== ENTRY_TRAIL && !insidePackage && !packageDir
    this.route = { ...this.route, via: isUsersStep ? [...via, this.trail] : via, insidePackage: packageDir }
  }

  after<T>(promise: Promise<T>, trail: string, action: (value: T) => void): void {
    const { route } = this
    this.#waiting.push(promise.then(value => this.#tasks.push({ trail, route, action: () => action(value) })))
  }

  step(step: Step): void {
    this.#steps.push(step)
  }

  /** Returns the value's index. `read` runs when its turn comes. */
  addValue(trail: string, read: () => unknown, index = this.reserveValue()): number {
    this.later(trail, () => {
      this.#root = read()
      this.step(['value', index, this.encoder.encode(this.#root)])
    })
    return index
  }

  /** Unlike `addValue`, does not ask for all of a module. */
  addRefValue(id: number): number {
    const index = this.reserveValue()
    this.step(['value', index, [Kind.ref, id]])
    return index
  }

  reserveValue(): number {
    return this.#valueCount++
  }

  /** Reads all that can be read now. Returns a promise if a module has to be imported before there can be more. */
  drain(): Promise<unknown> | undefined {
    do {
      for (const task of this.#tasks) {
        this.route = task.route
        this.#root = undefined
        this.within(task.trail, task.action)
      }
      this.route = { via: [] }
      this.#tasks.length = 0
      this.#findWeakEntries()
    } while (this.#tasks.length > 0)
    // The trees hold views of the user's buffers, which may change once we return.
    this.within('the data that the function captures', () => this.stepChunks.push(encodeWire(this.#steps)))
    this.#steps = []
    return this.#waiting.length > 0 ? Promise.all(this.#waiting.splice(0)) : undefined
  }

  within(trail: string, action: () => void): void {
    const outer = this.trail
    this.trail = trail
    try {
      action()
    } catch (error) {
      if (!(error instanceof Refusal)) throw error
      this.setup.onRefusal?.(error, this.route)
      throw explain(error, { trail, root: this.#root }, this.route, object => this.setup.makingOf?.(object))
    } finally {
      this.trail = outer
    }
  }

  /**
   * With `keepIdentity`, an input that is one of the captured objects stays that object, so a captured Map can be
   * keyed by inputs. That is safe only for inputs that exist already: a generator may change the object first.
   */
  close(keepIdentity: boolean): void {
    this.#open = false
    if (!keepIdentity) this.encoder.seen.clear()
    this.slots.length = 0
    // An input must not arrive as the few members that the function happens to use.
    for (const [id, ref] of this.refs.entries())
      if (ref.kind === 'object' && !ref.whole) this.ids.delete(this.values[id])
  }

  override idOf(value: object | symbol): number | undefined {
    const known = this.ids.get(value)
    if (!this.#open) return known ?? this.#capturedId(value)
    if (known !== undefined && this.refs[known]!.kind !== 'object') return known
    if (typeof value === 'symbol') return this.add(value, { kind: 'symbol', description: value.description })
    if (known !== undefined) return this.readers.readWhole(value)
    if (recipes.has(value)) return this.#addHandle(value)
    const made = this.setup.claim?.(value)
    if (made !== undefined) return made
    if (typeof value === 'function')
      return types.isProxy(value) && !this.exportOf(value) ? this.#refuseProxy() : this.#addFunction(value)
    const exported = this.exportOf(value)
    if (exported) return this.add(value, exported)
    if (this.readers.isModule(value)) return this.readers.readWhole(value)
    if (types.isWeakMap(value) || types.isWeakSet(value)) {
      this.weakCollections.set(this.refs.length, value)
      return this.add(value, { kind: types.isWeakMap(value) ? 'weak-map' : 'weak-set' })
    }
    if (!types.isProxy(value)) this.#noteInstance(value)
    const maker = Array.isArray(value) || types.isProxy(value) ? undefined : constructorOf(value)
    return maker && this.addPrototype(maker)
  }

  /** Returns the id of `fn.prototype`. */
  addPrototype(fn: { prototype: unknown }): number {
    const of = this.idOf(fn)!
    return this.ids.get(fn.prototype) ?? this.add(fn.prototype, { kind: 'prototype', of })
  }

  override canInherit(prototype: object): boolean {
    if (!this.#open) return super.canInherit(prototype)
    for (
      let link: object | null = prototype;
      link && !intrinsicName(link);
      link = Object.getPrototypeOf(link) as object | null
    ) {
      const maker = constructorOf(link)
      if (maker && this.readers.originOf(maker) === 'user') this.idOf(maker)
    }
    if (!this.isCopyable(prototype)) return false
    if (this.idOf(prototype) === undefined && !this.encoder.seen.has(prototype)) this.readers.readWhole(prototype)
    return true
  }

  protected override isOpaque(maker: object): boolean {
    return this.readers.originOf(maker) === 'node' || super.isOpaque(maker)
  }

  override hiddenStateOf(object: object): unknown[] | undefined {
    const maker =
      this.#open && !(object instanceof EventEmitter)
        ? constructorOf((Object.getPrototypeOf(object) as object | null) ?? {})
        : undefined
    const isOwnSymbol = (key: symbol): boolean =>
      Symbol.keyFor(key) === undefined && !key.description?.startsWith('Symbol.') && !this.ids.has(key)
    // The worker's copy of the package has other symbols, and would not find what is under these.
    if (
      maker &&
      maker !== Object &&
      maker !== Array &&
      Object.getOwnPropertySymbols(object).some(isOwnSymbol) &&
      this.readers.originOf(maker) === 'package'
    ) {
      throw new Refusal(
        `an instance of ${maker.name}, whose package keeps state under private symbols`,
        'Create it inside the function.'
      )
    }
    return super.hiddenStateOf(object)
  }

  /** While open, a weak collection may be found after its keys, so its entries travel as steps instead. */
  protected override weakEntriesOf(object: object): unknown[] {
    return this.#open ? [] : super.weakEntriesOf(object)
  }

  #noteInstance(object: object): void {
    const prototype = Object.getPrototypeOf(object) as object | null
    if (!prototype || this.firstInstances.has(prototype)) return
    this.firstInstances.set(prototype, [object, this.route.variable])
  }

  #capturedId(value: object | symbol): number | undefined {
    const number = this.encoder.seen.get(value as object)
    return number === undefined ? undefined : -1 - number
  }

  #refuseProxy(): never {
    throw new Refusal('a Proxy', 'Create it inside the function.')
  }

  #addHandle(handle: object): number {
    this.handles.push(handle)
    const recipe = this.reserveValue()
    const id = this.add(handle, { kind: 'handle', recipe })
    this.addValue(this.trail, recipes.get(handle)!, recipe)
    return id
  }

  #addFunction(fn: object): number {
    // The reader replaces this ref; the id must exist first, since the function may lead back to itself.
    const id = this.add(fn, { kind: 'symbol' })
    this.readers.readFunction(fn, id)
    return id
  }

  /** An entry can matter only if its key travels too. */
  #findWeakEntries(): void {
    for (const [id, weak] of this.weakCollections) {
      const done = this.#weakKeysDone.get(id) ?? new Set()
      this.#weakKeysDone.set(id, done)
      for (const key of [...this.encoder.seen.keys(), ...(this.values as object[])]) {
        if (!weak.has(key) || done.has(key)) continue
        done.add(key)
        this.later('a value in a WeakMap that the function uses', () => {
          this.step([
            'weak-entry',
            id,
            this.encoder.encode(key),
            this.encoder.encode('get' in weak ? weak.get(key) : undefined)
          ])
        })
      }
    }
  }
}
