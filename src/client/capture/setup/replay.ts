// Decides which objects a worker makes again, and which of the script's statements it repeats.
import { types } from 'node:util'
import { installedName } from '../../../machine/package-dirs.js'
import { offerFor, REPEAT_INSIDE } from '../../../protocol/code/setup.js'
import type { AnyFunction } from '../../../protocol/values/kinds.js'
import type { Refusal } from '../../../protocol/values/refusal.js'
import { constructorOf } from '../../../protocol/values/shapes.js'
import type { Graph } from '../graph.js'
import type { CaptureHost } from '../host.js'
import { isReference } from '../modules/builtins.js'
import { isExported } from '../modules/exported.js'
import { isGenerated, packageOf } from '../origins.js'
import type { BuiltinPatches } from '../patches.js'
import { labelOf, type Making, NO_MAKER, type Route } from '../route.js'
import type { Analysis, FreeVariable } from '../source/analysis.js'
import { Trace } from '../trace/trace.js'
import { literalOf, Operation } from '../trace/values.js'
import { Arguments, Obstacle, type Written } from './arguments.js'
import { Carrier } from './carrier.js'
import { resultAt, statementAt } from './labels.js'
import { Makers } from './makers.js'
import { Polyfills } from './polyfills.js'
import { type Findings, type Inquiry, SetupReader, START_OVER } from './reader.js'
import { concerns, isAlsoIn, isWithin, Travellers } from './relevance.js'
import { StateOwner } from './states.js'
import { Steps } from './steps.js'
import { type Action, actionsOf, chainOf, isResult, packageBehind } from './subjects.js'
import { factsAbout, isCopyableAlone, losesStateInSilence, survey } from './survey.js'

/** Each costs one more reading of the function. */
const MAX_BARRED = 16

export class SetupReplay extends SetupReader {
  readonly #trace: Trace
  readonly #makers: Makers
  readonly #args: Arguments
  readonly #steps: Steps
  readonly #carrier: Carrier
  readonly #polyfills: Polyfills
  readonly #actions: Action[]
  /** The actions that have been repeated or given up. */
  readonly #decided = new Set<Action>()
  readonly #missed: [Action, reason: string][] = []
  /** Those that have not been looked at for being classes. */
  readonly #madeFunctions: [AnyFunction, Operation][] = []
  readonly #obstacles = new Map<object, string>()
  readonly #notices = new Set<string>()
  readonly #warnedOf = new Set<unknown>()
  #shipped: Analysis[] = []

