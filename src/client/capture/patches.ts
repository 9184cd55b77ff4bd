// What the script, or a package that it loads, has put on JavaScript's own objects.
import { types } from 'node:util'
import { getOrAdd } from '../../base/collections.js'
import { PATCHABLE_BUILTINS } from '../../protocol/code/code.js'
import { isNative } from '../../protocol/values/shapes.js'
import type { Graph } from './graph.js'
import { isReference } from './modules/builtins.js'
import { isReallyNative, originOf, packageOf } from './origins.js'
import { type Analysis, textOf } from './source/analysis.js'

/** A polyfill may add to more than a script's own patches are looked for on. */
const HOLDERS: object[] = [
  ...PATCHABLE_BUILTINS,
  Reflect,
  Symbol,
  Intl,
  RegExp.prototype,
  Function.prototype,
  globalThis
]

export interface Patch {
  holder: object
  key: string
  /** The function or getter, or for a global perhaps an object of functions. */
  value: object
}

export interface PackagePatch extends Patch {
  dir: string
  /** Shipped code names it. */
  isNamed: boolean
}

const natives = new WeakSet<object>()

function isPatch(value: unknown): value is object {
  if (typeof value !== 'function' || natives.has(value)) return false
  if (isReallyNative(value)) natives.add(value)
  return !natives.has(value)
}

function patchesOn(holder: object, keys = Object.getOwnPropertyNames(holder)): Patch[] {
  const patches: Patch[] = []
  for (const key of keys) {
    const { value, get } = (Object.getOwnPropertyDescriptor(holder, key) ?? {}) as { value?: unknown; get?: unknown }
    const isNamespace =
      holder === globalThis && typeof value === 'object' && isReference(value) && !HOLDERS.includes(value)
    if (isNamespace || isPatch(value)) patches.push({ holder, key, value })
    else if (holder !== globalThis && isPatch(get)) patches.push({ holder, key, value: get })
  }
  return patches
}

function packageBehind(value: object): string | undefined {
  if (typeof value === 'function') return packageOf(value)
  const members = types.isProxy(value) ? [] : Object.values(Object.getOwnPropertyDescriptors(value))
  const first = members.map((member): unknown => member.value).find(isPatch)
  return first && packageOf(first)
}

/** The globals that a function uses, and the words that follow a dot in it. */
const namesIn = new WeakMap<Analysis, { globals: string[]; members: string[] }>()

function namesOf(analysis: Analysis): { globals: string[]; members: string[] } {
  return getOrAdd(namesIn, analysis, () => ({
    globals: [...analysis.free.keys(), ...(analysis.free.get('globalThis')?.members.keys() ?? [])],
    members: [...new Set(textOf(analysis).match(/(?<=\.\s*)[\w$]+/g))]
  }))
}

/** Reading every property of every builtin takes longer than the rest of a small capture, so names narrow the search. */
export class BuiltinPatches {
  /** The script's own that have been sent. */
  readonly #sent = new Map<object, Set<string>>()
  #byValue: Map<object, Patch> | undefined

  /** The script's own, such as a seeded `Math.random`, go along if shipped code names them. Returns whether any did. */
  addThoseUsedBy(shipped: Analysis[], graph: Graph): boolean {
    const source = [...new Set(shipped)].map(textOf).join('\n')
    const isUsed = (key: string): boolean => source.includes(key === 'toJSON' ? 'JSON' : key)
    const isOwn = ({ holder, key, value }: Patch): boolean =>
      Object.getOwnPropertyDescriptor(holder, key)!.value === value && !isNative(value) && originOf(value) === 'user'
    const used = PATCHABLE_BUILTINS.flatMap(holder =>
      patchesOn(holder, Object.getOwnPropertyNames(holder).filter(isUsed))
    )
    const unsent = used.filter(patch => !this.#sent.get(patch.holder)?.has(patch.key) && isOwn(patch))
    for (const { holder, key } of unsent) {
      getOrAdd(this.#sent, holder, () => new Set()).add(key)
      graph.later(`the script's own ${key}`, () =>
        graph.step(['properties', graph.idOf(holder)!, graph.encoder.encodeProperties(holder, [key]), [], undefined])
      )
    }
    return unsent.length > 0
  }

  /** The patch of a package's that this value is, if any. */
  find(value: object): PackagePatch | undefined {
    this.#byValue ??= new Map(HOLDERS.flatMap(holder => patchesOn(holder)).map(one => [one.value, one]))
    const patch = this.#byValue.get(value)
    const dir = patch && packageBehind(value)
    return dir ? { ...patch, dir, isNamed: true } : undefined
  }

  /** With `includesUnnamed`, also those that only a package which travels could use. */
  ofPackages(shipped: Analysis[], includesUnnamed: boolean): PackagePatch[] {
    const names = [...new Set(shipped)].map(namesOf)
    const globals = new Set(names.flatMap(found => found.globals))
    const members = new Set(names.flatMap(found => found.members))
    return HOLDERS.flatMap(holder => {
      const named = holder === globalThis ? globals : members
      const keys = includesUnnamed && holder !== globalThis ? undefined : [...named]
      return patchesOn(holder, keys).flatMap(patch => {
        const dir = packageBehind(patch.value)
        return dir ? [{ ...patch, dir, isNamed: named.has(patch.key) }] : []
      })
    })
  }
}
