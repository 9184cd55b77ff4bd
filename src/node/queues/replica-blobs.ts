import { createHash } from 'node:crypto'
import { constants, createReadStream, linkSync, mkdirSync, rmSync, statSync } from 'node:fs'
import { copyFile } from 'node:fs/promises'
import { join } from 'node:path'
import { debugFor } from '../../base/debug.js'
import { replaceFile, syncFile } from '../../machine/disk.js'
import { codeOf } from '../../protocol/errors.js'
import { MIB } from '../../protocol/limits.js'
import type { BlobSource } from '../../protocol/messages/blob.js'
import type { BlobRef } from '../../protocol/messages/lease.js'
import type { Terms } from '../../protocol/messages/queue.js'

const debug = debugFor('queue')

/** Awaited after each part that is read, with its size. */
export type Pace = (bytes: number) => Promise<void> | undefined

export function blobsOf({ spec }: Terms): BlobRef[] {
  const blobs = [spec.code, ...(spec.manifest?.packages.map(one => one.archive) ?? [])]
  return [...new Map(blobs.map(blob => [blob.hash, blob])).values()]
}

/** Whether the file is there, with the content of that hash. */
export async function holdsBlob(path: string, hash: string, pace?: Pace): Promise<boolean> {
  const digest = createHash('sha256')
  try {
    for await (const part of createReadStream(path, { highWaterMark: MIB }) as AsyncIterable<Buffer>) {
      digest.update(part)
      await pace?.(part.length)
    }
  } catch (error) {
    if (codeOf(error) !== 'ENOENT' && codeOf(error) !== 'EIO') throw error
    debug('cannot read %s: %s', path, error)
    return false
  }
  return digest.digest('hex') === hash
}

/** Changes when the file is written to or replaced. */
function stampOf(path: string): string | undefined {
  const stats = statSync(path, { throwIfNoEntry: false })
  return stats && `${stats.ino} ${stats.size} ${stats.mtimeMs}`
}

/** The code and the package archives in a replica's folder. None is given out unchecked. */
export class ReplicaBlobs {
  /** By hash. */
  readonly all: Map<string, BlobRef>
  /** The hashes of those that were wrong or missing at the last look. */
  readonly damaged = new Set<string>()
  /** By hash: the stamp that its file had when it was last found whole. */
  readonly #wholeStamps = new Map<string, string | undefined>()

  constructor(
    private readonly dir: string,
    terms: Terms
  ) {
    this.all = new Map(blobsOf(terms).map(blob => [blob.hash, blob]))
  }

  pathOf(hash: string): string {
    return join(this.dir, hash)
  }

  /** Undefined unless it is whole. It is read only once for each change on the disk. */
  async source(hash: string): Promise<BlobSource | undefined> {
    const blob = this.all.get(hash)
    if (!blob) return undefined
    const path = this.pathOf(hash)
    const isUnchanged = this.#wholeStamps.has(hash) && this.#wholeStamps.get(hash) === stampOf(path)
    const isWhole = isUnchanged || (await this.verify(hash))
    return isWhole ? { bytes: blob.bytes, read: () => createReadStream(path, { highWaterMark: MIB }) } : undefined
  }

  async verify(hash: string, pace?: Pace): Promise<boolean> {
    const stamp = stampOf(this.pathOf(hash))
    const isWhole = await holdsBlob(this.pathOf(hash), hash, pace)
    if (isWhole) {
      this.damaged.delete(hash)
      this.#wholeStamps.set(hash, stamp)
    } else {
      this.damaged.add(hash)
      this.#wholeStamps.delete(hash)
    }
    return isWhole
  }

  /** Puts a copy of that file in place. It is no link, so that damage to a replica cannot reach a worker by the cache. */
  async copyFrom(source: string, hash: string): Promise<void> {
    const draft = `${this.pathOf(hash)}.tmp`
    mkdirSync(this.dir, { recursive: true, mode: 0o700 })
    try {
      await copyFile(source, draft, constants.COPYFILE_FICLONE)
      await syncFile(draft)
      replaceFile(draft, this.pathOf(hash))
    } finally {
      rmSync(draft, { force: true })
    }
  }

  /** Shares the file of another replica, if that one's is whole. Returns whether it did. */
  async linkFrom(other: ReplicaBlobs, hash: string): Promise<boolean> {
    if (!(await other.source(hash))) return false
    try {
      linkSync(other.pathOf(hash), this.pathOf(hash))
      return true
    } catch (error) {
      debug('cannot link %s: %s', other.pathOf(hash), error)
      return false
    }
  }
}
