// Watches a function being copied, and has it read again with a trace as soon as its script's set-up matters.
import { types } from 'node:util'
import type { Graph } from '../graph.js'
import type { CaptureHost } from '../host.js'
import { isExported } from '../modules/exported.js'
import { isRegistered } from '../modules/package-index.js'
import { packageOf } from '../origins.js'
import type { BuiltinPatches } from '../patches.js'
import type { Analysis } from '../source/analysis.js'
import { Trace } from '../trace/trace.js'
import { type Inquiry, SetupReader, START_OVER } from './reader.js'
import { companionsOf, concerns, Travellers } from './relevance.js'
import { actionsOf, isResult, mayChange } from './subjects.js'
import { factsAbout, isCopyableAlone } from './survey.js'

export class SetupWatch extends SetupReader {
  /** Packages whose ES modules are being looked through. */
  readonly #awaited: string[] = []
  #trace: Trace | undefined

  constructor(
    private readonly graph: Graph,
    private readonly patches: BuiltinPatches,
    private readonly host: CaptureHost,
    private readonly inquiry: Inquiry,
    private readonly inputPackages: string[]
  ) {
    super()
    if (host.setup?.steps.length) this.#startOver()
  }

  override claim(value: object): undefined {
    const isInstance = typeof value === 'object' && !types.isProxy(value) && factsAbout(value).isOfPackage
    if (isInstance && !this.graph.isExport(value) && !isCopyableAlone(value)) this.#startOver()
    return undefined
  }

  override onFunction(fn: object, analysis: Analysis): void {
    this.inquiry.moment.addWitness(fn, analysis)
  }

  override onForeignFunction(fn: object): void {
    if (!isExported(fn)) this.#startOver()
    this.#awaited.push(packageOf(fn)!)
  }

  override onRefusal(): void {
    this.#startOver()
  }

  override beforeWaiting(shipped: Analysis[]): void {
    this.addMore(shipped)
  }

  override addMore(shipped: Analysis[]): boolean {
    const dirs = [...this.graph.packageDirs, ...this.#awaited, ...this.inputPackages]
    const isInWorker = this.host.packageDirs !== undefined
    if (!isInWorker && this.patches.ofPackages(shipped, dirs.length > 0).length > 0) this.#startOver()
    if (dirs.length === 0) return false
    this.#trace ??= Trace.of(this.inquiry.moment, false, isInWorker)
    const { heap } = this.#trace
    const travellers = new Travellers(dirs)
    const isSetUp = actionsOf(heap).some(action => mayChange(action) && concerns(action, travellers, () => false))
    const mayNeedCall = this.graph.refs.some(
      ref => ref.kind === 'export' && ref.source.type === 'package' && isRegistered(ref.path)
    )
    if (mayNeedCall && heap.operations.some(isResult)) this.#startOver()
    if (isSetUp || companionsOf(heap, travellers).length > 0) this.#startOver()
    return false
  }

  #startOver(): never {
    this.inquiry.depth = 'tracing'
    throw START_OVER
  }
}
