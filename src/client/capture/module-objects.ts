import { types } from 'node:util'
import type { Ref } from '../../protocol/code/code.js'
import { Flag, PLAIN_FLAGS } from '../../protocol/values/kinds.js'
import { stepTo } from '../../protocol/values/refusal.js'
import type { Graph } from './graph.js'
import { packageIndex } from './modules/package-index.js'
import type { MemberUse } from './source/analysis.js'
import { bindingOf, type Slot } from './variables.js'

type ObjectRef = Extract<Ref, { kind: 'object' }>

interface Shipment {
  id: number
  ref: ObjectRef
  /** Null for a member that travels as a getter. */
  members: Map<string, Slot | null>
}

/** What Vitest calls the variable behind an import; its value may be a Proxy. */
const VITE_IMPORT = /^__vi(te_ssr)?_import_/

/** An ES module, or what a compiler makes of one: its getters stand for live variables. */
function isEsModule(object: object): boolean {
  if (types.isModuleNamespaceObject(object) || types.isProxy(object) || Object.hasOwn(object, '__esModule')) return true
  if (Object.getOwnPropertyDescriptor(object, Symbol.toStringTag)?.value === 'Module') return true
  // esbuild's wrapper around a CommonJS module: `default` is the module, and a getter stands for each of its members.
  const wrapped: unknown = Object.getOwnPropertyDescriptor(object, 'default')?.value
  return (
    wrapped !== undefined &&
    Object.getOwnPropertyDescriptor(object, 'default')?.writable === false &&
    Object.isExtensible(object)
  )
}

/**
 * The user's own modules travel by value, with the state that the script gave them. A function that uses only
 * `lib.parse` takes only that, so a socket that `lib` also exports is not in the way.
 */
export class ModuleObjects {
  readonly #shipments = new Map<object, Shipment>()

  constructor(private readonly graph: Graph) {}

  isModule(object: object, variableName = ''): boolean {
    if (VITE_IMPORT.test(variableName) || (variableName === 'module' && Object.hasOwn(object, 'exports'))) return true
    if (typeof object === 'function' || types.isProxy(object) || Array.isArray(object)) return false
    return (
      isEsModule(object) || (packageIndex.isUserExports(object) && Object.getPrototypeOf(object) === Object.prototype)
    )
  }

  /** Returns the id of the object's ref. */
  addMembers(object: object, uses: Map<string, MemberUse>, trail: string): number {
    const shipment = this.#shipmentOf(object)
    for (const [key, use] of uses) {
      if (!Reflect.has(object, key)) continue
      const slot = this.#addMember(object, shipment, key, trail)
      if (slot) slot.written ||= use.written
      // A method may reach any other member through `this`.
      const usesThis =
        typeof slot?.value === 'function' &&
        /\bthis\b|\[native code\]/.test(Function.prototype.toString.call(slot.value))
      if (!slot || (use.called && usesThis && !isEsModule(object))) this.addWhole(object, trail)
    }
    return shipment.id
  }

  addWhole(object: object, trail: string): number {
    const shipment = this.#shipmentOf(object)
    if (shipment.ref.whole) return shipment.id
    shipment.ref.whole = true
    const names = Object.getOwnPropertyNames(object)
    const getters = names.filter(key => !this.#addMember(object, shipment, key, trail))
    const esModule = isEsModule(object)
    this.graph.later(trail, () => {
      const triples = this.graph.encoder.encodeProperties(object, [...getters, ...Object.getOwnPropertySymbols(object)])
      const prototype = Object.getPrototypeOf(object) as object | null
      this.graph.step([
        'properties',
        shipment.id,
        triples,
        [],
        esModule && prototype ? undefined : this.graph.encoder.encode(prototype)
      ])
    })
    return shipment.id
  }

  /** Call once cells are assigned. */
  finish(): void {
    for (const [object, { ref, members }] of this.#shipments) {
      const keys = ref.whole ? Object.getOwnPropertyNames(object) : [...members.keys()]
      for (const key of keys) {
        const slot = members.get(key)
        const hidden = Object.getOwnPropertyDescriptor(object, key)?.enumerable === false
        if (slot) ref.members.push([key, hidden ? PLAIN_FLAGS & ~Flag.enumerable : PLAIN_FLAGS, bindingOf(slot)])
      }
    }
  }

  #shipmentOf(object: object): Shipment {
    if (!this.#shipments.has(object)) {
      const ref: ObjectRef = { kind: 'object', whole: false, members: [] }
      this.#shipments.set(object, { id: this.graph.add(object, ref), ref, members: new Map() })
    }
    return this.#shipments.get(object)!
  }

  #addMember(object: object, { members }: Shipment, key: string, trail: string): Slot | null {
    if (members.has(key)) return members.get(key)!
    const live = isEsModule(object)
    const isData = live || 'value' in (Object.getOwnPropertyDescriptor(object, key) ?? {})
    const read = (): unknown => Reflect.get(object, key)
    const value = isData ? read() : undefined
    const setter = (): ((changed: unknown) => void) => changed => void Reflect.set(object, key, changed)
    const slot = isData
      ? {
          name: key,
          value,
          valueIndex: this.graph.addValue(trail + stepTo(key), () => value),
          live,
          written: false,
          read,
          setter
        }
      : null
    members.set(key, slot)
    if (slot) this.graph.slots.push(slot)
    return slot
  }
}
