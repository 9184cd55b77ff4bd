// Names what a job's values need of packages, and finds what such names stand for.
import { isDeepStrictEqual, types } from 'node:util'
import { getOrAdd } from '../../base/collections.js'
import { debugFor } from '../../base/debug.js'
import { installedName } from '../../machine/package-dirs.js'
import type { PackageNames } from '../../protocol/code/named-refs.js'
import { codeOf, messageOf } from '../../protocol/errors.js'
import type { BlankClosure, Closure, Origin, PackageState } from '../../protocol/values/names.js'
import { PackageLacking, Refusal } from '../../protocol/values/refusal.js'
import { constructorOf } from '../../protocol/values/shapes.js'
import { builtins, isReference } from '../capture/modules/builtins.js'
import { packageClasses } from './classes.js'
import { blankClosure, type ClosureCode, isRebuilt, keysOfClosure, readClosure } from './closures.js'
import { findAmong, findInstalled, idOfPackage, type PackageId } from './installed.js'
import { follow, type Inventory, type Step } from './inventory.js'
import {
  findAt,
  findInOtherBuild,
  homeOfPrototype,
  inventoriesOf,
  locate,
  locateAmong,
  type Located,
  type Locator
} from './locators.js'
import { homeOf } from './modules.js'

const debug = debugFor('client')

const USE_PLAIN_DATA = 'Send plain data that describes it, and make it again on the other side.'

export interface Reach {
  /** The job's packages. Undefined if they are not known, as to the caller of a deployment. */
  dirs: string[] | undefined
  isWorker: boolean
  /** A package that is not here gives plain data, and no error. */
  isLenient: boolean
}

/** Packages and their modules stay loaded, so what a name has led to is good for every job. */
const found = new Map<string, unknown>()
/** The way back, for a value that is sent on. */
const foundAs = new WeakMap<object, Located>()

function nameOfGlobal(fn: object): string | undefined {
  const ref = builtins.find(fn)
  return ref?.source.type === 'global' ? JSON.stringify({ path: ref.path }) : undefined
}

function findGlobal(path: Step[]): unknown {
  builtins.refresh()
  const value = follow(globalThis, path)
  return typeof value === 'function' && nameOfGlobal(value) ? value : undefined
}

function labelOf(prototype: object): string | undefined {
  const home = homeOfPrototype(prototype)
  if (home === 'user') return undefined
  const dir = inventoriesOf(prototype)[0]!.module.dir
  // A minifier's name for a class says nothing.
  const name = constructorOf(prototype)?.name ?? ''
  return `${name.length > 2 ? `an instance of ${name}, from` : 'a value of'} the package ${installedName(dir)}`
}

export class InstalledNames implements PackageNames {
  /** By a package's name and version. */
  readonly #dirs = new Map<string, string | null>()
  readonly #isSent = new Map<string, boolean>()
  readonly #values = new Map<string, unknown>()

  constructor(private readonly reach: Reach) {}

  nameOf(value: object): string | undefined {
    const located = isRebuilt(value) ? undefined : locate(value)
    return located && this.#sends(located.dir) ? located.name : undefined
  }

  canCopy(prototype: object, isShipped: (link: object) => boolean): boolean {
    return inventoriesOf(prototype).length > 0 && packageClasses.canCopy(prototype, isShipped)
  }

  originOf(prototype: object, namesSingles: boolean): Origin | undefined {
    const inventories = inventoriesOf(prototype)
    return inventories.length > 0 ? this.#origin(labelOf(prototype), inventories, namesSingles) : undefined
  }

