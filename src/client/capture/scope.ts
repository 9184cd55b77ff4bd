import type { Variable } from 'eslint-scope'
import { type ExportRef, RUNTIME_NAME } from '../../protocol/code/code.js'
import { Refusal } from '../../protocol/values/refusal.js'
import type { Graph } from './graph.js'
import { internalsOf, lookUp } from './inspect/internals.js'
import { sourceOfSpecifier } from './loads.js'
import type { ModuleObjects } from './module-objects.js'
import { builtins, isReference, STANDARD_GLOBALS } from './modules/builtins.js'
import type { Route } from './route.js'
import { type Analysis, type FreeVariable, literalText } from './source/analysis.js'
import { placeOf } from './source/positions.js'
import { THIS_NAME } from './source/rewrite.js'
import { startOf } from './source/scripts.js'
import { Operation } from './trace/values.js'
import type { Slot } from './variables.js'

/** A function whose variables are being read. */
export interface Closure {
  fn: object
  analysis: Analysis
  scopes: object[]
  evaluateInside(expression: string): { value: unknown } | undefined
}

function hasDeadZone(declaration: Variable | undefined): boolean {
  const [definition] = declaration?.defs ?? []
  return (
    definition?.type === 'ClassName' ||
    (definition?.type === 'Variable' && definition.parent.kind !== 'var' && !!definition.node.init)
  )
}

/** Reads the variables that functions take from around them. */
export class ScopeReader {
  readonly #globalsSent = new Set<string>()
  /** So that a long string which several functions use is sent once. */
  readonly #valuesSent = new Map<object, Map<unknown, number>>()

  constructor(
    private readonly graph: Graph,
    private readonly modules: ModuleObjects
  ) {}

  /** By the name that the unit's source uses. Globals get no slot. */
  read(closure: Closure): Map<string, Slot> {
    const slots = new Map<string, Slot>()
    for (const variable of closure.analysis.free.values()) {
      // Every worker provides its own.
      if (variable.name === RUNTIME_NAME) continue
      const read = (): void => {
        const slot = this.#variable(closure, variable)
        if (slot) slots.set(variable.name, slot)
      }
      this.graph.along(this.#routeTo(closure, variable), () => this.graph.within(variable.name, read))
    }
    if (closure.analysis.outerThis.length > 0) {
      const self = closure.evaluateInside('this')
      if (!self)
        throw new Refusal(
          'an arrow function whose `this` cannot be read',
          'Copy what it needs from `this` into a variable first.'
        )
      this.graph.setup.onThis?.(closure.fn, closure.analysis, self.value)
      const { route } = this.graph
      const { script, outerThis } = closure.analysis
      const variable = { name: 'this', value: self.value, place: () => placeOf(script, startOf(outerThis[0]!)) }
      const along = route.insidePackage ? route : { ...route, variable }
      const valueIndex = this.graph.along(along, () => this.graph.addValue('this', () => self.value))
      slots.set(THIS_NAME, {
        name: 'this',
        value: self.value,
        valueIndex,
        written: false,
        read: () => self.value,
        setter: () => undefined
      })
    }
    for (const slot of slots.values()) this.graph.slots.push(slot)
    return slots
  }

  #routeTo({ analysis: { script }, scopes }: Closure, { name, declaration, uses }: FreeVariable): Route {
    const { route } = this.graph
    if (route.insidePackage || script.parsed.url === '') return route
    const lookup = lookUp(scopes, name)
    const place = (): string => placeOf(script, startOf(declaration?.identifiers[0] ?? uses[0]!.node))
    return { ...route, variable: { name, value: lookup.found ? lookup.value : undefined, place } }
  }

