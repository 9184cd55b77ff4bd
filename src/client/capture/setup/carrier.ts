// Chooses the objects whose state goes to the workers, once all steps are known.
import { types } from 'node:util'
import { type CarriedState, lostState } from '../../../protocol/code/setup.js'
import { isReseeded, namesGenerator } from '../generators.js'
import type { Graph } from '../graph.js'
import type { DoneSetup } from '../host.js'
import { isReference } from '../modules/builtins.js'
import { isExported } from '../modules/exported.js'
import type { PackagePatch } from '../patches.js'
import type { Analysis } from '../source/analysis.js'
import type { Trace } from '../trace/trace.js'
import { literalOf, Operation } from '../trace/values.js'
import { resultAt, statementAt } from './labels.js'
import type { Makers } from './makers.js'
import type { Inquiry } from './reader.js'
import { concerns, isAlsoIn, isWithin, type Travellers } from './relevance.js'
import { type Carried, States, variablesHeldBy } from './states.js'
import type { Steps } from './steps.js'
import { type Action, chainOf, isResult, mayChange } from './subjects.js'
import { factsAbout } from './survey.js'

export class Carrier {
  readonly states: States
  readonly generators: string[] = []
  keyedChunks: number | undefined
  /** Undefined until the steps are all known. */
  #waiting: Carried[] | undefined
  #inherited: Carried[] = []

  constructor(
    private readonly graph: Graph,
    private readonly trace: Trace,
    private readonly steps: Steps,
    private readonly makers: Makers,
    private readonly actions: Action[],
    private readonly inquiry: Inquiry
  ) {
    this.states = new States(graph, {
      isExported: value => graph.isExport(value) || isExported(value),
      isMade: value => this.#isMadeObject(value)
    })
  }

