// What it takes to copy the instances of a package's class.
import { EventEmitter } from 'node:events'
import { types } from 'node:util'
import { debugFor } from '../../base/debug.js'
import { chainOf, COPYABLE_BASES, RefTable } from '../../protocol/code/ref-table.js'
import type { AnyFunction } from '../../protocol/values/kinds.js'
import { constructorOf, intrinsicName } from '../../protocol/values/shapes.js'
import { LiveClass } from '../capture/classes.js'
import { internalsOf } from '../capture/inspect/internals.js'
import { scriptOf } from '../capture/origins.js'
import { analysisOf } from '../capture/source/analysis.js'
import { homeOfPrototype } from './locators.js'

const debug = debugFor('client')

const MAY_HAVE_PRIVATES = /[.\s;{}]#[\p{L}_$]/u

/** Reaches the `#fields` of packages' classes as a job's table reaches those of the user's. */
class PackageClasses extends RefTable {
  readonly #isReadable = new WeakMap<object, boolean>()

  /** Whether all state of an object with this prototype is within reach. `isShipped` tells the job's own links. */
  canCopy(prototype: object, isShipped: (link: object) => boolean): boolean {
    for (const link of chainOf(prototype)) {
      if (types.isProxy(link)) return false
      const intrinsic = intrinsicName(link)
      if (intrinsic) return COPYABLE_BASES.has(intrinsic)
      if (link === EventEmitter.prototype || isShipped(link)) continue
      const maker = constructorOf(link)
      const isOfPackage = typeof homeOfPrototype(link) === 'object'
      if (maker && !(isOfPackage && this.#learn(maker as AnyFunction))) return false
    }
    return true
  }

  #learn(maker: AnyFunction): boolean {
    if (!this.#isReadable.has(maker)) this.#isReadable.set(maker, this.#readPrivates(maker))
    return this.#isReadable.get(maker)!
  }

  #readPrivates(maker: AnyFunction): boolean {
    if (!MAY_HAVE_PRIVATES.test(Function.prototype.toString.call(maker))) return true
    try {
      const internals = internalsOf(maker)
      const analysis = analysisOf(maker, scriptOf(maker, internals)!, internals.location!)
      const privateClass = analysis.class && new LiveClass(maker, analysis).privateClass()
      // It throws if there is no way in.
      privateClass?.accessors()
      if (privateClass) this.privateClasses.set(maker.prototype as object, privateClass)
      return true
    } catch (error) {
      debug('cannot reach the #fields of %s: %s', maker.name, error)
      return false
    }
  }
}

export const packageClasses = new PackageClasses()
