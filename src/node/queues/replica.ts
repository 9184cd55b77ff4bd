import { createReadStream, existsSync, linkSync, mkdirSync, renameSync, rmSync } from 'node:fs'
import { copyFile } from 'node:fs/promises'
import { basename, dirname, join } from 'node:path'
import * as v from 'valibot'
import { debugFor } from '../../base/debug.js'
import { syncFile, syncFolder } from '../../machine/disk.js'
import type { Cache } from '../../machine/home/cache.js'
import { StoredFile, writeError } from '../../machine/home/stored-file.js'
import { ConfigurationError } from '../../protocol/errors.js'
import { MIB } from '../../protocol/limits.js'
import type { BlobSource } from '../../protocol/messages/blob.js'
import type { BlobRef } from '../../protocol/messages/lease.js'
import { Ownership, Terms } from '../../protocol/messages/queue.js'
import { newId } from '../../protocol/queues/ids.js'
import { QueueFiles } from './files.js'
import type { Space } from './space.js'

const debug = debugFor('queue')

/** Starts the name of a folder that is being made or removed. */
export const DRAFT = 'draft-'
const REMEDY = 'Move its folder away. If another node has a copy of that queue, nothing is lost.'

const termsFile = (dir: string): StoredFile<{ terms: Terms }> =>
  new StoredFile(join(dir, 'terms.json'), 1, v.object({ terms: Terms }), REMEDY)
const ownershipFile = (dir: string): StoredFile<Ownership> =>
  new StoredFile(join(dir, 'claim.json'), 1, Ownership, REMEDY)

export function blobsOf({ spec }: Terms): BlobRef[] {
  const blobs = [spec.code, ...(spec.manifest?.packages.map(one => one.archive) ?? [])]
  return [...new Map(blobs.map(blob => [blob.hash, blob])).values()]
}

/** This node's replica of one queue: a folder with the function, its packages and its jobs. */
export class QueueReplica {
  readonly id: string
  readonly files: QueueFiles
  /** By hash: the function's code and packages. */
  readonly #blobs: Map<string, BlobRef>

  static open(dir: string, space: Space): QueueReplica {
    const stored = termsFile(dir).read()
    const ownership = ownershipFile(dir).read()
    if (!stored || !ownership) throw new ConfigurationError(`${dir} is incomplete. ${REMEDY}`)
    const replica = new QueueReplica(dir, stored.terms, ownership, space)
    replica.files.load()
    return replica
  }

  /** The blobs must be in the cache. The folder appears whole or not at all. */
  static async create(
    dir: string,
    terms: Terms,
    ownership: Ownership,
    cache: Cache,
    space: Space
  ): Promise<QueueReplica> {
    const draft = join(dirname(dir), DRAFT + newId())
    try {
      mkdirSync(draft, { recursive: true, mode: 0o700 })
      for (const { hash } of blobsOf(terms)) await adopt(cache.pathOf(hash), join(draft, hash))
      termsFile(draft).write({ terms })
      ownershipFile(draft).write(ownership)
      await syncFolder(draft)
      renameSync(draft, dir)
      await Promise.all([dirname(dir), dirname(dirname(dir))].map(syncFolder))
    } catch (error) {
      rmSync(draft, { recursive: true, force: true })
      throw (error as { syscall?: string }).syscall ? writeError(dir, error) : error
    }
    return new QueueReplica(dir, terms, ownership, space)
  }

  private constructor(
    private readonly dir: string,
    readonly terms: Terms,
    /** The highest that this node has heard of or made. Only `setOwnership` changes it. */
    public ownership: Ownership,
    private readonly space: Space
  ) {
    this.id = basename(dir)
    this.files = new QueueFiles(dir, space)
    this.#blobs = new Map(blobsOf(terms).map(blob => [blob.hash, blob]))
    for (const blob of this.#blobs.values()) space.addBlobUser(blob)
  }

  /** A new term must be on the disk before anything is written under it. Other changes are only hints. */
  setOwnership(ownership: Ownership): void {
    const file = ownershipFile(this.dir)
    if (ownership.term === this.ownership.term) file.writeIfPossible(ownership)
    else file.write(ownership)
    this.ownership = ownership
  }

  blob(hash: string): BlobSource | undefined {
    const blob = this.#blobs.get(hash)
    const path = join(this.dir, hash)
    if (!blob || !existsSync(path)) return undefined
    return { bytes: blob.bytes, read: () => createReadStream(path, { highWaterMark: MIB }) }
  }

  remove(): void {
    for (const job of [...this.files.jobs.keys()]) this.files.remove(job)
    for (const blob of this.#blobs.values()) this.space.removeBlobUser(blob)
    // It is renamed first, so that a crash leaves no half of a queue.
    const doomed = join(dirname(this.dir), DRAFT + newId())
    renameSync(this.dir, doomed)
    rmSync(doomed, { recursive: true, force: true })
  }
}

async function adopt(from: string, to: string): Promise<void> {
  try {
    linkSync(from, to)
  } catch (error) {
    debug('cannot link %s, so it is copied: %s', from, error)
    await copyFile(from, to)
    await syncFile(to)
  }
}
