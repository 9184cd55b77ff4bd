// The steps that a worker repeats, gathered in any order and given in the script's.
import type { ModuleSource, Ref } from '../../../protocol/code/code.js'
import type { Operands, SetupStep, Weight } from '../../../protocol/code/setup.js'
import type { Graph } from '../graph.js'
import type { DoneStep } from '../host.js'
import { isReference } from '../modules/builtins.js'
import { detached } from '../trace/heap.js'
import type { Operation } from '../trace/values.js'
import { type Arguments, Obstacle } from './arguments.js'

const WEIGHTS: Weight[] = ['guess', 'sets-up', 'makes']

type MadeRef = Extract<Ref, { kind: 'made' }>

export class Steps {
  readonly #steps = new Map<Operation, SetupStep<ModuleSource>>()
  readonly #inherited: SetupStep<ModuleSource>[] = []

  constructor(
    private readonly graph: Graph,
    private readonly args: Arguments
  ) {}

  get operations(): Operation[] {
    return [...this.#steps.keys()]
  }

  of(operation: Operation): SetupStep<ModuleSource> | undefined {
    return this.#steps.get(operation)
  }

  /** In a worker: what it has done for its own job, which a nested job needs too. */
  inherit(done: DoneStep[]): void {
    const { graph } = this
    for (const { step, operands, result } of done) {
      const id = graph.add({}, { kind: 'made', isShared: false })
      if (isReference(result) && graph.knownId(result) === undefined) this.bind(id, result)
      const index = operands && graph.addValue(step.about, () => operands)
      this.#inherited.push({ ...step, result: id, operands: index })
    }
  }

  /** Returns the id of its result. It must have no `Obstacle`. */
  add(operation: Operation, weight: Weight, about: string): number {
    const known = this.#steps.get(operation)
    if (known && WEIGHTS.indexOf(known.weight) >= WEIGHTS.indexOf(weight)) return known.result
    const step = known ? Object.assign(known, { weight, about }) : this.#create(operation, weight, about)
    const repeat = this.args.repeatOf(operation)
    if (repeat instanceof Obstacle) throw repeat
    for (const needed of repeat.needs) this.add(needed, weight, about)
    return step.result
  }

  /** Lets the script's own object travel as the result of a step. */
  bind(id: number, live: object): void {
    const ref = this.graph.refs[id] as MadeRef
    this.graph.alias(live, id)
    // An object that a call has changed and returns must not arrive as the script's own.
    ref.isShared = typeof live === 'function'
  }

  inOrder(): SetupStep<ModuleSource>[] {
    const own = this.operations.sort((a, b) => a.at - b.at)
    // One that may not have run is given the settings as they are now, which no other may undo.
    const last = own.filter(one => one.isDoubtful && (one.how === 'set' || this.args.showsItsOptions(one)))
    const ordered = [...own.filter(one => !last.includes(one)), ...last]
    return [...this.#inherited, ...ordered.map(one => this.#steps.get(one)!)]
  }

  #create(operation: Operation, weight: Weight, about: string): SetupStep<ModuleSource> {
    const { graph } = this
    const result = graph.add(operation, { kind: 'made', isShared: false })
    const step: SetupStep<ModuleSource> = { how: operation.how, result, weight, about }
    this.#steps.set(operation, step)
    if (operation.module) return Object.assign(step, { source: graph.sourceOf(operation.module) })
    const read = (): Operands => {
      const repeat = this.args.repeatOf(operation)
      if (repeat instanceof Obstacle) throw repeat
      // A call that is only guessed to be set-up may change what it is given, which the function may use too.
      const isGuess = step.weight === 'guess' && operation.isStatement
      return [repeat.target, repeat.key, isGuess ? (detached(repeat.args) as unknown[]) : repeat.args]
    }
    step.operands = graph.along({ via: [], owner: operation }, () => graph.addValue(about, read))
    return step
  }
}
