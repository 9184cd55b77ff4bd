import * as v from 'valibot'
import { bytes, label, message, text } from './fields.js'

/** The payload is the CBOR of the question or the answer. */
export const RequestMessage = message('ask', { op: label, payload: bytes })
export type RequestMessage = v.InferOutput<typeof RequestMessage>

export const ReplyMessage = v.variant('type', [
  message('answer', { payload: bytes }),
  message('wait', {}),
  message('error', { name: label, message: text, isTransient: v.optional(v.boolean()) })
])
export type ReplyMessage = v.InferOutput<typeof ReplyMessage>