  closureOf(fn: object): Closure | undefined {
    const closure = types.isProxy(fn) ? undefined : readClosure(fn)
    if (!closure || !this.#sends(closure.dir)) return undefined
    const { name, dir, inventories } = closure
    const variables = closure.variables.map(({ value, isOfModule }) => {
      const own = isOfModule ? locateAmong(inventories, value) : undefined
      const cameAs = isReference(value) && isRebuilt(fn) ? foundAs.get(value) : undefined
      return { value, name: (own ?? cameAs)?.name }
    })
    const origin = this.#origin(`a function of the package ${installedName(dir)}`, inventories, true)
    return { name, origin, variables, keys: keysOfClosure(fn) }
  }

  obstacleOf(value: object): Refusal | undefined {
    const isFunction = typeof value === 'function'
    const home = isFunction ? homeOf(value) : homeOfPrototype(value)
    if (typeof home !== 'object') return undefined
    const dir = locate(value)?.dir ?? home.dir
    if (!this.#sends(dir)) return new PackageLacking(installedName(dir))
    const name = installedName(home.dir)
    if (isFunction) return new Refusal(`a function of the package ${name} whose state cannot be copied`, USE_PLAIN_DATA)
    if (locate(value)) return new Refusal(`a value of the package ${name} whose state cannot be copied`, USE_PLAIN_DATA)
    return new Refusal(
      `a value of a class that the package ${name} made on request`,
      `If a variable of yours holds that class, name it in the function. Or else: ${USE_PLAIN_DATA.toLowerCase()}`
    )
  }

  resolve(name: string): unknown {
    if (!this.#values.has(name)) this.#values.set(name, this.#find(name, true))
    return this.#values.get(name)
  }

  ownOrCopy(name: string, copy: object): object {
    const own = this.#values.get(name) ?? this.#find(name, false)
    if (!isReference(own)) return copy
    this.#values.set(name, own)
    // A variable may hold another object here, or the same in another state.
    const isAlike = isDeepStrictEqual(own, copy) && isDeepStrictEqual(hiddenIn(own), hiddenIn(copy))
    return isAlike ? own : copy
  }

  blankClosure(name: string): BlankClosure | undefined {
    const code = JSON.parse(name) as ClosureCode
    const dir = this.#dirOf(code)
    return dir === undefined ? undefined : blankClosure({ name, dir }, code, !this.reach.isWorker)
  }

  adopt(blank: object, prototype: object, isShipped: (link: object) => boolean): object {
    return this.canCopy(prototype, isShipped) ? packageClasses.adopt(blank, prototype) : blank
  }

  restore(object: object, { fields, entries }: PackageState): void {
    packageClasses.restoreHiddenState(object, fields)
    this.enter(object, entries)
  }

  enter(object: object, entries: PackageState['entries']): void {
    for (const [name, value] of entries) {
      const collection = this.resolve(name)
      if (types.isWeakMap(collection)) collection.set(object, value)
      else if (types.isWeakSet(collection)) collection.add(object)
    }
  }

  #origin(label: string | undefined, inventories: Inventory[], namesSingles: boolean): Origin {
    return {
      label,
      nameOfPart: value => {
        if (typeof value === 'function') return nameOfGlobal(value) ?? locateAmong(inventories, value)?.name
        return typeof value === 'symbol' || namesSingles ? locateAmong(inventories, value)?.name : undefined
      },
      stateOf: object => stateOf(object, inventories)
    }
  }

  /** Whether the other end has that package. */
  #sends(dir: string): boolean {
    const { dirs, isWorker } = this.reach
    if (isWorker || !dirs) return true
    return getOrAdd(this.#isSent, dir, () => findAmong(dirs, idOfPackage(dir)) !== undefined)
  }

  #dirOf(id: PackageId): string | undefined {
    const { dirs = [], isWorker, isLenient } = this.reach
    const search = (): string | undefined => findAmong(dirs, id) ?? (isWorker ? undefined : findInstalled(id))
    const dir = getOrAdd(this.#dirs, `${id.package}@${id.version}`, () => search() ?? null) ?? undefined
    if (dir !== undefined || isLenient) return dir
    const where = isWorker ? 'the function was sent without. Use that version in it.' : 'is not installed here.'
    throw new Error(`it holds a value of the package ${id.package} ${id.version}, which ${where}`)
  }

  #find(name: string, isNeeded: boolean): unknown {
    const locator = JSON.parse(name) as Locator | { package?: undefined; path: Step[] }
    if (locator.package === undefined) return findGlobal(locator.path)
    const dir = this.#dirOf(locator)
    if (dir === undefined) return undefined
    const value = this.#findIn(dir, name, locator)
    if (value !== undefined || !isNeeded) return value
    throw new Error(`it needs a part of the package ${locator.package} that was made or set up in another process`)
  }

  #findIn(dir: string, name: string, locator: Locator): unknown {
    try {
      const isStranger = this.reach.dirs === undefined
      const inOtherBuild = isStranger ? findInOtherBuild(dir, locator) : undefined
      const value = inOtherBuild ?? getOrAdd(found, dir + name, () => findAt(dir, locator))
      if (isReference(value)) foundAs.set(value, { name, dir })
      return value
    } catch (error) {
      debug('cannot follow %s: %s', name, error)
      const reason = codeOf(error) === 'ERR_REQUIRE_ASYNC_MODULE' ? 'it awaits at its top level' : messageOf(error)
      throw new Error(`the package ${locator.package} cannot be loaded for it: ${reason}`, { cause: error })
    }
  }
}

function stateOf(object: object, inventories: Inventory[]): PackageState | undefined {
  const fields = packageClasses.hiddenStateOf(object)
  const holders = new Set(
    inventories.flatMap(({ weakCollections }) => weakCollections.filter(weak => weak.has(object)))
  )
  if (!fields && holders.size === 0) return undefined
  const entries = [...holders].map((weak): [string, unknown] => [
    locateAmong(inventories, weak)!.name,
    'get' in weak ? weak.get(object) : undefined
  ])
  return { fields: fields ?? [], entries }
}

function hiddenIn(object: object): PackageState | undefined {
  const prototype = Object.getPrototypeOf(object) as object | null
  return prototype ? stateOf(object, inventoriesOf(prototype)) : undefined
}
