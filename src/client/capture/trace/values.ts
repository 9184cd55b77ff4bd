// What the trace of a script computes with. Besides these, it uses real primitives, objects and arrays.
import type { Class, Function as FunctionNode, Node } from 'estree'
import type { Deed } from '../../../protocol/code/setup.js'
import type { PackageModule } from '../modules/package-index.js'
import type { Script } from '../source/scripts.js'

/** A piece of the user's source. */
export interface Site {
  script: Script
  node: Node
}

export type Found = { value: unknown } | undefined

/** Thrown where the value that an expression had cannot be told. One object serves, since stacks are slow to make. */
export const UNKNOWABLE = new Error('the value cannot be told')

/** A value that is worked out only if it is needed, since that may read a file or pause the script. */
export class Lazy {
  /** For each change that the script may have made to it, how many operations had come before. */
  readonly changedAt: number[] = []
  /** As the running script has it. */
  live: (() => Found) | undefined
  #computed: Found

  /** A change to this is also one to `whole`. */
  constructor(
    private readonly compute?: () => unknown,
    readonly whole?: Lazy
  ) {}

  get hasSource(): boolean {
    return this.compute !== undefined
  }

  /** As it was when operation number `at` ran. */
  resolve(at: number): unknown {
    const hasChangedSince = this.changedAt.some(time => time > at)
    const found = hasChangedSince ? undefined : this.live?.()
    if (found) return found.value
    const hadChanged = this.changedAt.some(time => time <= at)
    if (hadChanged || !this.compute) throw UNKNOWABLE
    this.#computed ??= { value: this.compute() }
    return this.#computed.value
  }
}

/** Something that the script did with a package, standing for its result. */
export class Operation {
  /** For `load`. */
  module: PackageModule | undefined
  /** For what a package has put on a builtin: that package's folder. */
  patchedBy: string | undefined
  /** What the source calls the function. */
  verb = ''
  /** It may not have run, or not just once. */
  isDoubtful = false
  /** It may have thrown. */
  isTried = false
  isAwaited = false
  /** Nothing takes its result. */
  isStatement = false
  /** It is what a callback returns, which its caller may not take. */
  isReturned = false
  /** Its result is kept in a variable or a property. */
  isKept = false
  /** For a decorator: the class. */
  decorates: unknown

  constructor(
    readonly how: Deed,
    /** Its place in the trace. */
    readonly at: number,
    readonly site: Site,
    readonly target?: unknown,
    /** The member of `target` that is read, set or called. */
    readonly key?: unknown,
    readonly args: unknown[] = []
  ) {}
}

export interface Binding {
  value: unknown
  /** The value that the running script has in it now, if that can be seen. */
  live(): Found
}

/** What a function or class in the source sees. */
export interface Surroundings {
  readonly script: Script
  lookUp(name: string): Binding | undefined
}

/** A function or class of the user's. An empty function stands for it, which can hold its properties. */
export interface Literal<Scope extends Surroundings = Surroundings> {
  node: FunctionNode | Class
  scope: Scope
  /** How many operations came before it. */
  at: number
  /** What `super` refers to. */
  parent?: unknown
}

export const literals = new WeakMap<object, Literal>()

export const literalOf = (value: unknown): Literal | undefined => literals.get(value as object)

export const isPending = (value: unknown): value is Lazy | Operation =>
  value instanceof Lazy || value instanceof Operation
