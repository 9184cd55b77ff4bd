import { existsSync, readdirSync, rmSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { is } from 'valibot'
import { forEachLimit } from '../../base/async.js'
import { getOrAdd } from '../../base/collections.js'
import { debugFor } from '../../base/debug.js'
import type { Cache } from '../../machine/home/cache.js'
import { messageOf, ResourceExhaustedError } from '../../protocol/errors.js'
import { MAX_QUEUES } from '../../protocol/limits.js'
import type { BlobRef } from '../../protocol/messages/lease.js'
import { queueId, type Terms } from '../../protocol/messages/queue.js'
import type { Keeping } from '../../volumes/environments/keeping.js'
import { type BlobFetcher, FETCHES_AT_ONCE } from '../packages/blob-fetcher.js'
import { isWholeInCache } from './repairs.js'
import { blobsOf, type ReplicaBlobs } from './replica-blobs.js'
import { type Claim, QueueReplica, DRAFT } from './replica.js'
import { Space } from './space.js'

const debug = debugFor('queue')

/** Of an upload that never finished, or a call whose caller never came back for it. */
export const ABANDONED_MS = 10 * 60_000
/** Each has a few files, and is looked at when the node starts. */
const MAX_ENDED_JOBS = 100_000

/** Where a replica gets its function from. */
export interface CodeSources {
  cache: Cache
  fetcher: BlobFetcher
  environments(): Promise<Keeping>
}

export interface StoreOptions {
  nodeName: () => string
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
  /** What stands in for a claim that cannot be read. */
  lostClaim(queue: string): Claim
  /** The replica has been opened or made. */
  onReplica(replica: QueueReplica): void
}

/** The replicas of queues on this node's disk, and how long their jobs stay there. */
export class Store {
  /** By queue id. */
  readonly replicas = new Map<string, QueueReplica>()
  /** The ids of the queues whose folders are here, and cannot be opened until another node gives their terms. */
  readonly lackingTerms = new Set<string>()
  readonly space: Space
  /** By queue id: replicas whose blobs are still being fetched. Those who ask meanwhile share the one attempt. */
  readonly #creating = new Map<string, Promise<QueueReplica>>()

  constructor(
    private readonly options: StoreOptions,
    private readonly blobs: CodeSources,
    private readonly hooks: StoreHooks
  ) {
    this.space = new Space(options.nodeName, options.maxGb, isEnough => this.#evict(isEnough))
  }

  load(): void {
    const { dir } = this.options
    for (const name of existsSync(dir) ? readdirSync(dir) : []) {
      try {
        if (name.startsWith(DRAFT)) rmSync(join(dir, name), { recursive: true, force: true })
        else if (is(queueId, name)) this.#open(name)
      } catch (error) {
        this.options.warn(`The detached jobs of one function are left as they are, and not served: ${messageOf(error)}`)
      }
    }
  }

  /** Opens the queue's folder if it lacked only these. */
  supplyTerms(queue: string, terms: Terms): void {
    if (!this.lackingTerms.has(queue)) return
    this.lackingTerms.delete(queue)
    if (existsSync(join(this.options.dir, queue))) this.#open(queue, terms)
  }

  /** `from` has the function's code and packages. `claim` is for a replica that is new here. */
  async ensure(claim: Claim, terms: Terms, from: string, signal: AbortSignal): Promise<QueueReplica> {
    const { queue } = claim.ownership
    this.supplyTerms(queue, terms)
    const replica = this.replicas.get(queue)
    if (replica) return replica
    return getOrAdd(this.#creating, queue, () =>
      this.#create(claim, terms, from, signal).finally(() => this.#creating.delete(queue))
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

  #open(queue: string, terms?: Terms): void {
    const dir = join(this.options.dir, queue)
    const replica = QueueReplica.open(dir, this.space, { terms, ifLost: () => this.hooks.lostClaim(queue) })
    if (replica) return this.#add(replica)
    this.lackingTerms.add(queue)
    this.options.warn(
      `${join(dir, 'terms.json')} is damaged. Its jobs are not served here until another node gives a copy.`
    )
  }

  /** An earlier release linked a replica's blobs to the cache's, from where a damaged one would reach workers unchecked. */
  #separateFromCache({ blobs }: QueueReplica): void {
    const inodeOf = (path: string): bigint | undefined => statSync(path, { bigint: true, throwIfNoEntry: false })?.ino
    for (const hash of blobs.all.keys()) {
      const cached = this.blobs.cache.pathOf(hash)
      if (inodeOf(cached) === inodeOf(blobs.pathOf(hash))) rmSync(cached, { force: true })
    }
  }

  #add(replica: QueueReplica): void {
    this.#separateFromCache(replica)
    this.replicas.set(replica.id, replica)
    this.hooks.onReplica(replica)
  }

  async #create(claim: Claim, terms: Terms, from: string, signal: AbortSignal): Promise<QueueReplica> {
    if (this.replicas.size >= MAX_QUEUES) this.#evict(() => this.replicas.size < MAX_QUEUES)
    if (this.replicas.size >= MAX_QUEUES)
      throw new ResourceExhaustedError(
        `${this.options.nodeName()} keeps the jobs of ${MAX_QUEUES} functions already.\nPass what differs between them as arguments.`
      )
    const blobs = blobsOf(terms)
    this.space.reserveBlobs(blobs)
    const dir = join(this.options.dir, claim.ownership.queue)
    const make = async (): Promise<QueueReplica> => {
      const replica = await QueueReplica.create(dir, terms, claim, this.space, draft =>
        forEachLimit(blobs, FETCHES_AT_ONCE, blob => this.#fill(draft, blob, from, signal))
      )
      this.#add(replica)
      debug('queue %s: made a replica here, with the function from %s', replica.id, from)
      return replica
    }
    const { environment } = terms.spec
    return environment ? (await this.blobs.environments()).keep(environment, signal, make) : make()
  }

  /** Queues that have the same blob share its file. */
  async #fill(draft: ReplicaBlobs, blob: BlobRef, from: string, signal: AbortSignal): Promise<void> {
    const { cache, fetcher } = this.blobs
    const { hash } = blob
    const sharer = [...this.replicas.values()].find(replica => replica.blobs.all.has(hash))
    if (sharer && (await draft.linkFrom(sharer.blobs, hash))) return
    const unpin = cache.pin(hash)
    try {
      const isCached = cache.touch(hash) && (await isWholeInCache(cache, hash))
      if (!isCached) await fetcher.ensure(blob, from, signal)
      await draft.copyFrom(cache.pathOf(hash), hash)
    } finally {
      unpin()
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
