// The state that an object has now, which may not be the state that it was made with.
import { Stream } from 'node:stream'
import { types } from 'node:util'
import type { Shell, State } from '../../../protocol/code/setup.js'
import { HOST_CLASSES } from '../../../protocol/values/host-objects.js'
import { constructorOf, describeOpaque } from '../../../protocol/values/shapes.js'
import { isReference } from '../modules/builtins.js'
import { isWrittenByUser, originOf } from '../origins.js'
import { kindOf, partsOf } from './parts.js'
import { contentsOf, factsAbout, isUniqueSymbol, losesStateInSilence } from './survey.js'

const MAX_SHELLS = 3000
/** Work that is under way is the script's. A limiter that counted it on a worker would wait for it for ever. */
const COUNTS_WORK = /^.[_#]*(active|pending|running|inFlight|executing)(Count|Tasks|Jobs)?$/i

export interface Surroundings {
  /** Whether a worker gets it from a module of its own. */
  isExported(value: object): boolean
  /** Whether it is made again on the worker, and has a snapshot of its own. */
  isMade(value: object): boolean
}

/** Where output goes is each machine's own, and what waits there must not be sent twice. */
const isOutlet = (object: object): boolean =>
  Object.hasOwn(object, 'fd') ||
  (object instanceof Stream && !factsAbout(object).isOfPackage) ||
  /^(Readable|Writable)State$/.test(kindOf(object))

export class Snapshot {
  readonly root: Shell
  /** Some of the object has not been looked at. */
  isPartial = false
  closuresRead = 0
  /** The strings and the names of parts in it, outside its data. */
  readonly texts = new Set<string>()
  readonly names = new Set<string>()
  readonly #shells = new Map<object, Shell>()
  readonly #data = new Set<object>()
  readonly #notData = new Set<object>()

  /** Breadth first, so that the limits cut off what is farthest from the object. */
  constructor(
    object: object,
    private readonly around: Surroundings,
    private readonly maxClosures: number
  ) {
    this.root = this.#shellOf(object)
    this.isPartial = types.isProxy(object)
    for (const [next, shell] of this.isPartial ? [] : this.#shells) this.#read(next, shell)
  }

  #shellOf(object: object): Shell {
    const shell: Shell = { kind: types.isProxy(object) ? '' : kindOf(object) }
    this.#shells.set(object, shell)
    return shell
  }

  #read(object: object, shell: Shell): void {
    if (typeof object !== 'function' && isOutlet(object)) return
    if (factsAbout(object).usesWasm && losesStateInSilence(object)) return void (this.isPartial = true)
    if (typeof object === 'function' && this.closuresRead < this.maxClosures) {
      this.closuresRead++
      shell.hasVariables = true
    }
    shell.parts = []
    for (const [name, { value, isAccessor }] of partsOf(object, shell.hasVariables ?? false)) {
      const state = isAccessor || COUNTS_WORK.test(name) ? undefined : this.#stateOf(value)
      if (typeof value === 'string') this.texts.add(value)
      this.names.add(name.slice(1))
      shell.parts.push([name, state ?? ['unread']])
    }
  }

  #stateOf(value: unknown): State | undefined {
    if (isUniqueSymbol(value)) return undefined
    // A process's id is not that of the next run, whose checkpoint must still match.
    if (typeof value === 'string' && value.includes(`:${process.pid}`)) return undefined
    if (!isReference(value)) return value === process.pid ? undefined : ['data', value]
    if (this.#shells.has(value) || this.around.isMade(value) || types.isProxy(value)) return ['other']
    if (typeof value === 'function' && isWrittenByUser(value)) return ['users']
    if (this.around.isExported(value) || describeOpaque(value)) return ['other']
    if (typeof value === 'function' && isReference(value.prototype) && Reflect.ownKeys(value.prototype).length > 1)
      return ['other']
    if (typeof value !== 'function' && isOutlet(value)) return undefined
    if (this.#isData(value)) return ['data', value]
    const { host, isOfPackage } =
      typeof value === 'function' ? { host: undefined, isOfPackage: true } : factsAbout(value)
    if (host && !isOfPackage) return ['other']
    const isList = Array.isArray(value) && value.every(item => !isReference(item) || this.#isData(item))
    if (isList) return ['data', Array.from(value as unknown[])]
    if (this.#shells.size < MAX_SHELLS) return ['shell', this.#shellOf(value)]
    this.isPartial = true
    return ['other']
  }

  /** Whether all of it can be copied, with no code of a package's. */
  #isData(root: object): boolean {
    const seen = new Set([root])
    for (const object of seen) {
      if (this.#data.has(object)) continue
      if (this.#notData.has(object) || !this.#isCopyable(object)) {
        this.#notData.add(root).add(object)
        return false
      }
      if (typeof object === 'function' || this.#isHost(object)) continue
      for (const part of contentsOf(object, Infinity)) {
        if (
          isUniqueSymbol(part) ||
          (typeof part === 'function' && part !== Object.getOwnPropertyDescriptor(object, 'constructor')?.value)
        ) {
          this.#notData.add(root).add(object)
          return false
        }
        if (isReference(part)) seen.add(part)
      }
    }
    for (const object of seen) this.#data.add(object)
    return true
  }

  #isHost(object: object): boolean {
    return factsAbout(object).host !== undefined && HOST_CLASSES.some(host => host.matches(object))
  }

  #isCopyable(object: object): boolean {
    if (typeof object === 'function') return this.around.isExported(object)
    if (
      types.isProxy(object) ||
      this.#shells.has(object) ||
      this.around.isMade(object) ||
      this.around.isExported(object)
    )
      return false
    if (describeOpaque(ArrayBuffer.isView(object) ? object.buffer : object)) return false
    if (this.#isHost(object)) return true
    const prototype = Object.getPrototypeOf(object) as object | null
    const { host, hasPrivateFields } = factsAbout(object)
    if (
      host ||
      hasPrivateFields ||
      losesStateInSilence(object) ||
      Object.getOwnPropertySymbols(object).some(isUniqueSymbol)
    )
      return false
    if (!prototype || this.around.isExported(prototype)) return true
    const maker = constructorOf(prototype)
    return maker !== undefined && (originOf(maker) !== 'package' || this.around.isExported(maker))
  }
}
