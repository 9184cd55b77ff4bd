// What a script has done with its packages, for a worker to do again. spec/code.md explains it.

export type Deed = 'load' | 'get' | 'call' | 'new' | 'set' | 'delete' | 'interop' | 'decorate'

/** What follows if a step fails: nothing, a notice, or an error for every call. */
export type Weight = 'guess' | 'sets-up' | 'makes'

/** `key` is the member of `target` that is read, set or called. */
export type Operands = [target: unknown, key: unknown, args: unknown[]]

export interface SetupStep<Source> {
  how: Deed
  /** The id of a `made` ref. */
  result: number
  /** For `load`. */
  source?: Source
  /** For any other: the index of the value that holds its `Operands`. */
  operands?: number
  weight: Weight
  /** The user's variable or statement, with its file and line. */
  about: string
  /** Variables whose values the object holds. They are set while the step runs. */
  env?: [name: string, value: string][]
}

/** One part of an object, as the script has it now. */
export type State =
  | [type: 'data', value: unknown]
  | [type: 'shell', shell: Shell]
  /** A function of the user's, anything else that cannot be carried, and what has not been looked at. */
  | [type: 'users' | 'other' | 'unread']

/** An object that cannot be copied, by its parts. */
export interface Shell {
  kind: string
  /** For a function: whether the variables that it closes over are among the parts. */
  hasVariables?: boolean
  parts?: [name: string, state: State][]
}

export interface CarriedState {
  /** The id of a `made` ref. */
  object: number
  /** The index of the value that holds its `Shell`. */
  shell: number
  about: string
  /**
   * Whether the script has configured the object in a way that no step repeats. If only the function itself has
   * worked with it, `as-on-workers`, what cannot be carried is what a worker builds for itself.
   */
  change: 'none' | 'as-on-workers' | 'maybe' | 'sure'
  /** What its own `toString` gives. */
  text?: string
}

export interface Setup<Source> {
  /** Modules that patch a global or another package. They are loaded before any other. */
  first: Source[]
  steps: SetupStep<Source>[]
  states: CarriedState[]
}

export const offerPerWorker = (name = 'value'): string =>
  `To make it anew in each worker, write \`const ${name} = perWorker(() => …)\` and use \`${name}()\`.`

export const REPEAT_INSIDE = 'Put that statement inside the function too, or inside a perWorker(() => …) that it calls.'

/** `about` starts with the name of the variable, if there is one. */
export const offerFor = (about: string): string => offerPerWorker(/^(?!this )([A-Za-z_$][\w$]*) \(/.exec(about)?.[1])

export const lostState = (about: string): string =>
  `${about} has changed since it was made, and not all of that can go to a worker. ${offerFor(about)}`
