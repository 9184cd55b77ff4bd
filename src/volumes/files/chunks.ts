// A file's content is named by the SHA-256 of its chunk list: the SHA-256 of each of its chunks, in a row.
import { createHash, subtle } from 'node:crypto'
import { closeSync, openSync, read, readSync, write, writeSync } from 'node:fs'
import { promisify } from 'node:util'
import { contentHash } from '../../protocol/hash.js'
import { KIB, MIB } from '../../protocol/limits.js'
import type { Content } from '../../protocol/messages/volume.js'

export const CHUNK_BYTES = MIB
export const DIGEST_BYTES = 32
/** Below this, a trip to the thread pool costs more than the call. */
const QUICK_BYTES = 128 * KIB

const [readAsync, writeAsync] = [promisify(read), promisify(write)]

export interface Chunked extends Content {
  list: Buffer
}

/** Content that can be read on this machine. */
export interface Source {
  bytes: number
  open(): number
  list(): Buffer
}

/** An empty file has one empty chunk. */
export const chunkCount = (bytes: number): number => Math.max(1, Math.ceil(bytes / CHUNK_BYTES))
const sha256 = (chunk: Uint8Array): Buffer => createHash('sha256').update(chunk).digest()
/** A large chunk is hashed on another thread, since this one is what limits a transfer. */
export const digestOf = async (chunk: Uint8Array): Promise<Buffer> =>
  chunk.length <= QUICK_BYTES ? sha256(chunk) : Buffer.from(await subtle.digest('SHA-256', chunk))
export const digestAt = (list: Buffer, index: number): Buffer =>
  list.subarray(index * DIGEST_BYTES, (index + 1) * DIGEST_BYTES)

/** Shorter than it should be if the file has shrunk. */
export async function readChunk(descriptor: number, fileBytes: number, index: number, into?: Buffer): Promise<Buffer> {
  const start = index * CHUNK_BYTES
  const bytes = Math.max(0, Math.min(CHUNK_BYTES, fileBytes - start))
  const chunk = into ?? Buffer.allocUnsafe(bytes)
  for (let at = 0; ;) {
    const args = [descriptor, chunk, at, bytes - at, start + at] as const
    const got = bytes <= QUICK_BYTES ? readSync(...args) : (await readAsync(...args)).bytesRead
    if ((at += got) === bytes || got === 0) return chunk.subarray(0, at)
  }
}

export async function writeChunk(descriptor: number, index: number, chunk: Uint8Array): Promise<void> {
  for (let at = 0; at < chunk.length;) {
    const args = [descriptor, chunk, at, chunk.length - at, index * CHUNK_BYTES + at] as const
    at += chunk.length <= QUICK_BYTES ? writeSync(...args) : (await writeAsync(...args)).bytesWritten
  }
}

/** Reads the first `fileBytes` of a file, and closes it. The chunk that `onChunk` gets is good until it resolves. */
export async function chunkFile(
  descriptor: number,
  fileBytes: number,
  onChunk?: (index: number, chunk: Buffer) => Promise<void> | void
): Promise<Chunked> {
  const count = chunkCount(fileBytes)
  const list = Buffer.alloc(count * DIGEST_BYTES)
  const buffers = count > 1 ? [0, 1].map(() => Buffer.allocUnsafe(CHUNK_BYTES)) : []
  const start = (index: number): Promise<Buffer> => readChunk(descriptor, fileBytes, index, buffers[index % 2])
  let [next, bytes] = [start(0), 0]
  try {
    for (let index = 0; index < count; index++) {
      const chunk = await next
      if (index + 1 < count) (next = start(index + 1)).catch(() => {})
      sha256(chunk).copy(list, index * DIGEST_BYTES)
      bytes += chunk.length
      await onChunk?.(index, chunk)
    }
  } finally {
    await next.catch(() => {})
    closeSync(descriptor)
  }
  return { hash: contentHash(list), bytes, list }
}
