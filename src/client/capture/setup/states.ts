// Sends the present state of each object that a worker makes again.
import { types } from 'node:util'
import { debugFor } from '../../../base/debug.js'
import { type CarriedState, lostState } from '../../../protocol/code/setup.js'
import type { Graph } from '../graph.js'
import type { Operation } from '../trace/values.js'
import { textOf } from './parts.js'
import { Snapshot, type Surroundings } from './snapshot.js'
import { losesStateInSilence } from './survey.js'

const debug = debugFor('client')

/** Each takes several questions to the inspector, here and on every worker. */
const MAX_CLOSURES = { inAll: 400, ofUsed: 48, ofUnused: 6 }
const MIN_VARIABLE_CHARS = 4

export interface Carried {
  object: object
  /** Stands for it on the worker. */
  id: number
  /** Undefined for one that a nested job inherits. */
  operation?: Operation
  about: string
  /** Whether the script has worked with it in ways that no step repeats. */
  isUsed: boolean
  change: CarriedState['change']
}

/** Marks the part of the graph that a state needs. */
export class StateOwner {
  constructor(readonly operation: Operation | undefined) {}
}

export class States {
  readonly sent: CarriedState[] = []
  readonly notices: string[] = []
  #closuresLeft = MAX_CLOSURES.inAll

  constructor(
    private readonly graph: Graph,
    private readonly around: Surroundings
  ) {}

  add({ object, id, operation, about, isUsed, change }: Carried): Snapshot | undefined {
    const { graph } = this
    const snapshot = this.#take(object, isUsed)
    if ((snapshot?.isPartial ?? true) && (change === 'maybe' || change === 'sure')) this.notices.push(lostState(about))
    if (!snapshot) return undefined
    const route = { via: [], owner: new StateOwner(operation) }
    const shell = graph.along(route, () => graph.addValue(about, () => snapshot.root))
    const hidesState = typeof object === 'object' && !types.isProxy(object) && losesStateInSilence(object)
    this.sent.push({ object: id, shell, about, change, text: hidesState ? textOf(object) : undefined })
    return snapshot
  }

  #take(object: object, isUsed: boolean): Snapshot | undefined {
    const closures = Math.min(this.#closuresLeft, isUsed ? MAX_CLOSURES.ofUsed : MAX_CLOSURES.ofUnused)
    try {
      const snapshot = new Snapshot(object, this.around, closures)
      this.#closuresLeft -= snapshot.closuresRead
      return snapshot
    } catch (error) {
      debug('cannot read the state of an object: %s', error)
      return undefined
    }
  }
}

/** An object that has taken a key or an address from the environment has it as its own state. */
export function variablesHeldBy({ texts }: Snapshot): [name: string, value: string][] {
  const all = Object.entries(process.env) as [string, string][]
  return all.filter(
    ([, value]) => value.length >= MIN_VARIABLE_CHARS && texts.has(value) && !/^(\/|[A-Z]:\\)/.test(value)
  )
}
