// What the reading of a function asks about its script's set-up.
import type { Node } from 'estree'
import type { ModuleSource } from '../../../protocol/code/code.js'
import type { Setup } from '../../../protocol/code/setup.js'
import type { Refusal } from '../../../protocol/values/refusal.js'
import type { Making, Route } from '../route.js'
import type { Analysis, FreeVariable } from '../source/analysis.js'
import { Moment } from '../trace/moment.js'
import type { Written } from './arguments.js'

/** Thrown to read the function again from its start, with what the `Inquiry` has learnt. */
export const START_OVER = new Error('the function is read again')

/** What outlasts one reading of a function. */
export class Inquiry {
  readonly moment = new Moment()
  /**
   * - `copying`: all travels by value, which is quick, and enough for most functions.
   * - `tracing`: what a copy would spoil is made again.
   * - `remaking`: so is all else that a package made, since some copy has been refused.
   */
  depth: 'copying' | 'tracing' | 'remaking' = 'copying'
  /** Statements that cannot be repeated, with the reason. */
  readonly barred = new Map<Node, string>()
  /** Statements that made objects whose state cannot be carried. */
  readonly barredStates = new Set<Node>()
}

export interface Findings {
  setup?: Setup<ModuleSource>
  notices: string[]
  /** The user's names for random generators that are made again. */
  generators: string[]
  /** How many chunks of steps tell one function from another. The rest is the state of objects as they were made. */
  keyedChunks?: number
  /** A statement configures a package, and the function does not do so itself. */
  changesPackages?: boolean
}

/** This one finds no set-up, so that all is copied. */
export class SetupReader {
  /** The id of a value that the worker makes for itself. */
  claim?(value: object): number | undefined
  /** Whether the script has put it where a package's exports are. */
  isPlanted?(value: object): boolean
  writtenOf?(fn: object): Written | undefined
  makingOf?(object: object): Making | undefined
  onFunction?(fn: object, analysis: Analysis): void
  /** A function that a package wrote or generated is about to travel as source, or to be looked up among exports. */
  onForeignFunction?(fn: object): void
  onVariable?(fn: object, analysis: Analysis, variable: FreeVariable, value: unknown): void
  onThis?(fn: object, analysis: Analysis, value: unknown): void
  /** May throw `START_OVER`. */
  onRefusal?(refusal: Refusal, route: Route): void
  /** The script will have moved on by the time that the reading goes on. */
  beforeWaiting?(shipped: Analysis[]): void
  /** Called whenever all has been read. Returns whether it gave the graph more. */
  addMore?(shipped: Analysis[]): boolean

  finish(): Findings {
    return { notices: [], generators: [] }
  }
}
