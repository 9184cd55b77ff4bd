import { promisify, types } from 'node:util'
import { getOrAdd } from '../../base/collections.js'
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
import { isGenerated, originOf, scriptOf } from './origins.js'
import { TooLarge, type UsersVariable } from './route.js'
import type { ScopeReader } from './scope.js'
import { type Analysis, analysisOf, analysisOfNode, type FreeVariable } from './source/analysis.js'
import { unitOf } from './source/rewrite.js'
import { bindingOf, type Slot } from './variables.js'

interface Shipped {
  id: number
  ref: FunctionRef
  analysis: Analysis
  slots: Map<string, Slot>
  trail: string
  /** The user's variable that led to it. */
  variable: UsersVariable | undefined
  /** For a function that was itself shipped here: the `import.meta` that it came with. */
  meta?: Record<string, string>
}

/** Every function has these, or gets them from its ref. */
const INTRINSIC_KEYS = new Set<PropertyKey>(['length', 'name', 'arguments', 'caller', 'prototype'])
/** Reading one takes about a millisecond, so these limits make every capture end. */
const MAX_FUNCTIONS = { ofPackages: 5000, inAll: 200_000 }
const PROMISIFIED_SOURCE = promisify(() => {}).toString()

/** The user's functions whose variables can never change, which the inspector need not be asked about again. */
const settled = new WeakMap<object, { analysis: Analysis; variables: object }>()

function isConstant({ declaration }: FreeVariable): boolean {
  const isImport = declaration?.defs[0]?.type === 'ImportBinding'
  const isVar = declaration?.defs.some(({ parent }) => parent?.type === 'VariableDeclaration' && parent.kind === 'var')
  return !!declaration && !isImport && !isVar && declaration.references.every(use => !use.isWrite() || use.init)
}

/** Undefined unless each of its variables has its last value. */
function lastingVariables({ free, loads, class: shape }: Analysis, scopes: object[]): object | undefined {
  if (shape || loads.length > 0) return undefined
  const entries: [string, unknown][] = []
  for (const variable of free.values()) {
    const lookup = lookUp(scopes, variable.name)
    const isGlobal = !variable.declaration && !lookup.found
    if (isGlobal) continue
    // One in its dead zone may show as undefined.
    if (!isConstant(variable) || !lookup.found || lookup.value === undefined) return undefined
    entries.push([variable.name, lookup.value])
  }
  return Object.fromEntries(entries)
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
  #shippedOfPackages = 0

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
    const written = this.graph.setup.writtenOf?.(fn)
    if (written) {
      const { scope, node } = written.literal
      return this.#ship(fn, id, analysisOfNode(scope.script, node), [written.variables], true)
    }
    const known = settled.get(fn)
    if (known) return this.#ship(fn, id, known.analysis, [known.variables])
    const internals = internalsOf(fn)
    const origin = originOf(fn, internals)
    // The user's function is theirs, even if they have stored it on a builtin or a package.
    const exported = origin === 'user' ? undefined : this.graph.exportOf(fn)
    if (exported) return this.#export(fn, id, exported)
    if (internals.bound) return this.#bound(fn, id, internals.bound)
    const script = scriptOf(fn, internals)
    if (!script) return this.#ofNode(fn, id, internals)
    if (script.file === import.meta.filename)
      throw new Refusal('a part of burla-node itself', 'Use it outside the function.')
    if (origin === 'package' || isGenerated(fn)) this.graph.setup.onForeignFunction?.(fn)
    const module = script.parsed.isModule ? moduleOfFile(script.file, 'import') : undefined
    const indexing = module && packageIndex.includeNamespace(script.parsed.url, module)
    if (indexing) return this.graph.after(indexing, this.graph.trail, () => this.read(fn, id))
    const analysis = analysisOf(fn, script, internals.location!)
    const variables = script.isUsers && !script.isTypedIn ? lastingVariables(analysis, internals.scopes) : undefined
    if (variables) settled.set(fn, { analysis, variables })
    const { route } = this.graph
    const insidePackage = packageDirOf(script.file) ?? route.insidePackage
    this.graph.along({ ...route, insidePackage }, () => this.#ship(fn, id, analysis, internals.scopes))
  }

  /** Call once cells are assigned. */
  finish(): Unit[] {
    const numbers = new Map<Unit, number>()
    for (const { ref, analysis, slots, trail, meta } of this.shipped) {
      const cells = [...slots].filter(([, slot]) => slot.cell !== undefined).map(([name]) => name)
      const own = unitOf(analysis, [...slots.keys()], cells)
      const unit = meta ? { ...own, meta } : own
      ref.unit = getOrAdd(numbers, unit, () => numbers.size)
      ref.bindings = [...slots.values()].map(bindingOf)
      if (analysis.home) this.graph.within(trail, () => (ref.home = this.#homeOf(analysis)))
    }
    return [...numbers.keys()]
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

  #count(packageDir: string | undefined): void {
    const { ofPackages, inAll } = MAX_FUNCTIONS
    if (packageDir) this.#shippedOfPackages++
    if (this.#shippedOfPackages > ofPackages) throw new TooLarge(ofPackages, 'functions of packages')
    if (this.shipped.length >= inAll) throw new TooLarge(inAll, 'functions')
  }

  /** With `isWritten`, `fn` only stands for the source. */
  #ship(fn: AnyFunction, id: number, analysis: Analysis, scopes: object[], isWritten = false): void {
    const { graph } = this
    const packageDir = packageDirOf(analysis.script.file)
    this.#count(packageDir)
    if (!isWritten) graph.setup.onFunction?.(fn, analysis)
    const live = analysis.class && new LiveClass(fn, analysis)
    const privateClass = live?.privateClass()
    graph.markShipped(fn, privateClass)
    const ref: FunctionRef = { kind: 'function', unit: 0, ...nameAndLength(fn), bindings: [], loads: [] }
    graph.refs[id] = ref
    const shipped: Shipped = { id, ref, analysis, slots: new Map(), trail: graph.trail, variable: graph.route.variable }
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
        isWritten ? undefined : live ? live.evaluateInside(expression) : evaluateInside(fn, expression)
      ref.loads = analysis.loads.map(load => readLoad(graph, load, analysis.script, scopes))
      this.#inherit(shipped, scopes)
      graph.descend(packageDir)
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
