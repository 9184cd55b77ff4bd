import * as v from 'valibot'
import { ProtocolError } from '../errors.js'

export const count = v.pipe(v.number(), v.safeInteger(), v.minValue(0))
export const positive = v.pipe(v.number(), v.safeInteger(), v.minValue(1))
export const amount = v.pipe(v.number(), v.finite(), v.minValue(0))
export const bytes = v.custom<Uint8Array>(value => value instanceof Uint8Array)
/** Shown in terminals, so it holds no control characters. */
export const label = v.pipe(v.string(), v.regex(/^\P{Cc}{1,128}$/u))
export const text = v.pipe(v.string(), v.maxLength(8192))
export const hash = v.pipe(v.string(), v.regex(/^[0-9a-f]{64}$/))
export const jobId = v.pipe(v.string(), v.regex(/^[0-9a-z]{8,32}$/))
export const peerId = v.pipe(v.string(), v.regex(/^[1-9A-HJ-NP-Za-km-z]{32,64}$/))
export const address = v.pipe(
  v.string(),
  v.maxLength(300),
  v.regex(/^\/(ip4|ip6|dns|dns4|dns6)\/[\w.:%-]+\/tcp\/\d{1,5}$/)
)

/** Undefined if nothing is left of it. */
export const asLabel = (name: unknown): string | undefined =>
  (typeof name === 'string' &&
    name
      .replace(/\p{Cc}/gu, ' ')
      .slice(0, 128)
      .toWellFormed()) ||
  undefined

export function list<T extends v.GenericSchema>(
  item: T,
  maxLength: number
): v.GenericSchema<unknown, v.InferOutput<T>[]> {
  return v.pipe(v.array(item), v.maxLength(maxLength))
}

export function message<const Type extends string, Fields extends v.ObjectEntries>(
  type: Type,
  fields: Fields
): v.ObjectSchema<{ type: v.LiteralSchema<Type, undefined> } & Fields, undefined> {
  return v.object({ type: v.literal(type), ...fields })
}

/** One kind of question, and its answer. */
export function request<Ask extends v.ObjectEntries, Answer extends v.GenericSchema>(
  ask: Ask,
  answer: Answer
): { ask: v.ObjectSchema<Ask, undefined>; answer: Answer } {
  return { ask: v.object(ask), answer }
}

/** Unknown fields are dropped, so a later release may add some. */
export function validate<T>(schema: v.GenericSchema<unknown, T>, value: unknown): T {
  const result = v.safeParse(schema, value, { abortEarly: true })
  if (result.success) return result.output
  throw new ProtocolError(`invalid ${v.getDotPath(result.issues[0]) ?? 'message'}`)
}