  inherit(carried: DoneSetup['carried']): void {
    const common = { isUsed: true, change: 'none' } as const
    this.#inherited = carried.map(({ object, about }) => ({
      ...common,
      object,
      about,
      id: this.graph.knownId(object)!
    }))
  }

  /** Whether a worker makes the result of this operation, perhaps by another that gave the same object. */
  isMade(subject: Operation): boolean {
    if (this.steps.of(subject)) return true
    const isDerived = chainOf(subject).some(link => isResult(link) && this.steps.of(link))
    const live = isDerived ? this.makers.liveOf(subject)?.value : undefined
    return isReference(live) && this.#isMadeObject(live)
  }

  /** Objects that the script has used come first, since only their state tells one function from another. */
  addMore(shipped: Analysis[], patches: PackagePatch[], travellers: Travellers): boolean {
    if (!this.#waiting) {
      const made = this.#made(shipped)
      const ofPackages = [...this.#singletons(travellers), ...this.#seeded(shipped, patches)]
      const all = [...new Map([...ofPackages, ...made, ...this.#inherited].map(one => [one.object, one])).values()]
      this.#waiting = all.filter(({ isUsed }) => !isUsed)
      for (const carried of all.filter(({ isUsed }) => isUsed)) this.#carry(carried, shipped)
      return all.length > 0
    }
    if (this.#waiting.length === 0) return false
    this.keyedChunks = this.graph.stepChunks.length
    for (const carried of this.#waiting.splice(0)) this.#carry(carried, shipped)
    return true
  }

  #isMadeObject(value: object): boolean {
    const maker = this.makers.makerOf(value)
    return maker !== undefined && isResult(maker) && this.steps.of(maker) !== undefined
  }

  #made(shipped: Analysis[]): Carried[] {
    return this.steps.operations.filter(isResult).flatMap(operation => {
      const object = this.makers.liveOf(operation)?.value
      const isOwn = isReference(object) && this.makers.makerOf(object) === operation && !isExported(object)
      if (!isOwn || this.#isRunningScript(object)) return []
      const { result: id } = this.steps.of(operation)!
      return [{ object, id, operation, about: resultAt(operation.site), ...this.#historyOf(object, shipped) }]
    })
  }

  /** As a lock is whose holder has started the map. */
  #isRunningScript(object: object): boolean {
    const isUnderWay = (value: unknown): boolean => {
      const literal = literalOf(value)
      return literal !== undefined && this.trace.isUnderWay(literal.node)
    }
    const runsCallback = ({ operation, subject, isSetUp }: Action): boolean =>
      !isSetUp &&
      subject !== undefined &&
      this.makers.knownLiveOf(subject) === object &&
      operation.args.some(isUnderWay)
    return this.actions.some(runsCallback)
  }

  #historyOf(object: object, shipped: Analysis[]): Pick<Carried, 'isUsed' | 'change'> {
    const isOfObject = (subject: Operation | undefined): boolean =>
      subject !== undefined && this.makers.knownLiveOf(subject) === object
    const isOnlyOnWorker = ({ isDoubtful, site }: Operation): boolean => isDoubtful && isWithin(site, shipped)
    const left = this.actions.filter(
      ({ operation, subject, objects }) => !this.steps.of(operation) && [subject, ...objects].some(isOfObject)
    )
    const changes = left.filter(({ purpose, operation }) => purpose === 'set-up' && !isOnlyOnWorker(operation))
    const isSure = changes.some(({ operation }) => !operation.isDoubtful)
    const isUsedElsewhere = left.some(({ operation }) => !isWithin(operation.site, shipped))
    const use = left.length > 0 && !isUsedElsewhere ? 'as-on-workers' : 'none'
    const change: CarriedState['change'] = isSure ? 'sure' : changes.length > 0 ? 'maybe' : use
    return { isUsed: left.length > 0, change }
  }

  /** An instance that a package exports, such as its default logger, has a state like any other. */
  #singletons(travellers: Travellers): Carried[] {
    return this.actions.flatMap(action => {
      const { operation, subject } = action
      const isOnPackage = subject?.how === 'load' && concerns(action, travellers, () => false)
      if (!isOnPackage || !mayChange(action) || operation.isDoubtful || this.steps.of(operation)) return []
      const holder = chainOf(operation).findLast(isResult)?.target
      const object = holder instanceof Operation ? this.makers.peek(holder)?.value : undefined
      const isInstance =
        isReference(object) && typeof object === 'object' && !types.isProxy(object) && factsAbout(object).isOfPackage
      // Set-up that is not repeated has its own notice.
      if (!isInstance || action.purpose === 'set-up') return []
      const about = `the object of ${statementAt(operation.site)}`
      const id = this.steps.add(holder as Operation, 'guess', about)
      return [{ object, id, operation: holder as Operation, about, isUsed: true, change: 'none' as const }]
    })
  }

  /** A generator that a package has of its own, or has put in the place of `Math.random`, may have been drawn from. */
  #seeded(shipped: Analysis[], patches: PackagePatch[]): Carried[] {
    const seedings = this.actions.filter(
      ({ operation, subject }) =>
        this.steps.of(operation) &&
        operation.isStatement &&
        /seed/i.test(operation.verb) &&
        subject &&
        !isResult(subject)
    )
    const random = patches.find(({ holder, key }) => holder === Math && key === 'random')
    const replacesRandom = (operation: Operation): boolean =>
      operation.target === Math
        ? operation.how === 'set'
        : isResult(operation) && chainOf(operation).at(-1)!.how === 'load'
    const last = seedings.at(-1)?.operation ?? (random && this.steps.operations.findLast(replacesRandom))
    if (!last) return []
    const about = statementAt(last.site)
    if (!isAlsoIn(last.site, shipped)) this.generators.push(about)
    const holders = seedings.flatMap(({ operation: { target, key } }) =>
      key && target instanceof Operation ? [target] : []
    )
    const found = holders.map((holder): [Operation, unknown] => [holder, this.makers.peek(holder)?.value])
    if (random) found.push([new Operation('get', Infinity, last.site, Math, 'random'), random.value])
    return [...new Map(found)].flatMap(([operation, object]) => {
      if (!isReference(object)) return []
      return [{ object, id: this.steps.add(operation, 'guess', about), operation, about, isUsed: true, change: 'none' }]
    })
  }

  #carry(carried: Carried, shipped: Analysis[]): void {
    const { operation, about, isUsed } = carried
    if (operation && this.inquiry.barredStates.has(operation.site.node)) {
      if (isUsed) this.states.notices.push(lostState(about))
      return
    }
    const snapshot = this.states.add(carried)
    if (!snapshot || !operation || !isResult(operation)) return
    const env = variablesHeldBy(snapshot)
    for (const link of env.length > 0 ? chainOf(operation).filter(isResult) : []) {
      const step = this.steps.of(link)
      if (step) step.env = [...new Map([...(step.env ?? []), ...env])]
    }
    const words = [
      ...chainOf(operation).map(({ verb, key }) => (typeof key === 'string' ? key : verb)),
      snapshot.root.kind
    ]
    if (namesGenerator(words, snapshot.names) && !isReseeded(shipped, about)) this.generators.push(about)
  }
}
