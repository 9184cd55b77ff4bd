import type { ModuleSource } from '../../protocol/code/code.js'
import type { Operands, SetupStep } from '../../protocol/code/setup.js'
import type { Internals } from './inspect/internals.js'

/** What a worker's stand-in for a bound or promisified function stands for. */
export type Rebuilt = NonNullable<Internals['bound']> | { original: unknown }

export interface DoneStep {
  step: SetupStep<ModuleSource>
  operands: Operands | undefined
  result: unknown
}

/** What a worker has repeated of its script's set-up. */
export interface DoneSetup {
  first: ModuleSource[]
  steps: DoneStep[]
  /** The objects that were given a state. */
  carried: { object: object; about: string }[]
}

/** What a capture has to know of the process that it runs in. */
export interface CaptureHost {
  /** burla-node's own exports, which every worker has too, with their paths. */
  api: Map<unknown, string[]>
  /** In a worker: the packages of its own job, in their order, which a job that it starts gets too. */
  packageDirs?: string[]
  preload?: ModuleSource[]
  rebuilt?: WeakMap<object, () => Rebuilt>
  setup?: DoneSetup
}

export function pathsOf(exports: object, path: string[] = []): [unknown, string[]][] {
  return Object.entries(exports).flatMap(([name, value]: [string, unknown]) =>
    typeof value === 'function'
      ? [[value, [...path, name]] as [unknown, string[]]]
      : pathsOf(value as object, [...path, name])
  )
}
