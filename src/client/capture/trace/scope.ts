// The variables of a trace.
import type { Variable } from 'eslint-scope'
import type { Node } from 'estree'
import { getOrAdd } from '../../../base/collections.js'
import { endOf, type Script, startOf } from '../source/scripts.js'
import { afterDoubtfulWrite, type Heap } from './heap.js'
import type { Frame, Moment } from './moment.js'
import { type Binding, type Found, Lazy, Operation, type Site, type Surroundings } from './values.js'

/** What all scopes of one trace share. */
export interface Ledger {
  heap: Heap
  moment: Moment
  /** One for each time that the scope of a variable was entered. */
  bindings: Map<Variable, VariableBinding[]>
  /** Until then, a variable may still be assigned, or its scope entered again. */
  isDone: boolean
}

/** One run of a function or module. */
export interface Activation {
  self: unknown
  /** What `super` refers to. */
  parent?: unknown
  /** Given while this is the run that is still under way, and has not come to where it stands. */
  frame?: Frame
  /** What it has returned, or may have. */
  results: unknown[]
}

export class VariableBinding implements Binding {
  value: unknown
  readonly #doubt: number

  constructor(
    readonly variable: Variable,
    private readonly scope: Scope
  ) {
    this.#doubt = scope.ledger.heap.doubt
  }

  /** The running script can show only one run of a scope. */
  get isCurrent(): boolean {
    const { isDone, bindings } = this.scope.ledger
    return this.scope.isCurrent || (isDone && bindings.get(this.variable)!.length === 1)
  }

  live(): Found {
    const { heap, moment } = this.scope.ledger
    return heap.isThorough && this.isCurrent ? moment.valueOf(this.variable, this.scope.script) : undefined
  }

  assign(given: unknown, where: Node): void {
    const { ledger } = this.scope
    // Code that reads a variable comes after its declaration, and so is under the same doubt.
    const isDeclaration = this.variable.defs.length === 1 && this.variable.defs[0]!.node === where
    const isSure = ledger.heap.doubt === this.#doubt || isDeclaration
    const kept = isSure ? given : afterDoubtfulWrite(this.value, given)
    const value = kept instanceof Lazy ? new Lazy(kept.hasSource ? () => kept : undefined, kept) : kept
    const isLastWrite = !this.variable.references.some(
      reference => reference.isWrite() && startOf(reference.identifier as Node) > endOf(where)
    )
    const live = (): Found => (this.value === value && (ledger.isDone || isLastWrite) ? this.live() : undefined)
    if (value instanceof Lazy) value.live = live
    else ledger.heap.addLive(value, live)
    if (value instanceof Operation) value.isKept = true
    this.value = value
  }
}

export class Scope implements Surroundings {
  readonly #bindings = new Map<string, Binding>()

  /** If it `isCurrent`, it is the very one that the running script has. */
  constructor(
    readonly ledger: Ledger,
    readonly script: Script,
    readonly activation: Activation,
    private readonly outer: Scope | undefined,
    public isCurrent: boolean
  ) {}

  /** With the variables that `node` declares. */
  enter(node: Node, isCurrent: boolean, activation = this.activation): Scope {
    const scope = new Scope(this.ledger, this.script, activation, this, isCurrent)
    scope.declareAllOf(node)
    return scope
  }

  declareAllOf(node: Node): void {
    for (const variable of this.script.variablesOf(node)) {
      const binding = new VariableBinding(variable, this)
      this.#bindings.set(variable.name, binding)
      getOrAdd(this.ledger.bindings, variable, () => []).push(binding)
    }
  }

  /** For a name that no source declares, or that follows another variable. */
  define(name: string, read: () => unknown): void {
    const declared = this.#bindings.get(name)
    const binding = declared ?? { value: undefined, live: () => undefined }
    Object.defineProperty(binding, 'value', { get: read, set: () => {}, configurable: true })
    this.#bindings.set(name, binding)
  }

  /** The outermost scope, which all scripts share. */
  get globals(): Scope {
    return this.outer?.globals ?? this
  }

  declares(name: string): boolean {
    return this.#bindings.has(name)
  }

  own(): Binding[] {
    return [...this.#bindings.values()]
  }

  lookUp(name: string): Binding | undefined {
    return this.#bindings.get(name) ?? this.outer?.lookUp(name)
  }

  site(node: Node): Site {
    return { script: this.script, node }
  }
}
