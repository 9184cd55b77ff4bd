// Where a trace cannot tell what a statement was given, or whether it ran, the settings that it left may still show.
import { types } from 'node:util'
import { isReference } from '../modules/builtins.js'
import { isWrittenByUser } from '../origins.js'
import { detached, type Heap, isPlainData } from '../trace/heap.js'
import { Operation, UNKNOWABLE } from '../trace/values.js'
import type { Makers } from './makers.js'
import { partsOf } from './parts.js'

const SETS_OPTIONS = /^(set|config|configure|setOptions)$/
const MAX_SEARCHED = { objects: 200, closures: 4 }

/** The nearest string, number or flag that an object keeps under this name. */
function findSetting(root: object, name: string): unknown {
  const seen = new Set([root])
  let closures = 0
  for (const object of seen) {
    if (types.isProxy(object) || ArrayBuffer.isView(object)) continue
    if (typeof object === 'function') closures++
    for (const [key, { value }] of partsOf(object, closures <= MAX_SEARCHED.closures)) {
      const isSetting = !isReference(value) && value !== undefined && key.replace(/^.[_#]*/, '') === name
      if (isSetting) return value
      if (isReference(value) && seen.size < MAX_SEARCHED.objects) seen.add(value)
    }
  }
  throw UNKNOWABLE
}

/** Its methods throw `UNKNOWABLE` for what does not show. */
export class PresentSettings {
  constructor(
    private readonly heap: Heap,
    private readonly makers: Makers
  ) {}

  /** What an assignment has left. */
  valueOf(assignment: Operation, key: unknown): unknown {
    const holder = this.#holderOf(assignment)
    if (!holder) throw UNKNOWABLE
    const value: unknown = Reflect.get(holder, key as PropertyKey)
    if (value instanceof RegExp) return new RegExp(value)
    const isUsers = typeof value === 'function' && isWrittenByUser(value)
    if (!isUsers && !isPlainData(value)) throw UNKNOWABLE
    return detached(value)
  }

  /** For a call such as `Decimal.set({ precision })`, if each option is a property of what it is called on. */
  optionsOf(call: Operation): object | undefined {
    const { heap } = this
    const [given, ...more] = call.args
    const takesOptions =
      call.how === 'call' && call.key !== undefined && SETS_OPTIONS.test(call.verb) && more.length === 0
    const holder = takesOptions ? this.#holderOf(call) : undefined
    const view = heap.isOwn(given) && isPlainData(given) ? heap.viewAt(given, call.at).copy : undefined
    if (!holder || !view) return undefined
    const shown = (name: string): [string, unknown] => [name, Object.getOwnPropertyDescriptor(holder, name)?.value]
    const entries = Object.keys(view).map(shown)
    const areShown = entries.length > 0 && entries.every(([, value]) => value !== undefined && !isReference(value))
    return areShown ? Object.fromEntries(entries) : undefined
  }

  /** One option, such as a key that was fetched, from the object that the call has made or set up. */
  optionOf(call: Operation, key: PropertyKey): unknown {
    const isOnObject = call.isStatement && call.key !== undefined
    const object = isOnObject ? this.#holderOf(call) : this.makers.liveOf(call)?.value
    if (!isReference(object) || typeof key !== 'string') throw UNKNOWABLE
    return findSetting(object, key)
  }

  #holderOf({ target }: Operation): object | undefined {
    const holder = target instanceof Operation ? this.makers.peek(target)?.value : undefined
    return isReference(holder) ? holder : undefined
  }
}
