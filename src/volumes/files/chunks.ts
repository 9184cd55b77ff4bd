// A file's content is named by the SHA-256 of its chunk list: the SHA-256 of each of its chunks, in a row.
import { createHash, subtle } from 'node:crypto'
import { closeSync, read, write, writeSync } from 'node:fs'
import { promisify } from 'node:util'
import { debugFor } from '../../base/debug.js'
import { readAt } from '../../machine/disk.js'
import { contentHash } from '../../protocol/hash.js'
import { KIB, MIB } from '../../protocol/limits.js'
import type { Content } from '../../protocol/messages/volume.js'

const debug = debugFor('volume')

export const CHUNK_BYTES = MIB
export const DIGEST_BYTES = 32
/** Below this, a trip to the thread pool costs more than the call. */
const QUICK_BYTES = 128 * KIB

const readAsync = promisify(read)
const writeAsync = promisify(write)
const logFailedRead = debug.swallow('cannot read a chunk of a file')

export interface Chunked extends Content {
  /** The chunk list. */
  list: Buffer
}

/** Content that can be read on this machine. */
export interface Source {
  bytes: number
  /** Returns a descriptor, which the caller closes. */
  open(): number
  /** The chunk list. */
  list(): Buffer
}

/** Content that is in memory. */
export interface HeldSource extends Content, Pick<Source, 'list'> {
  held: Uint8Array
}

/** An empty file has one empty chunk. */
export const chunkCount = (bytes: number): number => Math.max(1, Math.ceil(bytes / CHUNK_BYTES))
const sha256 = (chunk: Uint8Array): Buffer => createHash('sha256').update(chunk).digest()
/** A large chunk is hashed on another thread, since this one is what limits a transfer. */
export const digestOf = async (chunk: Uint8Array): Promise<Buffer> =>
  chunk.length <= QUICK_BYTES ? sha256(chunk) : Buffer.from(await subtle.digest('SHA-256', chunk))
export const digestAt = (list: Buffer, index: number): Buffer =>
  list.subarray(index * DIGEST_BYTES, (index + 1) * DIGEST_BYTES)

export const heldChunk = (held: Uint8Array, index: number): Uint8Array =>
  held.subarray(index * CHUNK_BYTES, (index + 1) * CHUNK_BYTES)

export function sourceOfBytes(held: Uint8Array): HeldSource {
  const digests = Array.from({ length: chunkCount(held.length) }, (_, index) => sha256(heldChunk(held, index)))
  const list = Buffer.concat(digests)
  return { hash: contentHash(list), bytes: held.length, held, list: () => list }
}

/** The chunk is shorter than it should be if the file has shrunk. `into` saves allocating a large one. */
export async function readChunk(descriptor: number, fileBytes: number, index: number, into?: Buffer): Promise<Buffer> {
  const start = index * CHUNK_BYTES
  const bytes = Math.max(0, Math.min(CHUNK_BYTES, fileBytes - start))
  if (bytes <= QUICK_BYTES) return readAt(descriptor, start, bytes)
  const chunk = into ?? Buffer.allocUnsafe(bytes)
  let filled = 0
  while (filled < bytes) {
    const { bytesRead } = await readAsync(descriptor, chunk, filled, bytes - filled, start + filled)
    if (bytesRead === 0) break
    filled += bytesRead
  }
  return chunk.subarray(0, filled)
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
  // One chunk is read while the one before it is hashed, so two buffers take turns.
  const buffers = count > 1 ? [0, 1].map(() => Buffer.allocUnsafe(CHUNK_BYTES)) : []
  const start = (index: number): Promise<Buffer> => readChunk(descriptor, fileBytes, index, buffers[index % 2])
  let next = start(0)
  let bytes = 0
  try {
    for (let index = 0; index < count; index++) {
      const chunk = await next
      if (index + 1 < count) {
        next = start(index + 1)
        // It may fail before the next turn awaits it.
        next.catch(logFailedRead)
      }
      sha256(chunk).copy(list, index * DIGEST_BYTES)
      bytes += chunk.length
      await onChunk?.(index, chunk)
    }
  } finally {
    // A read that is under way still needs the descriptor.
    await next.catch(logFailedRead)
    closeSync(descriptor)
  }
  return { hash: contentHash(list), bytes, list }
}