  #variable(closure: Closure, variable: FreeVariable): Slot | undefined {
    const { name, declaration } = variable
    let lookup = lookUp(closure.scopes, name)
    if (
      lookup.found
        ? lookup.value === undefined && hasDeadZone(declaration) && this.#isUninitialised(closure, name)
        : lookup.uninitialised
    ) {
      throw new Refusal('not initialised yet', 'Declare it before the job starts.')
    }
    if (!lookup.found) {
      lookup = this.#global(variable)
      if (!lookup.found) return undefined
    }
    const { value } = lookup
    if (name === 'require' && typeof value === 'function' && 'cache' in value) {
      throw new Refusal(
        'used in another way than require("a name")',
        'Resolve paths outside the function, and write each module’s name out in full.'
      )
    }
    const [definition] = declaration?.defs ?? []
    this.graph.setup.onVariable?.(closure.fn, closure.analysis, variable, value)
    if (isReference(value) && !(value instanceof Operation)) this.#noteOrigin(closure, variable, value)
    const scopeType = declaration?.scope.block.type
    return {
      name,
      value,
      valueIndex: this.#send(variable, value),
      declaration: declaration ?? closure.analysis.script,
      single: scopeType === 'Program' && declaration!.scope.type !== 'block',
      live: definition?.type === 'ImportBinding',
      written: variable.written && !(definition?.type === 'Variable' && definition.parent.kind === 'const'),
      read: () => {
        const now = lookUp(internalsOf(closure.fn).scopes, name)
        return now.found ? now.value : undefined
      },
      setter: () =>
        closure.evaluateInside(`${THIS_NAME} => { ${name} = ${THIS_NAME} }`)?.value as
          ((value: unknown) => void) | undefined
    }
  }

  /** On Node 20, the inspector shows a variable in its dead zone as undefined. */
  #isUninitialised(closure: Closure, name: string): boolean {
    return (
      parseInt(process.versions.node) < 22 &&
      closure.evaluateInside('0') !== undefined &&
      closure.evaluateInside(`void ${name}`) === undefined
    )
  }

  /** A global that the script made is made on the worker too. One that stands in for a standard one is like a variable. */
  #global({ name, members }: FreeVariable): ReturnType<typeof lookUp> {
    const isUsers = (key: string): boolean => !STANDARD_GLOBALS.has(key) && Object.hasOwn(globalThis, key)
    for (const key of name === 'globalThis' || name === 'global' ? members.keys() : [name]) {
      if (!isUsers(key) || this.#globalsSent.has(key)) continue
      this.#globalsSent.add(key)
      const value: unknown = Reflect.get(globalThis, key)
      builtins.refresh()
      this.graph.later(key, () => this.graph.step(['global', key, this.graph.encoder.encode(value)]))
    }
    const absent = { found: false, uninitialised: false } as const
    if (!STANDARD_GLOBALS.has(name) || name === 'undefined' || name === 'NaN' || name === 'Infinity') return absent
    // `node -e` makes `crypto` the module rather than the web API.
    const value: unknown =
      name === 'crypto' ? globalThis.crypto : Object.getOwnPropertyDescriptor(globalThis, name)?.value
    if (name === 'crypto') builtins.refresh()
    const replaced =
      typeof value === 'function'
        ? this.graph.readers.originOf(value) === 'user'
        : isReference(value)
          ? name === 'crypto' && builtins.find(value)?.source.type === 'builtin'
          : value !== undefined
    return replaced ? { found: true, value } : absent
  }

  /** An import names its origin outright, which is the only way to know it for an ES module's objects. */
  #noteOrigin({ analysis }: Closure, { declaration, members }: FreeVariable, value: object): void {
    const [definition] = declaration?.defs ?? []
    if (definition?.type === 'ImportBinding' && this.graph.knownId(value) === undefined) {
      const specifier = literalText(definition.parent.source)!
      const source =
        specifier === 'burla-node'
          ? undefined
          : sourceOfSpecifier(this.graph, specifier, analysis.script.file, 'import')
      const { node } = definition
      const path =
        node.type === 'ImportSpecifier'
          ? [literalText(node.imported) ?? (node.imported as { name: string }).name]
          : node.type === 'ImportDefaultSpecifier'
            ? ['default']
            : []
      const isData = source?.type === 'builtin' ? Array.isArray(value) : specifier.endsWith('.json')
      if (source && !isData) this.#addExport(value, { kind: 'export', source, path })
    }
    const id = this.graph.knownId(value) ?? (this.graph.exportOf(value) && this.graph.idOf(value))
    const ref = id === undefined ? undefined : this.graph.refs[id]
    if (ref?.kind !== 'export' || ref.source.type !== 'package') return
    // So that an instance of `lib.Decimal` can come back as a result.
    for (const key of members.keys()) {
      const member: unknown = /^[A-Z]|^default$/.test(key) ? Reflect.get(value, key) : undefined
      if (typeof member === 'function' && this.graph.knownId(member) === undefined)
        this.#addExport(member, { ...ref, path: [...ref.path, key] })
    }
  }

  #addExport(value: object, ref: ExportRef): void {
    this.graph.add(value, ref)
    if (typeof value === 'function' && isReference(value.prototype)) this.graph.addPrototype(value)
  }

  #send({ name, declaration, members, onlyMembers }: FreeVariable, value: unknown): number {
    const known = this.graph.knownId(value)
    const travelsByValue =
      isReference(value) &&
      (known === undefined ? !this.graph.exportOf(value) : this.graph.refs[known]!.kind === 'object')
    if (travelsByValue && this.modules.isModule(value, name)) {
      const id = onlyMembers ? this.modules.addMembers(value, members, name) : this.modules.addWhole(value, name)
      return this.graph.addRefValue(id)
    }
    const sent = this.#valuesSent.get(declaration ?? this) ?? new Map<unknown, number>()
    this.#valuesSent.set(declaration ?? this, sent)
    if (typeof value !== 'string' || !sent.has(value))
      sent.set(
        value,
        this.graph.addValue(name, () => value)
      )
    return sent.get(value)!
  }
}
