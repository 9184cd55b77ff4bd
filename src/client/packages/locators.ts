// Says where in its package a class, function or object is, and finds it there again in another process.
import { join, relative, sep } from 'node:path'
import { types } from 'node:util'
import { getOrAdd } from '../../base/collections.js'
import { debugFor } from '../../base/debug.js'
import { chainOf } from '../../protocol/code/ref-table.js'
import { ProtocolError } from '../../protocol/errors.js'
import { contentHash } from '../../protocol/hash.js'
import { constructorOf, intrinsicName } from '../../protocol/values/shapes.js'
import { enableDebugger } from '../capture/inspect/session.js'
import { dependsOn, idOfPackage, type PackageId } from './installed.js'
import { follow, hasMethods, Inventory, nameOf, type Step } from './inventory.js'
import { exportsOf, type Home, homeOf, isInFile, loadedFiles, type PackageFile } from './modules.js'

const debug = debugFor('client')

/** A file of a package. spec/values.md describes the fields. */
export interface Place extends PackageId {
  file: string
  module: boolean
  entry?: string
}

export interface Locator extends Place {
  path: Step[]
  check?: string
}

/** A name for the codec, with the folder of the package that it leads into. */
export interface Located {
  name: string
  dir: string
}

const sourceOf = (fn: object): string => Function.prototype.toString.call(fn)
const checkOf = (fn: object): string => contentHash(sourceOf(fn)).slice(0, 8)
const within = (dir: string, file: string): string => relative(dir, file).replaceAll(sep, '/')

const places = new Map<string, Place>()

export function placeOf({ dir, file, isModule }: PackageFile): Place {
  return getOrAdd(places, `${isModule}${file}`, () => {
    const first = loadedFiles().find(loaded => loaded.dir === dir && loaded.isModule === isModule)
    const entry = first && first.file !== file ? within(dir, first.file) : undefined
    return { ...idOfPackage(dir), file: within(dir, file), module: isModule, entry }
  })
}

export function fileIn(dir: string, file: string): string {
  const isInside = file.split(/[/\\]/).every(part => part !== '' && part !== '..' && !part.includes(':'))
  if (!isInside) throw new ProtocolError('a value names a file outside its package')
  return join(dir, file)
}

const inventories = new Map<string, Inventory>()

/** `scopes` says of which functions the variables are listed too. */
function inventoryOf(module: PackageFile, scopes: 'all' | 'none' | { name: string }): Inventory {
  const scopesOf = (fn: object): boolean => (typeof scopes === 'string' ? scopes === 'all' : nameOf(fn) === scopes.name)
  return getOrAdd(inventories, JSON.stringify([module, scopes]), () => new Inventory(module, scopesOf))
}

/** A prototype is at home where its constructor is, or else its first method. */
export function homeOfPrototype(prototype: object): Home | undefined {
  const maker = constructorOf(prototype)
  if (maker) return homeOf(maker)
  for (const key of Reflect.ownKeys(prototype)) {
    const { value, get } = Object.getOwnPropertyDescriptor(prototype, key) as Record<string, unknown>
    const member = value ?? get
    if (typeof member === 'function') return homeOf(member)
  }
  return undefined
}

/** For a prototype with no function that tells where it was made. */
function holdersOf(prototype: object): Inventory[] {
  if (typeof prototype === 'function') return []
  const holder = [...inventories.values()].find(inventory => inventory.pathTo(prototype))
  if (holder) return [holder]
  // A look into every package is worth it only for `Fault.prototype = new Error()`.
  if (!types.isNativeError(prototype)) return []
  enableDebugger()
  const exporter = loadedFiles().find(module => inventoryOf(module, 'none').pathTo(prototype))
  return exporter ? [inventoryOf(exporter, 'none')] : []
}

const inventoriesAround = new WeakMap<object, Inventory[]>()

