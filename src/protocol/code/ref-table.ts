import { EventEmitter } from 'node:events'
import { Stream } from 'node:stream'
import { ERROR_CLASSES, type Refs, VIEW_NAMES } from '../values/kinds.js'
import { constructorOf, intrinsicName, isNative } from '../values/shapes.js'
import type { PrivateNames } from './code.js'

export type AnyClass = new (...args: unknown[]) => object

export type PrivateAccessor = [get: (object: object) => unknown, set: (object: object, value: unknown) => void]

/** A shipped class with `#members`, and this end's way into them. */
export interface PrivateClass {
  value: AnyClass
  privates: PrivateNames
  /** For `privates.fields`, then `privates.staticFields`. */
  accessors: () => PrivateAccessor[]
  /** Runs `new` far enough to put this class's `#members` on an object, and returns that object. */
  brand(construct: () => object, parent: AnyClass | undefined): object
}

export function accessorSource({ fields, staticFields }: PrivateNames): string {
  return `[${[...fields, ...staticFields].map(name => `[o => o.#${name}, (o, v) => { o.#${name} = v }]`).join()}]`
}

/** An argument that survives any destructuring, for calls that are cut short before their body runs. */
const FILLER: object = new Proxy(() => {}, {
  get(_target, key): unknown {
    if (key === Symbol.toPrimitive) return () => 0
    return key === Symbol.iterator ? () => FILLERS.values() : FILLER
  }
})
export const FILLERS: unknown[] = new Array<unknown>(32).fill(FILLER)

export const COPYABLE_BASES = new Set([
  'Object',
  'Array',
  'Map',
  'Set',
  'Date',
  'RegExp',
  'Buffer',
  ...VIEW_NAMES,
  ...ERROR_CLASSES.keys()
])

export function* chainOf(prototype: object | null): Generator<object> {
  for (let link = prototype; link; link = Object.getPrototypeOf(link) as object | null) yield link
}

/** The refs of one job, as the client and each worker hold them. */
export class RefTable implements Refs {
  protected readonly values: unknown[] = []
  protected readonly ids = new Map<unknown, number>()
  /** Classes whose source travels, as opposed to those that each end loads from a package. */
  protected readonly shipped = new Set<object>()
  protected readonly privateClasses = new Map<object, PrivateClass>()
  /** Compilers turn `#fields` into these for older targets. */
  protected readonly weakCollections = new Map<number, WeakMap<object, unknown> | WeakSet<object>>()
  readonly #inheritable = new Map<object, boolean>()

  protected set(id: number, value: unknown): void {
    this.values[id] = value
    if (!this.ids.has(value)) this.ids.set(value, id)
  }

  idOf(value: object | symbol): number | undefined {
    return this.ids.get(value)
  }

  valueOf(id: number): unknown {
    return this.values[id]
  }

  ships(fn: object): boolean {
    return this.shipped.has(fn)
  }

  canInherit(prototype: object): boolean {
    if (!this.#inheritable.has(prototype))
      this.#inheritable.set(prototype, this.ids.has(prototype) && this.isCopyable(prototype))
    return this.#inheritable.get(prototype)!
  }

  /** Whether all state of an object with this prototype is within reach. */
  protected isCopyable(prototype: object): boolean {
    for (const link of chainOf(prototype)) {
      const intrinsic = intrinsicName(link)
      if (intrinsic) return COPYABLE_BASES.has(intrinsic)
      const maker = constructorOf(link)
      if (!maker || this.shipped.has(maker) || link === EventEmitter.prototype) continue
      if (link === Stream.prototype || isNative(maker) || this.isOpaque(maker)) return false
    }
    return true
  }

  protected isOpaque(maker: object): boolean {
    return /\.#[A-Za-z_$]/.test(Function.prototype.toString.call(maker))
  }

  /** Base class first. */
  #brandsOf(prototype: object | null): PrivateClass[] {
    if (this.privateClasses.size === 0) return []
    return [...chainOf(prototype)]
      .flatMap(link => this.privateClasses.get(link) ?? [])
      .filter(found => found.privates.branded)
      .reverse()
  }

  hasHiddenState(): boolean {
    return this.privateClasses.size > 0 || this.weakCollections.size > 0
  }

  /** The `#fields` in order, then an id and a value for each weak collection that holds the object. */
  hiddenStateOf(object: object): unknown[] | undefined {
    if (!this.hasHiddenState()) return undefined
    const brands = this.#brandsOf(Object.getPrototypeOf(object) as object | null)
    const state = brands.flatMap(brand =>
      brand
        .accessors()
        .slice(0, brand.privates.fields.length)
        .map(([get]) => get(object))
    )
    state.push(...this.weakEntriesOf(object))
    return brands.length > 0 || state.length > 0 ? state : undefined
  }

  protected weakEntriesOf(object: object): unknown[] {
    return [...this.weakCollections].flatMap(([id, weak]) =>
      weak.has(object) ? [id, 'get' in weak ? weak.get(object) : undefined] : []
    )
  }

  adopt(blank: object, prototype: object): object {
    const newTarget = Object.assign(function () {}, { prototype })
    const before = new Set(Reflect.ownKeys(blank))
    let object = blank
    for (const level of this.#brandsOf(prototype)) {
      const construct = (): object => Reflect.construct(level.value, FILLERS, newTarget) as object
      if (!level.privates.derived) {
        object = level.brand(construct, undefined)
        continue
      }
      // A derived class puts its members on whatever its parent returns.
      const parent = Object.getPrototypeOf(level.value) as object
      const existing = object
      const standIn = function (): object {
        return existing
      } as unknown as AnyClass
      Object.setPrototypeOf(level.value, standIn)
      try {
        level.brand(construct, standIn)
      } finally {
        Object.setPrototypeOf(level.value, parent)
      }
    }
    for (const key of Reflect.ownKeys(object)) if (!before.has(key)) Reflect.deleteProperty(object, key)
    return object
  }

  restoreHiddenState(object: object, state: unknown[]): void {
    let at = 0
    for (const brand of this.#brandsOf(Object.getPrototypeOf(object) as object | null)) {
      for (const [, set] of brand.accessors().slice(0, brand.privates.fields.length)) set(object, state[at++])
    }
    for (; at < state.length; at += 2) this.addWeakEntry(state[at] as number, object, state[at + 1])
  }

  protected addWeakEntry(id: number, key: object, value: unknown): void {
    const weak = this.weakCollections.get(id)!
    if ('set' in weak) weak.set(key, value)
    else weak.add(key)
  }
}
