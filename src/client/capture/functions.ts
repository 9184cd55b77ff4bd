import { promisify, types } from 'node:util'
import { packageDirOf } from '../../machine/package-dirs.js'
import { type FunctionRef, type Ref, type Unit, type Lineage, RUNTIME_NAME } from '../../protocol/code/code.js'
import type { AnyFunction } from '../../protocol/values/kinds.js'
import { Refusal } from '../../protocol/values/refusal.js'
import { constructorOf } from '../../protocol/values/shapes.js'
import { LiveClass } from './classes.js'
import type { Graph } from './graph.js'
import type { CaptureHost } from './host.js'
import { evaluateInside } from './inspect/enter.js'
import { type Internals, internalsOf, lookUp } from './inspect/internals.js'
import { readLoad } from './loads.js'
import { builtins, isReference } from './modules/builtins.js'
import { moduleOfFile, packageIndex } from './modules/package-index.js'
import type { ScopeReader } from './scope.js'
import { type Analysis, analysisOf } from './source/analysis.js'
import { unitOf } from './source/rewrite.js'
import { type Script, scriptById } from './source/scripts.js'
import { bindingOf, type Slot } from './variables.js'

interface Shipped {
  id: number
  ref: FunctionRef
  analysis: Analysis
  slots: Map<string, Slot>
  trail: string
  /** For a function that was itself shipped here: the `import.meta` that it came with. */
  meta?: Record<string, string>
}

/** Every function has these, or gets them from its ref. */
const INTRINSIC_KEYS = new Set<PropertyKey>(['length', 'name', 'arguments', 'caller', 'prototype'])
const PROMISIFIED_SOURCE = promisify(() => {}).toString()

const origins = new WeakMap<object, 'node' | 'package' | 'user'>()
/** The user's functions that take nothing from around them, which the inspector need not be asked about again. */
const selfContained = new WeakMap<object, Analysis>()

function scriptOf({ location }: Internals): Script | undefined {
  return location && scriptById(location.scriptId)
}

export function originOf(fn: object, internals?: Internals): 'node' | 'package' | 'user' {
  if (!origins.has(fn)) {
    const script = scriptOf(internals ?? internalsOf(fn))
    origins.set(
      fn,
      !script ? 'node' : packageDirOf(script.file) || script.file === import.meta.filename ? 'package' : 'user'
    )
  }
  return origins.get(fn)!
}

function nameAndLength(fn: AnyFunction): { name: string; length: number } {
  const own = (key: string): unknown => Object.getOwnPropertyDescriptor(fn, key)?.value
  return {
    name: typeof own('name') === 'string' ? fn.name : '',
    length: typeof own('length') === 'number' ? fn.length : 0
  }
}

/** Decides how each function travels: as something that the worker loads for itself, or as source with its scope. */
export class FunctionReader {
  readonly shipped: Shipped[] = []

  constructor(
    private readonly graph: Graph,
    private readonly scopes: ScopeReader,
    private readonly host: CaptureHost
  ) {}

  read(fn: AnyFunction, id: number): void {
    const path = this.host.api.get(fn)
    if (path) return this.#export(fn, id, { kind: 'export', source: { type: 'burla' }, path })
    const rebuilt = this.host.rebuilt?.get(fn)?.()
    if (rebuilt) return 'original' in rebuilt ? this.#promisified(id, rebuilt.original) : this.#bound(fn, id, rebuilt)
    if (selfContained.has(fn)) return this.#ship(fn, id, selfContained.get(fn)!, [])
    const internals = internalsOf(fn)
    const origin = originOf(fn, internals)
    // The user's function is theirs, even if they have stored it on a builtin or a package.
    const exported = origin === 'user' ? undefined : this.graph.exportOf(fn)
    if (exported) return this.#export(fn, id, exported)
    if (internals.bound) return this.#bound(fn, id, internals.bound)
    const script = scriptOf(internals)
    if (!script) return this.#ofNode(fn, id, internals)
    if (script.file === import.meta.filename)
      throw new Refusal('a part of burla-node itself', 'Use it outside the function.')
    const module = script.parsed.isModule ? moduleOfFile(script.file, 'import') : undefined
    const indexing = module && packageIndex.includeNamespace(script.parsed.url, module)
    if (indexing) return this.graph.after(indexing, this.graph.trail, () => this.read(fn, id))
    const analysis = analysisOf(fn, script, internals.location!)
    if (origin === 'user' && analysis.free.size + analysis.loads.length === 0 && !analysis.class)
      selfContained.set(fn, analysis)
    this.#ship(fn, id, analysis, internals.scopes)
  }