/** Those of the files in which a function was written, or a prototype and those that it inherits from. */
export function inventoriesOf(value: object): Inventory[] {
  return getOrAdd(inventoriesAround, value, () => {
    const links = [...chainOf(value)].filter(link => !types.isProxy(link) && !intrinsicName(link))
    const homes = typeof value === 'function' ? [homeOf(value)] : links.map(homeOfPrototype)
    const own = [...new Set(homes.flatMap(home => (typeof home === 'object' ? inventoryOf(home, 'all') : [])))]
    return own.length > 0 || homes.includes('user') ? own : holdersOf(value)
  })
}

function isAsWritten(fn: object): boolean {
  const home = homeOf(fn)
  return typeof home !== 'object' || isInFile(sourceOf(fn), home.file)
}

const locatedIn = new WeakMap<Inventory, Map<unknown, Located>>()

export function locateAmong(candidates: Iterable<Inventory>, value: unknown): Located | undefined {
  for (const inventory of candidates) {
    const path = inventory.pathTo(value)
    if (!path) continue
    const known = getOrAdd(locatedIn, inventory, () => new Map<unknown, Located>())
    return getOrAdd(known, value, () => {
      // A variable may hold another function in another process.
      const check = typeof value === 'function' && isAsWritten(value) ? checkOf(value) : undefined
      const locator: Locator = { ...placeOf(inventory.module), path, check }
      return { name: JSON.stringify(locator), dir: inventory.module.dir }
    })
  }
  return undefined
}

/** What a factory makes is exported by the file that calls it, which may be of a package that builds on this one. */
function* inventoriesNear(dir: string, name: string | undefined): Generator<Inventory> {
  enableDebugger()
  const files = loadedFiles()
  const near = [...files.filter(module => module.dir === dir), ...files.filter(module => dependsOn(module.dir, dir))]
  for (const module of near) yield inventoryOf(module, 'none')
  if (!name) return
  // A factory may keep the class to itself, and hand out a function of the same name that calls it.
  for (const module of near)
    if (inventoryOf(module, 'none').functionNames.has(name)) yield inventoryOf(module, { name })
}

const located = new WeakMap<object, Located | null>()

/** For a function or a prototype. */
export function locate(value: object): Located | undefined {
  const search = (): Located | undefined => {
    const own = inventoriesOf(value)
    const found = locateAmong(own, value)
    const isClass = typeof value !== 'function' || hasMethods(value)
    if (found || !own[0] || !isClass) return found
    for (const inventory of inventoriesNear(own[0].module.dir, constructorOf(value)?.name)) {
      if (!inventory.pathTo(value)) continue
      own.push(inventory)
      return locateAmong([inventory], value)
    }
    return undefined
  }
  return getOrAdd(located, value, () => search() ?? null) ?? undefined
}

/** Files that import each other work only if they are loaded in the package's own order. */
function loadEntry(dir: string, { entry, module }: Place): void {
  if (entry === undefined) return
  const file = fileIn(dir, entry)
  try {
    exportsOf({ dir, file, isModule: module })
  } catch (error) {
    debug('cannot load %s before the rest of its package: %s', file, error)
  }
}

/** Undefined if this process's copy of the package has no such thing. */
export function findAt(dir: string, locator: Locator): unknown {
  const file = fileIn(dir, locator.file)
  loadEntry(dir, locator)
  const found = follow(exportsOf({ dir, file, isModule: locator.module }), locator.path)
  if (locator.check === undefined) return found
  return typeof found === 'function' && (checkOf(found) === locator.check || !isAsWritten(found)) ? found : undefined
}

/** For a package with one build for `import` and one for `require`, of which this process uses only the other. */
export function findInOtherBuild(dir: string, locator: Locator): unknown {
  if (locator.entry !== undefined) return undefined
  enableDebugger()
  const loaded = loadedFiles().filter(module => module.dir === dir)
  const file = fileIn(dir, locator.file)
  if (!loaded[0] || loaded.some(module => module.file === file)) return undefined
  if (loaded[0].isModule === locator.module) return undefined
  // Variables have other names in a minified build.
  const isMinified = locator.path.some(step => typeof step !== 'string' && step[1] !== undefined && step[1].length < 3)
  return isMinified ? undefined : follow(exportsOf(loaded[0]), locator.path)
}
