import { PATCHABLE_BUILTINS } from '../../protocol/code/code.js'
import { isNative } from '../../protocol/values/shapes.js'
import type { Graph } from './graph.js'
import type { Analysis } from './source/analysis.js'

const natives = new WeakSet<object>()

function isPatch(value: unknown): value is object {
  if (typeof value !== 'function' || natives.has(value)) return false
  if (isNative(value)) natives.add(value)
  return !natives.has(value)
}

/** What the script has put on builtins, such as a seeded `Math.random`, goes along if shipped code names it. */
export class BuiltinPatches {
  #waiting: [holder: object, key: string][]

  constructor(private readonly graph: Graph) {
    this.#waiting = PATCHABLE_BUILTINS.flatMap(holder =>
      Object.getOwnPropertyNames(holder).flatMap((key): [object, string][] => {
        const value: unknown = Object.getOwnPropertyDescriptor(holder, key)!.value
        return isPatch(value) && graph.readers.originOf(value) === 'user' ? [[holder, key]] : []
      })
    )
  }

  /** Returns whether that gave the graph more to read. */
  addThoseUsedBy(shipped: Analysis[]): boolean {
    const { graph } = this
    const isUsed = (key: string): boolean =>
      shipped.some(({ script, start, end }) =>
        script.source.slice(start, end).includes(key === 'toJSON' ? 'JSON' : key)
      )
    const used = this.#waiting.filter(([, key]) => isUsed(key))
    this.#waiting = this.#waiting.filter(patch => !used.includes(patch))
    for (const [holder, key] of used) {
      graph.later(`the script's own ${key}`, () =>
        graph.step(['properties', graph.idOf(holder)!, graph.encoder.encodeProperties(holder, [key]), [], undefined])
      )
    }
    return used.length > 0
  }
}
