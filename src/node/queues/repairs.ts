import { rmSync } from 'node:fs'
import { coalesce } from '../../base/async.js'
import { getOrAdd } from '../../base/collections.js'
import { debugFor } from '../../base/debug.js'
import type { Cache } from '../../machine/home/cache.js'
import { fetchBlob } from '../../mesh/blobs.js'
import type { Mesh } from '../../mesh/mesh.js'
import { QUEUES } from '../../mesh/requests.js'
import type { BlobRef } from '../../protocol/messages/lease.js'
import { inOrderOfCopying, jobOfFile } from './files.js'
import { holdsBlob } from './replica-blobs.js'
import type { QueueReplica } from './replica.js'

const debug = debugFor('queue')

/** Takes from a peer's copy of a file all that this one lacks. Returns whether there was any. */
export async function pullFile(
  mesh: Mesh,
  peerId: string,
  replica: QueueReplica,
  name: string,
  signal?: AbortSignal
): Promise<boolean> {
  const { files, id: queue } = replica
  const job = jobOfFile(name)
  files.get(name)?.checkOnce()
  let hasGrown = false
  for (;;) {
    const offset = files.sizeOf(name)
    const hadJob = files.jobs.has(job)
    const theirs = await QUEUES.request(mesh, peerId, 'fetch', { queue, file: name, offset }, signal)
    const wasRemovedMeanwhile = replica.isRemoved || replica.removals.has(job) || (hadJob && !files.jobs.has(job))
    if (wasRemovedMeanwhile) return false
    if (theirs.bytes.length > 0) {
      files.extend(name, offset, theirs.bytes)
      hasGrown = true
    }
    const file = files.get(name)
    const size = file?.size ?? 0
    const hasTornTail = file?.isDamaged && size > 0 && size === theirs.size && !theirs.isDamaged
    if (hasTornTail) file.dropTail()
    if (theirs.bytes.length === 0 || size >= theirs.size) return hasGrown
  }
}

/** Removes the cache's copy if it is damaged. */
export async function isWholeInCache(cache: Cache, hash: string): Promise<boolean> {
  const isWhole = await holdsBlob(cache.pathOf(hash), hash)
  if (!isWhole) rmSync(cache.pathOf(hash), { force: true })
  return isWhole
}

export interface RepairHooks {
  /** The other nodes in reach that have a replica. */
  holdersOf(replica: QueueReplica): string[]
  /** Files of these jobs have grown. */
  onMended(replica: QueueReplica, jobs: Set<string>): void
}

/** Makes the damaged parts of this node's replicas whole again, from other nodes. */
export class Repairs {
  readonly #runs = new WeakMap<QueueReplica, () => Promise<void>>()

  constructor(
    private readonly mesh: Mesh,
    private readonly cache: Cache,
    private readonly hooks: RepairHooks
  ) {}

  /** Resolves when all that is known to be damaged has been tried. It never rejects. */
  async mend(replica: QueueReplica): Promise<void> {
    if (!replica.isDamaged) return
    const run = getOrAdd(this.#runs, replica, () => coalesce(() => this.#mend(replica)))
    await run().catch(debug.swallow('queue %s: cannot be repaired', replica.id))
  }

  async #mend(replica: QueueReplica): Promise<void> {
    for (const peerId of this.hooks.holdersOf(replica)) {
      await this.#mendFiles(replica, peerId).catch(
        debug.swallow('queue %s: cannot repair its jobs from %s', replica.id, peerId)
      )
    }
    for (const blob of replica.blobs.all.values())
      if (replica.blobs.damaged.has(blob.hash)) await this.#mendBlob(replica, blob)
  }

  async #mendFiles(replica: QueueReplica, peerId: string): Promise<void> {
    const jobs = new Set<string>()
    try {
      for (const name of inOrderOfCopying(replica.files.damaged)) {
        if (!replica.files.damaged.has(name)) continue
        const hasGrown = await pullFile(this.mesh, peerId, replica, name)
        if (hasGrown) jobs.add(jobOfFile(name))
      }
    } finally {
      if (jobs.size > 0) this.hooks.onMended(replica, jobs)
    }
    await replica.files.sync()
  }

  async #mendBlob(replica: QueueReplica, blob: BlobRef): Promise<void> {
    const unpin = this.cache.pin(blob.hash)
    try {
      let isCached = await isWholeInCache(this.cache, blob.hash)
      for (const peerId of this.hooks.holdersOf(replica)) isCached ||= await this.#fetch(peerId, blob)
      if (!isCached || replica.isRemoved) return
      await replica.blobs.copyFrom(this.cache.pathOf(blob.hash), blob.hash)
      await replica.blobs.verify(blob.hash)
      this.hooks.onMended(replica, new Set())
    } finally {
      unpin()
    }
  }

  /** Not by the node's fetcher, which may itself be waiting for this repair. */
  async #fetch(peerId: string, blob: BlobRef): Promise<boolean> {
    const draft = await this.cache.draftBlob(blob)
    try {
      const outcome = await fetchBlob(this.mesh, peerId, blob.hash, {
        onPiece: piece => draft.write(piece),
        onEnd: async () => {
          await draft.commit()
        }
      })
      return outcome === 'fetched'
    } catch (error) {
      debug('cannot get the blob %s from %s: %s', blob.hash, peerId, error)
      return false
    } finally {
      await draft.discard()
    }
  }
}
