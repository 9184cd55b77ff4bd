import { types } from 'node:util'

/** JSON of a result. What `JSON.stringify` would drop or refuse gets a plain form instead. A cycle throws. */
export function toJson(value: unknown): string {
  return JSON.stringify(
    value ?? null,
    function (this: Record<string, unknown>, key: string, converted: unknown): unknown {
      const part = this[key]
      if (typeof part === 'bigint' || types.isRegExp(part)) return String(part)
      if (types.isTypedArray(part) || types.isSet(part) || types.isMap(part)) return [...(part as Iterable<unknown>)]
      if (types.isAnyArrayBuffer(part)) return [...new Uint8Array(part)]
      return part instanceof Error ? { ...part, name: part.name, message: part.message } : converted
    }
  )
}
