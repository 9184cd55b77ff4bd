import * as v from 'valibot'
import { contentHash } from '../hash.js'
import { bytes, hash, list, message, request } from './fields.js'
import { ImageCopy, imageName, JobImage } from './lease.js'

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

/** Each is one line of a Dockerfile. */
export const ImageSteps = list(v.pipe(v.string(), v.regex(/^(RUN|ENV|WORKDIR) [^\r\n]{1,60000}$/)), 1024)

export const ImageRecipe = v.object({ base: JobImage, steps: ImageSteps })
export type ImageRecipe = v.InferOutput<typeof ImageRecipe>

export const BUILD_REQUESTS = { build: request(ImageRecipe.entries, v.object({ name: imageName, copy: ImageCopy })) }

/** The same on every machine that builds those steps on that very base. */
export const builtName = (baseId: string, steps: string[]): string =>
  `burla-node-built:${contentHash(JSON.stringify([baseId, steps])).slice(0, 32)}`

export const ImageQuestion = message('find', { name: imageName })
export type ImageQuestion = v.InferOutput<typeof ImageQuestion>

export const ImageAnswer = message('found', { copy: v.optional(ImageCopy) })
export type ImageAnswer = v.InferOutput<typeof ImageAnswer>
