// Has a worker load the packages that have patched the script's builtins, or another package, before any other.
import { getOrAdd } from '../../../base/collections.js'
import { installedName } from '../../../machine/package-dirs.js'
import type { ModuleSource } from '../../../protocol/code/code.js'
import type { Graph } from '../graph.js'
import type { PackageModule } from '../modules/package-index.js'
import type { BuiltinPatches, PackagePatch } from '../patches.js'
import type { Analysis } from '../source/analysis.js'
import type { Trace } from '../trace/trace.js'
import { Operation } from '../trace/values.js'
import { companionsOf, loadsLeadingTo, Travellers } from './relevance.js'

export class Polyfills {
  readonly notices = new Set<string>()
  /** Those that a worker gets too. */
  readonly patches = new Map<object, PackagePatch>()
  readonly #first = new Set<PackageModule>()
  readonly #reads = new Map<object, Operation>()

  /** `builtinPatches` is undefined in a worker, whose patches have come with its own job. */
  constructor(
    private readonly graph: Graph,
    private readonly trace: Trace,
    private readonly builtinPatches: BuiltinPatches | undefined
  ) {}

  get first(): ModuleSource[] {
    return [...this.#first].map(module => this.graph.sourceOf(module))
  }

  /** Returns the first load of the script's that may have led to the package in `dir`. */
  include(dir: string): Operation | undefined {
    const loads = loadsLeadingTo(this.trace.heap, dir)
    for (const { module } of loads) this.#loadFirst(module!)
    return loads[0]
  }

  addMore(shipped: Analysis[], inputPackages: string[]): void {
    const travellers = new Travellers([...this.graph.packageDirs, ...inputPackages])
    for (const module of companionsOf(this.trace.heap, travellers)) this.#loadFirst(module)
    for (const patch of this.builtinPatches?.ofPackages(shipped, travellers.dirs.length > 0) ?? []) {
      const isMissed = patch.isNamed && patch.holder !== globalThis && !travellers.has(patch.dir)
      if (this.include(patch.dir)) this.patches.set(patch.value, patch)
      else if (isMissed) this.#tellOfMissed(patch)
    }
  }

  /** If a package has put this value on a builtin: the operation that finds it there once the set-up is over. */
  readOf(value: object): Operation | undefined {
    const patch = this.builtinPatches?.find(value)
    if (!patch || Object.getOwnPropertyDescriptor(patch.holder, patch.key)!.value !== value) return undefined
    const [load] = loadsLeadingTo(this.trace.heap, patch.dir)
    const isScriptsGlobal = load !== undefined && this.trace.globalNamed(patch.key, load.site.script) !== undefined
    if (!load || isScriptsGlobal) return undefined
    this.include(patch.dir)
    return getOrAdd(this.#reads, value, () => new Operation('get', Infinity, load.site, patch.holder, patch.key))
  }

  isRead(value: object): boolean {
    return this.#reads.has(value)
  }

  #loadFirst(module: PackageModule): void {
    this.#first.add(module)
    this.graph.sourceOf(module)
  }

  #tellOfMissed({ key, dir }: PackagePatch): void {
    this.notices.add(
      `the function uses .${key}, which the package ${installedName(dir)} has changed in the script but not on workers. ` +
        'Import that package in the script itself.'
    )
  }
}
