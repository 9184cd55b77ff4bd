// What a step of the set-up makes does not exist when the function's data is decoded. A placeholder takes its place,
// and is replaced wherever it has gone.
import { types } from 'node:util'
import { getOrAdd } from '../../base/collections.js'
import { ValueDecoder } from '../../protocol/values/decode.js'
import type { Refs } from '../../protocol/values/kinds.js'

export class Placeholders {
  /** For each that is still open, what puts its value where it has gone. */
  readonly #mendings = new Map<unknown, (() => void)[]>()
  readonly #values = new Map<unknown, unknown>()

  /** A function, so that a class can extend it. Its `prototype` is a placeholder too. */
  create(): object {
    const placeholder = function (): never {
      throw new Error('it is used before the statement that makes it')
    }
    this.#mendings.set(placeholder, [])
    this.#mendings.set(placeholder.prototype, [])
    return placeholder
  }

  isOpen(value: unknown): boolean {
    return this.#mendings.has(value)
  }

  current(value: unknown): unknown {
    return this.#values.has(value) ? this.#values.get(value) : value
  }

  /** Calls `apply` again each time that one of the values is replaced. */
  follow(values: unknown[], apply: (values: unknown[]) => void): void {
    const mend = (): void => apply(values.map(value => this.current(value)))
    for (const value of values) this.#mendings.get(value)?.push(mend)
  }

  settle(placeholder: object, value: unknown): void {
    const { prototype } = placeholder as { prototype: object }
    const ownPrototype: unknown = typeof value === 'function' ? value.prototype : undefined
    this.#values.set(placeholder, value).set(prototype, ownPrototype ?? Object.prototype)
    for (const open of [placeholder, prototype]) {
      const mendings = this.#mendings.get(open) ?? []
      this.#mendings.delete(open)
      for (const mend of mendings) mend()
    }
  }

  /** Finds them in the prototype, elements and entries of an object, and in its plain properties. */
  findIn(object: object): void {
    this.follow([Object.getPrototypeOf(object)], ([parent]) => Reflect.setPrototypeOf(object, parent as object))
    if (ArrayBuffer.isView(object)) return
    if (types.isMap(object) || types.isSet(object)) this.#findInEntries(object)
    if (Array.isArray(object) && !object.some(item => this.isOpen(item))) return
    for (const key of Object.keys(object)) {
      const value: unknown = Object.getOwnPropertyDescriptor(object, key)!.value
      if (this.isOpen(value)) this.follow([value], ([made]) => Reflect.defineProperty(object, key, { value: made }))
    }
  }

  #findInEntries(collection: Map<unknown, unknown> | Set<unknown>): void {
    const own = (types.isMap(collection) ? Map.prototype : Set.prototype) as Map<unknown, unknown>
    const put = (Reflect.get(own, 'set') ?? Reflect.get(own, 'add')) as (key: unknown, value: unknown) => void
    const entries = [...own.entries.call(collection)]
    this.follow([...new Set(entries.flat().filter(part => this.isOpen(part)))], () => {
      own.clear.call(collection)
      for (const [key, value] of entries) put.call(collection, this.current(key), this.current(value))
    })
  }
}

/** Leaves each property and object open to change until its placeholders are gone. */
export class MendingDecoder extends ValueDecoder {
  readonly #locks = new Map<object, (() => void)[]>()

  constructor(
    refs: Refs,
    private readonly placeholders: Placeholders
  ) {
    super(refs)
  }

  /** Once all is decoded. */
  findPlaceholders(): void {
    for (const object of this.objects) if (object) this.placeholders.findIn(object)
  }

  /** Once all placeholders are settled. */
  lockAll(): void {
    for (const locks of this.#locks.values()) for (const lock of locks) lock()
  }

  protected override define(object: object, key: PropertyKey, descriptor: PropertyDescriptor): void {
    const names = Object.keys(descriptor) as (keyof PropertyDescriptor)[]
    const parts = names.map((name): unknown => Reflect.get(descriptor, name))
    if (!parts.some(part => this.placeholders.isOpen(part))) return super.define(object, key, descriptor)
    const defineWith = (values: unknown[]): void => {
      const current: PropertyDescriptor = Object.fromEntries(names.map((name, at) => [name, values[at]]))
      const isOpen = values.some(part => this.placeholders.isOpen(part))
      // The `prototype` of a function can be set, but never configured.
      if (!Reflect.defineProperty(object, key, isOpen ? { ...current, configurable: true } : current))
        Reflect.set(object, key, current.value)
    }
    defineWith(parts)
    this.placeholders.follow(parts, defineWith)
  }

  protected override lock(object: object, integrity: number): void {
    if (integrity > 0) getOrAdd(this.#locks, object, () => []).push(() => super.lock(object, integrity))
  }
}
