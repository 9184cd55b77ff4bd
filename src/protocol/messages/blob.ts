import * as v from 'valibot'
import { bytes, hash, message } from './fields.js'

export const BlobRequest = message('get', { hash })
export type BlobRequest = v.InferOutput<typeof BlobRequest>

export const BlobReply = v.variant('type', [
  message('piece', { payload: bytes }),
  message('end', {}),
  message('missing', {}),
  /** The same blob is on its way to another node, which will soon provide it. */
  message('busy', {})
])
export type BlobReply = v.InferOutput<typeof BlobReply>
