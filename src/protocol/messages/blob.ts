import * as v from 'valibot'
import { bytes, hash, message } from './fields.js'
import { ImageCopy, imageName } from './lease.js'

export interface BlobSource {
  bytes: number
  read(): AsyncIterable<Uint8Array> | Iterable<Uint8Array>
}

export const BlobRequest = message('get', { hash })
export type BlobRequest = v.InferOutput<typeof BlobRequest>

export const BlobReply = v.variant('type', [
  message('piece', { payload: bytes }),
  message('end', {}),
  message('missing', {}),
  /** The first piece is taking a while, as when an engine packs a large image. */
  message('wait', {}),
  /** The same blob is on its way to another node, which will soon provide it. */
  message('busy', {})
])
export type BlobReply = v.InferOutput<typeof BlobReply>

export const ImageQuestion = message('find', { name: imageName })
export type ImageQuestion = v.InferOutput<typeof ImageQuestion>

export const ImageAnswer = message('found', { copy: v.optional(ImageCopy) })
export type ImageAnswer = v.InferOutput<typeof ImageAnswer>
