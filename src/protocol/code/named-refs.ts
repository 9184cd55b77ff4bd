import { getOrAdd } from '../../base/collections.js'
import { encodeCbor } from '../cbor.js'
import { contentHash } from '../hash.js'
import type { Refs } from '../values/kinds.js'
import type { BlankClosure, Closure, Names, Origin, PackageState } from '../values/names.js'
import type { Refusal } from '../values/refusal.js'
import { constructorOf, intrinsicName } from '../values/shapes.js'
import type { Code } from './code.js'
import { chainOf, RefTable } from './ref-table.js'

type IsShipped = (link: object) => boolean

/** The part of `Names` that looks into packages. */
export interface PackageNames extends Omit<Names, 'nameOf' | 'originOf'> {
  nameOf(value: object): string | undefined
  canCopy(prototype: object, isShipped: IsShipped): boolean
  originOf(prototype: object, namesSingles: boolean): Origin | undefined
  adopt(blank: object, prototype: object, isShipped: IsShipped): object
}

const CODE_NAME = /^code:(\w+):(\d+)$/
const NO_CODE = new RefTable()

/** Stands for a function with all that it captured, wherever its files are. */
export function identityOf(code: Code): string {
  const units = code.units.map(({ source, names }) => [source, names])
  return contentHash(encodeCbor([units, code.refs, code.steps])).slice(0, 24)
}

export interface Naming {
  /** Called only once a value needs it, since it takes long to load. Undefined if no package can be involved. */
  packages: (() => PackageNames) | undefined
  /** For inputs. A checkpoint knows them by their bytes, so one whose class has a ref is copied whole, as it always was. */
  keepsBytes?: boolean
  /** For the results of a detached job, whose reader may have other code or none: that of `identityOf`. */
  identity?: () => string
  /** For a reader of those: the refs of the code with that identity, if it has them. */
  codeOf?: (identity: string) => Refs | undefined
}

/** A job's refs, and names for what they do not cover. */
export class NamedRefs implements Refs, Names {
  readonly names: Names = this
  #job: Refs
  #packages: PackageNames | undefined
  #identity: string | undefined
  readonly #origins = new WeakMap<object, Origin | null>()
  readonly #inheritable = new WeakMap<object, boolean>()

  constructor(
    job: Refs | undefined,
    private readonly naming: Naming
  ) {
    this.#job = job ?? NO_CODE
  }

  idOf(value: object | symbol): number | undefined {
    return this.naming.identity ? undefined : this.#job.idOf(value)
  }

  valueOf(id: number): unknown {
    return this.#job.valueOf(id)
  }

  canInherit(prototype: object): boolean {
    return getOrAdd(this.#inheritable, prototype, () => {
      if (this.#job.canInherit(prototype)) return true
      if (!this.#packagesFor(prototype)?.canCopy(prototype, this.#isShipped)) return false
      return this.#job.idOf(prototype) !== undefined || this.nameOf(prototype) !== undefined
    })
  }

  hiddenStateOf(object: object): unknown[] | undefined {
    return this.#job.hiddenStateOf(object)
  }

  /** A package's class is the base of the user's, so its `#members` come first. */
  adopt(blank: object, prototype: object): object {
    const branded = this.#packagesFor(prototype)?.adopt(blank, prototype, this.#isShipped) ?? blank
    return this.#job.adopt(branded, prototype)
  }

  restoreHiddenState(object: object, state: unknown[]): void {
    if (this.#job !== NO_CODE) this.#job.restoreHiddenState(object, state)
  }

  nameOf(value: object | symbol): string | undefined {
    if (this.idOf(value) !== undefined) return undefined
    const isOfJob = typeof value === 'symbol' || this.#isShipped(value)
    const ofPackage = isOfJob ? undefined : this.#open()?.nameOf(value)
    const id = this.#job.idOf(value)
    if (ofPackage !== undefined || id === undefined) return ofPackage
    this.#identity ??= this.naming.identity!()
    return `code:${this.#identity}:${id}`
  }

  originOf(prototype: object): Origin | undefined {
    const find = (): Origin | undefined => {
      const isAsBefore = this.naming.keepsBytes === true && this.#job.canInherit(prototype)
      return this.#packagesFor(prototype)?.originOf(prototype, !isAsBefore)
    }
    return getOrAdd(this.#origins, prototype, () => find() ?? null) ?? undefined
  }

  closureOf(fn: object): Closure | undefined {
    return this.#open()?.closureOf(fn)
  }

  obstacleOf(value: object): Refusal | undefined {
    return this.#open()?.obstacleOf(value)
  }

  resolve(name: string): unknown {
    const [, identity, id] = CODE_NAME.exec(name) ?? []
    if (identity === undefined) return this.#needed().resolve(name)
    const code = this.naming.codeOf?.(identity)
    if (code) this.#job = code
    return code?.valueOf(Number(id))
  }

  ownOrCopy(name: string, copy: object): object {
    return this.#needed().ownOrCopy(name, copy)
  }

  blankClosure(name: string): BlankClosure | undefined {
    return this.#needed().blankClosure(name)
  }

  restore(object: object, state: PackageState): void {
    this.#needed().restore(object, state)
  }

  enter(object: object, entries: PackageState['entries']): void {
    this.#needed().enter(object, entries)
  }

  /** For a function, or the prototype of one. */
  readonly #isShipped = (value: object): boolean => {
    const fn = typeof value === 'function' ? value : constructorOf(value)
    return fn !== undefined && this.#job.ships?.(fn) === true
  }

  #open(): PackageNames | undefined {
    this.#packages ??= this.naming.packages?.()
    return this.#packages
  }

  #needed(): PackageNames {
    const packages = this.#open()
    if (!packages) throw new Error('it holds a value of a package, and the function uses none. Use that package in it.')
    return packages
  }

  /** The user's own classes and JavaScript's need no look into packages. */
  #packagesFor(prototype: object): PackageNames | undefined {
    for (const link of chainOf(prototype)) if (!intrinsicName(link) && !this.#isShipped(link)) return this.#open()
    return undefined
  }
}
