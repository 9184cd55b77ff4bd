import { existsSync, readdirSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { is } from 'valibot'
import { getOrAdd } from '../../base/collections.js'
import { debugFor } from '../../base/debug.js'
import type { Cache } from '../../machine/home/cache.js'
import { messageOf, ResourceExhaustedError } from '../../protocol/errors.js'
import { MAX_QUEUES } from '../../protocol/limits.js'
import type { BlobSource } from '../../protocol/messages/blob.js'
import { type Ownership, queueId, type Terms } from '../../protocol/messages/queue.js'
import type { BlobFetcher } from '../packages/blob-fetcher.js'
import { blobsOf, QueueReplica, DRAFT } from './replica.js'
import { Space } from './space.js'

const debug = debugFor('queue')

/** Of an upload that never finished, or a call whose caller never came back for it. */
export const ABANDONED_MS = 10 * 60_000
/** Each has a few files, and is looked at when the node starts. */
const MAX_ENDED_JOBS = 100_000

export interface StoreOptions {
  nodeName: string
  dir: string
  maxGb: number
  keepDays: number
  warn(message: string): void
}

export interface StoreHooks {
  /** `isEarly`: for lack of space, so the owner should not send it again. */
  removeJob(replica: QueueReplica, job: string, isEarly: boolean): void
  /** Removes the replica if this node owns it and nothing uses it. */
  removeIfUnused(replica: QueueReplica): void
}

/** The replicas of queues on this node's disk, and how long their jobs stay there. */
export class Store {
  /** By queue id. */
  readonly replicas = new Map<string, QueueReplica>()
  readonly space: Space
  /** By queue id: replicas whose blobs are still being fetched. Those who ask meanwhile share the one attempt. */
  readonly #creating = new Map<string, Promise<QueueReplica>>()

  constructor(
    private readonly options: StoreOptions,
    private readonly blobs: { cache: Cache; fetcher: BlobFetcher },
    private readonly hooks: StoreHooks
  ) {
    const { nodeName, dir, maxGb } = options
    this.space = new Space(nodeName, maxGb, isEnough => this.#evict(isEnough))
    for (const name of existsSync(dir) ? readdirSync(dir) : []) {
      try {
        if (name.startsWith(DRAFT)) rmSync(join(dir, name), { recursive: true, force: true })
        else if (is(queueId, name)) this.replicas.set(name, QueueReplica.open(join(dir, name), this.space))
      } catch (error) {
        options.warn(`The detached jobs of one function are left as they are, and not served: ${messageOf(error)}`)
      }
    }
  }

  blob(hash: string): BlobSource | undefined {
    for (const replica of this.replicas.values()) {
      const source = replica.blob(hash)
      if (source) return source
    }
    return undefined
  }

  /** `from` has the function's code and packages. `ownership` is for a replica that is new here. */
  async ensure(ownership: Ownership, terms: Terms, from: string, signal: AbortSignal): Promise<QueueReplica> {
    const { queue } = ownership
    const replica = this.replicas.get(queue)
    if (replica) return replica
    return getOrAdd(this.#creating, queue, () =>
      this.#create(ownership, terms, from, signal).finally(() => this.#creating.delete(queue))
    )
  }

  remove(replica: QueueReplica): void {
    debug('queue %s: removing the replica here', replica.id)
    this.replicas.delete(replica.id)
    replica.remove()
  }

  /** The oldest first. */
  endedJobs(): { replica: QueueReplica; job: string; writtenMs: number }[] {
    return [...this.replicas.values()]
      .flatMap(replica =>
        [...replica.files.jobs].flatMap(([job, { writtenMs }]) =>
          replica.files.hasEnded(job) ? [{ replica, job, writtenMs }] : []
        )
      )
      .sort((a, b) => a.writtenMs - b.writtenMs)
  }

  expire(): void {
    const ended = this.endedJobs()
    const keepMs = this.options.keepDays * 24 * 3600_000
    for (const [at, { replica, job, writtenMs }] of ended.entries()) {
      const isTooMany = ended.length - at > MAX_ENDED_JOBS
      if (!isTooMany && Date.now() - writtenMs < keepMs) break
      this.hooks.removeJob(replica, job, isTooMany)
    }
  }

  async #create(ownership: Ownership, terms: Terms, from: string, signal: AbortSignal): Promise<QueueReplica> {
    const { cache, fetcher } = this.blobs
    if (this.replicas.size >= MAX_QUEUES) this.#evict(() => this.replicas.size < MAX_QUEUES)
    if (this.replicas.size >= MAX_QUEUES)
      throw new ResourceExhaustedError(
        `${this.options.nodeName} keeps the jobs of ${MAX_QUEUES} functions already.\nPass what differs between them as arguments.`
      )
    const blobs = blobsOf(terms)
    this.space.reserveBlobs(blobs)
    const unpins = blobs.map(blob => cache.pin(blob.hash))
    try {
      await fetcher.ensureAll(blobs, from, signal)
      const replica = await QueueReplica.create(
        join(this.options.dir, ownership.queue),
        terms,
        ownership,
        cache,
        this.space
      )
      this.replicas.set(replica.id, replica)
      debug('queue %s: made a replica here, with the function from %s', replica.id, from)
      return replica
    } finally {
      for (const unpin of unpins) unpin()
    }
  }

  #evict(isEnough: () => boolean): void {
    for (const replica of [...this.replicas.values()]) if (!isEnough()) this.hooks.removeIfUnused(replica)
    for (const { replica, job } of this.endedJobs()) {
      if (isEnough()) return
      debug('job %s: removing it early, for lack of space', job)
      this.hooks.removeJob(replica, job, true)
      this.hooks.removeIfUnused(replica)
    }
  }
}