  /** Call once cells are assigned. */
  finish(): Unit[] {
    const units: Unit[] = []
    for (const { ref, analysis, slots, trail, meta } of this.shipped) {
      const cells = [...slots].filter(([, slot]) => slot.cell !== undefined).map(([name]) => name)
      const own = unitOf(analysis, [...slots.keys()], cells)
      const unit = meta ? { ...own, meta } : own
      ref.unit = units.includes(unit) ? units.indexOf(unit) : units.push(unit) - 1
      ref.bindings = [...slots.values()].map(bindingOf)
      if (analysis.home) this.graph.within(trail, () => (ref.home = this.#homeOf(analysis)))
    }
    return units
  }

  #homeOf({ home, method }: Analysis): FunctionRef['home'] {
    const classes = this.shipped.filter(other => other.analysis.node === home)
    if (classes.length === 1)
      return { class: classes[0]!.id, static: method?.type === 'MethodDefinition' && method.static }
    throw new Refusal(
      'a function that uses the #members or `super` of a class that does not travel with it',
      'Call it through an instance, or copy the values that it needs into variables.'
    )
  }

  #export(fn: AnyFunction, id: number, ref: Ref): void {
    this.graph.refs[id] = ref
    if (isReference(fn.prototype)) this.graph.addPrototype(fn)
  }

