import type { Wire } from '../values/kinds.js'
import type { Setup } from './setup.js'

/** Code with no `setup` has the first, so that its bytes and its checkpoints are those of every release. */
export const CODE_VERSIONS = { plain: 1, withSetup: 2 }
/** The one name that shipped source gets from its worker; variables that we add start with it too. */
export const RUNTIME_NAME = '__burla'
/** On a worker, compiled code runs under a made-up file name that starts so. */
export const UNIT_NAME = 'burla-unit-'

/** A script's changes to these travel with its function, and a worker in which they have changed is not used again. */
export const PATCHABLE_BUILTINS: object[] = [
  Math,
  JSON,
  ...[Object, Array, String, Number, BigInt, Date, Map, Set, Promise].flatMap(maker => [
    maker,
    maker.prototype as object
  ])
]

/** A module that the worker has, or is given, so that what it exports need not be copied. */
export type ModuleSource =
  | { type: 'global' }
  | { type: 'builtin'; id: string; loader: Loader }
  | { type: 'burla' }
  /** `specifier` is as a script would write it, or starts with `./` for a file inside the package. */
  | { type: 'package'; index: number; specifier: string; loader: Loader }

export type Loader = 'require' | 'import'

/** A property name; or, in a list, the name of a registered symbol. */
export type PathStep = string | [string]

export interface ExportRef {
  kind: 'export'
  source: ModuleSource
  path: PathStep[]
}

/** A variable that only one function can change is a copy. One that several share is a cell. */
export type Binding = { value: number } | { cell: number }

/** What a literal `require()` or `import()` in a function gives. */
export type Load = { source: ModuleSource } | { value: number } | { error: string; code?: string }

/** What a shipped function's `__burla` tells of it, so that the worker can ship it, or a part of it, again. */
export interface Lineage {
  loads: () => (Exclude<Load, { value: number }> | { module: unknown })[]
  meta?: Record<string, string>
}

export interface FunctionRef {
  kind: 'function'
  unit: number
  name: string
  length: number
  /** One for each of the unit's `names`. */
  bindings: Binding[]
  loads: Load[]
  /** For a class: what it extends, and the values of its computed keys. */
  parent?: Wire
  keys?: Wire[]
  /** For a function that uses the `#names` or `super` of a class around it. */
  home?: { class: number; static: boolean }
}

/** Something that both ends know by its place in `Code.refs`. */
export type Ref =
  | ExportRef
  | FunctionRef
  | { kind: 'bound'; name: string; length: number; target: number; self: number; args: number }
  | { kind: 'promisified'; original: number }
  /** What `remoteFunction`, `remoteClass` or `volume` returned. The value is its `Recipe`. */
  | { kind: 'handle'; recipe: number }
  /** The result of a step of the set-up. Results may name it only if it `isShared`, as the script has it too. */
  | { kind: 'made'; isShared: boolean }
  | { kind: 'prototype'; of: number }
  | { kind: 'symbol'; description?: string }
  | { kind: 'weak-map' | 'weak-set' }
  /** A module's exports, or a hand-made prototype. If not `whole`, it has only the members that are used. */
  | { kind: 'object'; whole: boolean; members: [key: string, flags: number, binding: Binding][] }

export interface PrivateNames {
  derived: boolean
  /** Whether instances carry any `#member` of this class, be it only a method. */
  branded: boolean
  fields: string[]
  staticFields: string[]
}

/** The source of one function or class. Closures made from the same source share it. */
export interface Unit {
  source: string
  form: 'expression' | 'method'
  strict: boolean
  names: string[]
  /** Where it stood, for stack traces; both count from zero. */
  file: string
  line: number
  column: number
  /** For compiled code, flat quadruples: line and column in `source`, then in `file`. */
  positions?: number[]
  meta?: Record<string, string>
  privates?: PrivateNames
}

/** All steps are decoded in order by one `ValueDecoder`, after every ref has been created. */
export type Step =
  | [type: 'value', index: number, value: Wire]
  | [type: 'global', name: string, value: Wire]
  | [type: 'properties', ref: number, triples: Wire[], removed: Wire[], prototype: Wire]
  | [type: 'static-privates', ref: number, values: Wire[]]
  | [type: 'weak-entry', ref: number, key: Wire, value: Wire]

/** A captured function: the content of a job's code blob. */
export interface Code {
  version: number
  entry: number
  units: Unit[]
  refs: Ref[]
  /** The index of each cell's first value. */
  cells: number[]
  /** Modules that the script loads only for their effect on a package. */
  preload: ModuleSource[]
  /** Each is a CBOR list of `Step`. */
  steps: Uint8Array[]
  setup?: Setup<ModuleSource>
}
