import type { Refusal } from './refusal.js'

/** What a package keeps of an object outside its properties. */
export interface PackageState {
  fields: unknown[]
  /** For each of the package's weak collections that holds the object: its name, and the value. */
  entries: [collection: string, value: unknown][]
}

/** The package code behind one instance or closure. It is asked about everything inside that. */
export interface Origin {
  /** What a refusal calls the value. Undefined for the user's subclass, whose properties the user knows. */
  label: string | undefined
  /** The name of a symbol, a built-in function or a single object that this code has at hand. */
  nameOfPart(value: object | symbol): string | undefined
  stateOf(object: object): PackageState | undefined
}

/** A function that a package made for one value. */
export interface Closure {
  name: string
  origin: Origin
  /** One that has a `name` belongs to the module, and is not copied. */
  variables: { value: unknown; name?: string }[]
  /** The properties that its source does not give it. */
  keys: PropertyKey[]
}

export interface BlankClosure {
  fn: object
  bind(variables: unknown[]): void
}

/** Refers by text to what has no number in a job, because each end gets it from its own copy of a package. */
export interface Names {
  /** The name of a function, prototype or symbol. */
  nameOf(value: object | symbol): string | undefined
  /** Undefined unless a package made this prototype, or one that it inherits from. */
  originOf(prototype: object): Origin | undefined
  closureOf(fn: object): Closure | undefined
  /** Why the last of these had no answer for this value, if there is more to say than that it has no name. */
  obstacleOf(value: object): Refusal | undefined

  /** Undefined if this end lacks the package or the code, and is content with plain data. */
  resolve(name: string): unknown
  /** This end's object of that name if it is like `copy`, and else `copy`. */
  ownOrCopy(name: string, copy: object): object
  /** Undefined as for `resolve`. */
  blankClosure(name: string): BlankClosure | undefined
  restore(object: object, state: PackageState): void
  /** The part of `restore` that puts the object into weak collections. */
  enter(object: object, entries: PackageState['entries']): void
}