  #bound(fn: AnyFunction, id: number, { target, self, args }: NonNullable<Internals['bound']>): void {
    const { graph } = this
    const part = (label: string, value: unknown): number =>
      graph.addValue(`the ${label} bound to ${fn.name.replace(/^bound /, '') || 'a function'}`, () => value)
    graph.refs[id] = {
      kind: 'bound',
      ...nameAndLength(fn),
      target: part('target', target),
      self: part('this', self),
      args: part('arguments', args)
    }
    this.#properties(
      fn,
      id,
      Reflect.ownKeys(fn).filter(key => !INTRINSIC_KEYS.has(key)),
      [],
      undefined
    )
  }

  #promisified(id: number, original: unknown): void {
    this.graph.refs[id] = { kind: 'promisified', original: this.graph.addValue(this.graph.trail, () => original) }
  }

  #ofNode(fn: AnyFunction, id: number, { scopes }: Internals): void {
    const original =
      Function.prototype.toString.call(fn) === PROMISIFIED_SOURCE ? lookUp(scopes, 'original') : undefined
    if (original?.found) return this.#promisified(id, original.value)
    const exported = builtins.findBehindGetter(fn, fn.name)
    if (exported) return this.#export(fn, id, exported)
    throw new Refusal(
      `a native function (${fn.name || 'unnamed'}) that no module exports`,
      'Create it inside the function.'
    )
  }

  #ship(fn: AnyFunction, id: number, analysis: Analysis, scopes: object[]): void {
    const { graph } = this
    const live = analysis.class && new LiveClass(fn, analysis)
    const privateClass = live?.privateClass()
    graph.markShipped(fn, privateClass)
    const ref: FunctionRef = { kind: 'function', unit: 0, ...nameAndLength(fn), bindings: [], loads: [] }
    graph.refs[id] = ref
    const shipped: Shipped = { id, ref, analysis, slots: new Map(), trail: graph.trail }
    this.shipped.push(shipped)
    const keys = live?.computedKeys(scopes) ?? []
    if (live) {
      // A parent must be known as shipped or not before any instance is looked at.
      const parent = Object.getPrototypeOf(fn) as object
      if (analysis.class!.node.superClass)
        ref.parent = graph.encoder.encode(parent === Function.prototype ? null : parent)
      ref.keys = keys.map(key => graph.encoder.encode(key))
    }
    const prototypeId = this.#prototypeOf(fn)
    graph.later(graph.trail, () => {
      const inside = (expression: string): { value: unknown } | undefined =>
        live ? live.evaluateInside(expression) : evaluateInside(fn, expression)
      ref.loads = analysis.loads.map(load => readLoad(graph, load, analysis.script, scopes))
      this.#inherit(shipped, scopes)
      graph.descend()
      shipped.slots = this.scopes.read({ fn, analysis, scopes, evaluateInside: inside })
    })
    const own = live?.changes(true, keys) ?? { added: Reflect.ownKeys(fn), removed: [] }
    const isExtra = (key: PropertyKey): boolean =>
      !INTRINSIC_KEYS.has(key) || (key === 'prototype' && prototypeId === undefined && !types.isGeneratorFunction(fn))
    this.#properties(fn, id, own.added.filter(isExtra), own.removed, live ? undefined : Object.getPrototypeOf(fn))
    if (prototypeId !== undefined) {
      const prototype = fn.prototype as object
      const changes = live?.changes(false, keys) ?? { added: Reflect.ownKeys(prototype), removed: [] }
      this.#properties(
        prototype,
        prototypeId,
        changes.added,
        changes.removed,
        live ? undefined : Object.getPrototypeOf(prototype),
        `${fn.name}.prototype`
      )
    }
    if (!privateClass?.privates.staticFields.length) return
    graph.later(`a static #field of ${fn.name}`, () => {
      const values = privateClass
        .accessors()
        .slice(privateClass.privates.fields.length)
        .map(([get]) => get(fn))
      graph.step(['static-privates', id, values.map(value => graph.encoder.encode(value))])
    })
  }

  /** Inside a worker, source has been rewritten once already, and refers to the loads of the unit around it by number. */
  #inherit(shipped: Shipped, scopes: object[]): void {
    const runtime = shipped.analysis.free.has(RUNTIME_NAME) ? lookUp(scopes, RUNTIME_NAME) : undefined
    if (!runtime?.found) return
    const { loads, meta } = runtime.value as Lineage
    shipped.meta = meta
    shipped.ref.loads = loads().map(load =>
      'module' in load ? { value: this.graph.addValue(shipped.trail, () => load.module) } : load
    )
  }

  /** The id of a prototype that the function's source creates. One that was assigned travels as a property. */
  #prototypeOf(fn: AnyFunction): number | undefined {
    const prototype: unknown = fn.prototype
    if (!Object.hasOwn(fn, 'prototype') || !isReference(prototype)) return undefined
    if (constructorOf(prototype) === fn) return this.graph.addPrototype(fn)
    if (
      !types.isGeneratorFunction(fn) &&
      !this.graph.encoder.seen.has(prototype) &&
      this.graph.idOf(prototype) === undefined
    )
      this.graph.readers.readWhole(prototype)
    return undefined
  }

  #properties(
    holder: object,
    id: number,
    keys: PropertyKey[],
    removed: PropertyKey[],
    prototype: unknown,
    trail = (holder as AnyFunction).name || this.graph.trail
  ): void {
    const { graph } = this
    const isDefault =
      prototype === undefined ||
      prototype === Object.prototype ||
      prototype === Function.prototype ||
      (typeof holder === 'function' && typeof prototype !== 'function')
    if (keys.length + removed.length === 0 && isDefault) return
    graph.later(trail, () => {
      const triples = graph.encoder.encodeProperties(holder, keys)
      graph.step([
        'properties',
        id,
        triples,
        removed.map(key => graph.encoder.encode(key)),
        isDefault ? undefined : graph.encoder.encode(prototype)
      ])
    })
  }
}