  constructor(
    private readonly graph: Graph,
    patches: BuiltinPatches,
    private readonly host: CaptureHost,
    private readonly inquiry: Inquiry,
    private readonly inputPackages: string[],
    entry: object
  ) {
    super()
    const isInWorker = host.packageDirs !== undefined
    this.#trace = Trace.of(inquiry.moment, true, isInWorker)
    this.#polyfills = new Polyfills(graph, this.#trace, isInWorker ? undefined : patches)
    this.#makers = new Makers(this.#trace)
    this.#args = new Arguments(this.#trace, this.#makers, live => this.#isCopyable(live), inquiry.barred)
    this.#steps = new Steps(graph, this.#args)
    this.#actions = actionsOf(this.#trace.heap)
    this.#carrier = new Carrier(graph, this.#trace, this.#steps, this.#makers, this.#actions, inquiry)
    if (this.#trace.isMapCall) this.#makers.match(this.#trace.argument, entry)
    if (!host.setup) return
    this.#steps.inherit(host.setup.steps)
    this.#carrier.inherit(host.setup.carried)
  }

  override claim(value: object): number | undefined {
    if (value instanceof Operation) return this.#steps.add(value, 'makes', resultAt(value.site))
    if (!this.#makers.makerOf(value) && this.#isSpoiltByCopy(value)) this.#makers.matchAll()
    const maker = this.#makers.makerOf(value) ?? this.#polyfills.readOf(value)
    const isLookedUp = maker !== undefined && isExported(value) && !this.isPlanted(value)
    if (!maker || isLookedUp || this.#isCopyable(value)) return this.#copy(value)
    const obstacle = this.#obstacleTo(value, maker)
    if (obstacle) {
      this.#obstacles.set(value, obstacle)
      return this.#copy(value)
    }
    const id = this.#steps.add(maker, 'makes', resultAt(maker.site))
    this.#steps.bind(id, value)
    if (typeof value === 'function') this.#madeFunctions.push([value as AnyFunction, maker])
    return id
  }

  override isPlanted(value: object): boolean {
    return this.#polyfills.isRead(value) || this.#makers.isPlanted(value)
  }

  override writtenOf(fn: object): Written | undefined {
    return this.#args.written.get(fn)
  }

  override makingOf(object: object): Making | undefined {
    const maker = this.#makers.makerOf(object)
    const obstacle = this.#obstacles.get(object)
    if (maker && obstacle) return { dir: packageBehind(maker), obstacle }
    if (types.isProxy(object) || typeof object === 'function' || !factsAbout(object).isOfPackage) return undefined
    const ownClass = constructorOf(Object.getPrototypeOf(object) as object)
    return { dir: ownClass && packageOf(ownClass) }
  }

  override onFunction(fn: object, analysis: Analysis): void {
    this.inquiry.moment.addWitness(fn, analysis)
  }

  override onVariable(fn: object, { script }: Analysis, { name, declaration }: FreeVariable, value: unknown): void {
    if (!script.isUsers || !isReference(value) || value instanceof Operation) return
    const own = literalOf(this.#makers.standInOf(fn))?.scope.lookUp(name)
    const binding = own ?? (declaration && this.#trace.bindingOf(declaration))
    this.#makers.match(binding ? binding.value : this.#trace.globalNamed(name, script), value)
  }

  override onThis(fn: object, { node }: Analysis, value: unknown): void {
    this.#makers.match(this.#trace.thisOf(this.#makers.standInOf(fn), node), value)
  }

  override onRefusal(refusal: Refusal, { owner }: Route): void {
    const { barred, barredStates } = this.inquiry
    const culprit = owner instanceof StateOwner ? owner.operation : owner
    const mayBar = culprit instanceof Operation && barred.size + barredStates.size < MAX_BARRED
    if (mayBar && owner instanceof StateOwner) barredStates.add(culprit.site.node)
    else if (mayBar) barred.set(culprit.site.node, `it is given ${refusal.what}`)
    else if (this.inquiry.depth === 'tracing' && this.#actions.length > 0) this.inquiry.depth = 'remaking'
    else return
    throw START_OVER
  }

  override beforeWaiting(): void {
    this.#makers.matchAll()
  }

  override addMore(shipped: Analysis[]): boolean {
    this.#shipped = shipped
    const count = (): number => this.graph.refs.length + this.graph.packageDirs.length + this.#decided.size
    const before = count()
    this.#polyfills.addMore(shipped, this.inputPackages)
    for (const [fn, maker] of this.#madeFunctions.splice(0)) this.#prepareClass(fn, maker)
    const travellers = new Travellers([...this.graph.packageDirs, ...this.inputPackages])
    for (const action of this.#actions) {
      const isOpen = action.isSetUp && !this.#decided.has(action)
      if (isOpen && concerns(action, travellers, subject => this.#carrier.isMade(subject))) this.#repeat(action)
    }
    return count() > before || this.#carrier.addMore(shipped, [...this.#polyfills.patches.values()], travellers)
  }

  override finish(): Findings {
    const steps = this.#steps.inOrder()
    const first = [...(this.host.setup?.first ?? []), ...this.#polyfills.first]
    const { states, generators, keyedChunks } = this.#carrier
    for (const [action, reason] of this.#missed) this.#tellOfMissed(action, reason)
    return {
      setup: steps.length + first.length > 0 ? { first, steps, states: states.sent } : undefined,
      notices: [...this.#notices, ...this.#polyfills.notices, ...states.notices],
      generators,
      keyedChunks,
      changesPackages: this.#actions.some(action => this.#steps.of(action.operation) && this.#isOwedToPackage(action))
    }
  }

  #isCopyable(live: unknown): boolean {
    if (!isReference(live)) return true
    const isExport = (value: object): boolean =>
      !this.isPlanted(value) && (this.graph.isExport(value) || isExported(value))
    const { isCopyable, isOfPackage } = survey(live, isExport)
    return isCopyable && !(isOfPackage && this.inquiry.depth === 'remaking')
  }

  #isSpoiltByCopy(value: object): boolean {
    if (types.isProxy(value)) return true
    if (typeof value === 'function') return (packageOf(value) !== undefined || isGenerated(value)) && !isExported(value)
    return factsAbout(value).isOfPackage && (this.inquiry.depth === 'remaking' || !isCopyableAlone(value))
  }

  #obstacleTo(value: object, maker: Operation): string | undefined {
    if (types.isPromise(value)) return 'it is under way'
    if (survey(value, isExported).holdsAddon) return 'it holds what a native addon has opened'
    const repeat = this.#args.repeatOf(maker)
    return repeat instanceof Obstacle ? repeat.message : undefined
  }

  #copy(value: object): undefined {
    const isSpoilt = typeof value === 'object' && !types.isProxy(value) && losesStateInSilence(value)
    const { variable } = this.graph.route
    if (!isSpoilt || this.graph.isExport(value) || this.#warnedOf.has(variable?.value)) return undefined
    this.#warnedOf.add(variable?.value)
    const about = variable ? labelOf(variable) : this.graph.trail
    const { dir, obstacle = NO_MAKER } = this.makingOf(value) ?? {}
    this.#notices.add(
      `${about} has an object of ${dir ? `the package ${installedName(dir)}` : 'a package'} that may not work as a copy. ` +
        `A worker cannot make it again, because ${obstacle}. ${offerFor(about)}`
    )
    return undefined
  }

  /** A class may finish its prototype when its first instance is made, and only then can instances travel. */
  #prepareClass(fn: AnyFunction, maker: Operation): void {
    const prototype: unknown = Object.getOwnPropertyDescriptor(fn, 'prototype')?.value
    if (!isReference(prototype) || constructorOf(prototype) !== fn || Reflect.ownKeys(prototype).length < 2) return
    const isConstruction = ({ operation }: Action): boolean =>
      operation.target === maker && operation.key === undefined && !(this.#args.repeatOf(operation) instanceof Obstacle)
    const first = this.#actions.find(isConstruction)?.operation
    if (!first) return
    this.#steps.add(first, 'guess', statementAt(first.site))
    this.graph.addPrototype(fn)
  }

  #repeat(action: Action): void {
    const { operation, purpose } = action
    const decorated = operation.decorates && this.#makers.liveOf(operation.decorates)?.value
    if (operation.how === 'decorate' && this.graph.knownId(decorated) === undefined) return
    this.#decided.add(action)
    if (operation.isDoubtful && isWithin(operation.site, this.#shipped)) return
    // What an assignment has left can be looked at.
    const calls = chainOf(operation).filter(link => isResult(link) || link.how === 'delete')
    const isSure =
      !calls.some(link => link.isDoubtful && (link === operation || !link.isKept)) ||
      this.#args.showsItsOptions(operation)
    const repeat = isSure ? this.#args.repeatOf(operation) : new Obstacle('it cannot be told whether it ran')
    if (repeat instanceof Obstacle) return void this.#missed.push([action, repeat.message])
    const isGuess = purpose === 'guess' || operation.isTried
    if (purpose === 'guess' && this.#args.isRisky(action)) return
    const patchedBy = chainOf(operation).at(-1)!.patchedBy
    if (patchedBy) this.#polyfills.include(patchedBy)
    this.#steps.add(operation, isGuess ? 'guess' : 'sets-up', statementAt(operation.site))
  }

  /** Whether a worker's package is wrong without it. What is done to an object is in that object's state. */
  #isOwedToPackage({ operation, purpose, subject, objects }: Action): boolean {
    const isOnObject = subject ? isResult(subject) : operation.how !== 'set' && objects.some(isResult)
    return purpose === 'set-up' && !isOnObject && !isAlsoIn(operation.site, this.#shipped)
  }

  #tellOfMissed(action: Action, reason: string): void {
    const { operation } = action
    const isRepeatedOnce =
      operation.isDoubtful && this.#steps.operations.some(({ site }) => site.node === operation.site.node)
    if (isRepeatedOnce || !this.#isOwedToPackage(action)) return
    this.#notices.add(
      `${statementAt(operation.site)} is not repeated on the workers, because ${reason}. ${REPEAT_INSIDE}`
    )
  }
}
