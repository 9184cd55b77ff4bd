import { join } from 'node:path'
import { yieldIfBusy } from '../../base/async.js'
import { debugFor } from '../../base/debug.js'
import type { Cache } from '../../machine/home/cache.js'
import type { Mesh } from '../../mesh/mesh.js'
import { QUEUES } from '../../mesh/requests.js'
import type { BlobSource } from '../../protocol/messages/blob.js'
import type { Directory } from './directory.js'
import { jobOfFile } from './files.js'
import type { OwnedQueue } from './owned-queue.js'
import { Repairs } from './repairs.js'
import type { QueueReplica } from './replica.js'
import { Scrub, verifyReplica } from './scrub.js'
import type { Store } from './store.js'

const debug = debugFor('queue')

/** A node counts as idle when no queue has been written to for so long. */
const IDLE_AFTER_MS = 2000
/** The other node may only be restarting, and should not be held up by a large queue. */
const LAST_CHECK_MS = 1000

export interface IntegrityParts {
  mesh: Mesh
  cache: Cache
  store: Store
  directory: Directory
  owned: ReadonlyMap<string, OwnedQueue>
  /** Has this node own the queue under a new term, which merges these nodes' replicas and reads all pending jobs anew. */
  startAfresh(replica: QueueReplica, holders: string[]): void
  warn(message: string): void
}

/** Decides what is done about damage in this node's replicas, whoever comes across it. */
export class Integrity {
  readonly scrub: Scrub
  readonly #repairs: Repairs

  constructor(private readonly parts: IntegrityParts) {
    const { mesh, cache, store, owned } = parts
    this.#repairs = new Repairs(mesh, cache, {
      holdersOf: replica => this.#holdersOf(replica),
      onMended: (replica, jobs) => owned.get(replica.id)?.onMerged(jobs)
    })
    const replicas = (): QueueReplica[] => [...store.replicas.values()]
    this.scrub = new Scrub({
      replicas,
      isBusy: () => replicas().some(replica => Date.now() - replica.files.writtenMs < IDLE_AFTER_MS),
      mend: replica => this.mend(replica)
    })
  }

  watch(replica: QueueReplica): void {
    // Whatever has come across the damage finishes its step first.
    replica.files.onDamage = file => queueMicrotask(() => this.#onDamage(replica, file))
  }

  mend(replica: QueueReplica): Promise<void> {
    return this.#repairs.mend(replica)
  }

  /** For a replica that is about to be the only one in reach. */
  async checkWhileOtherIsHere(replica: QueueReplica): Promise<void> {
    const late = AbortSignal.timeout(LAST_CHECK_MS)
    const pace = (): Promise<void> | undefined => {
      late.throwIfAborted()
      return yieldIfBusy()
    }
    await verifyReplica(replica, pace).catch(debug.swallow('queue %s: is checked only in part', replica.id))
    await this.mend(replica)
  }

  /** A node that has just connected may have the whole copy of anything that is damaged here. */
  async onLinked(peerId: string): Promise<void> {
    const { store } = this.parts
    for (const queue of [...store.lackingTerms])
      await this.fetchTerms(queue, peerId).catch(debug.swallow('queue %s: no terms from %s', queue, peerId))
    for (const replica of [...store.replicas.values()]) await this.mend(replica)
  }

  /** For a queue whose folder here lacks them. */
  async fetchTerms(queue: string, peerId: string): Promise<void> {
    const { terms } = await QUEUES.request(this.parts.mesh, peerId, 'terms', { queue })
    if (terms) this.parts.store.supplyTerms(queue, terms)
  }

  /** A whole copy of a queue's code or package. */
  async blob(hash: string): Promise<BlobSource | undefined> {
    const { store, owned } = this.parts
    for (const replica of [...store.replicas.values()].filter(({ blobs }) => blobs.all.has(hash))) {
      const source = await replica.blobs.source(hash)
      if (source) return source
      const mending = this.mend(replica)
      // Only the owner waits, or two damaged replicas would wait for each other.
      if (!owned.has(replica.id)) continue
      await mending
      const mended = await replica.blobs.source(hash)
      if (mended) return mended
      // Its jobs wait for a whole copy. Left in line, they would fail when no node can load them.
      if (owned.get(replica.id)?.hasJobsInLine) this.parts.startAfresh(replica, this.#holdersOf(replica))
    }
    return undefined
  }

  #onDamage(replica: QueueReplica, file: string): void {
    if (replica.isRemoved) return
    this.parts.warn(`${join(replica.files.dir, file)} is damaged. It is repaired as soon as a whole copy is in reach.`)
    const isInUse = this.parts.owned.get(replica.id)?.dependsOn(jobOfFile(file))
    if (isInUse) this.parts.startAfresh(replica, this.#holdersOf(replica))
    else void this.mend(replica)
  }

  /** The other nodes in reach that should have a replica. */
  #holdersOf({ id, ownership: { owner, backup } }: QueueReplica): string[] {
    const listed = this.parts.directory.holdersOf(id).map(({ listing }) => listing.node)
    const known = new Set([owner, ...(backup ? [backup] : []), ...listed])
    return [...known].filter(peerId => this.parts.mesh.nodes.has(peerId))
  }
}
