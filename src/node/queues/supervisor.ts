import { awakeMs } from '../../base/clock.js'
import { getOrAdd, groupBy } from '../../base/collections.js'
import { debugFor } from '../../base/debug.js'
import type { Cache } from '../../machine/home/cache.js'
import type { Mesh } from '../../mesh/mesh.js'
import { QUEUES } from '../../mesh/requests.js'
import type { OwnerPeer } from '../../owner/owner-peer.js'
import { messageOf } from '../../protocol/errors.js'
import type { Ownership, Terms } from '../../protocol/messages/queue.js'
import { ownershipId } from '../../protocol/queues/ids.js'
import { outranks, OwnerWatch, ownsOver } from '../../scheduler/takeover.js'
import type { BlobFetcher } from '../packages/blob-fetcher.js'
import { Deployments } from './deployments.js'
import type { Members } from './members.js'
import { OwnedQueue } from './owned-queue.js'
import type { QueueReplica } from './replica.js'
import { ABANDONED_MS, Store, type StoreOptions } from './store.js'

const debug = debugFor('queue')

const TICK_MS = 100
const ASK_OWNER_EVERY_MS = 1500
/** Links bring two owners together at once. This is for whatever they missed. */
const ASK_ALL_EVERY_MS = 60_000
const TIDY_EVERY_MS = 5000
const WARN_EVERY_MS = 60_000
/** A frozen node must not hold up a takeover. */
const ROLL_CALL_MS = 1000
/** Between `create` and its first job, a queue is empty. */
const NEW_FOR_MS = 30_000

type Chore = 'ask-all' | 'ask-owners' | 'tidy' | 'warn'

export interface SupervisorOptions extends StoreOptions {
  members: Members
}

/** Decides which of this node's replicas it owns: it watches their owners, takes over from lost ones, and yields to later ones. */
export class QueueSupervisor {
  readonly store: Store
  readonly deployments: Deployments
  /** By queue id. Invariant: the store has the replica of each, and its ownership names this node. */
  readonly owned = new Map<string, OwnedQueue>()
  readonly #mesh: Mesh
  /** What has been seen of each replica's owner. It matters only while the queue is not owned here. */
  readonly #watches = new WeakMap<QueueReplica, OwnerWatch>()
  /** When each owned queue last had a request, a job, a worker or a name. */
  readonly #usedAtMs = new WeakMap<QueueReplica, number>()
  /** The owners that have been asked about their queues, and have yet to answer. */
  readonly #asking = new Set<string>()
  /** When each chore was last done. */
  readonly #lastMs = new Map<Chore, number>()
  /** It runs only while there is a replica. */
  #ticker: NodeJS.Timeout | undefined
  /** There is one takeover at a time, for all the queues that were lost when it began. */
  #isTakingOver = false
  #isStopped = false

  constructor(
    private readonly options: SupervisorOptions,
    private readonly peer: OwnerPeer,
    blobs: { cache: Cache; fetcher: BlobFetcher }
  ) {
    const { mesh } = peer
    this.#mesh = mesh
    this.deployments = new Deployments(mesh, options.dir)
    this.store = new Store(options, blobs, {
      removeJob: (replica, job, isEarly) => this.#removeJob(replica, job, isEarly),
      removeIfUnused: replica => this.#removeIfUnused(replica, NEW_FOR_MS)
    })
    mesh.on('linked', (peerId, { self }) => {
      const isNode = self !== undefined
      if (isNode) void this.#compare(peerId, [...this.store.replicas.values()])
    })
    mesh.on('gone', peerId => {
      for (const replica of this.store.replicas.values())
        if (replica.ownership.owner === peerId) this.#watchOf(replica).gone(awakeMs())
    })
  }

  /** Call whenever there may be a first replica. */
  wake(): void {
    if (this.store.replicas.size > 0 && !this.#isStopped) this.#ticker ??= setInterval(() => this.#tick(), TICK_MS)
  }

  noteUse(replica: QueueReplica): void {
    this.#usedAtMs.set(replica, awakeMs())
  }

  /** For a node that is leaving. Resolves to a sentence on each thing that it could not pass on, and never rejects. */
  async handOver(signal: AbortSignal, onProgress: (left: number) => void): Promise<string[]> {
    onProgress(this.owned.size)
    if (!signal.aborted) await Promise.allSettled([...this.owned.values()].map(queue => queue.commit()))
    onProgress(0)
    return []
  }

  stop(): void {
    this.#isStopped = true
    clearInterval(this.#ticker)
    for (const [id, queue] of this.owned) {
      debug('queue %s: leaving it to the next owner, as this node stops', id)
      queue.stop(false)
    }
    this.owned.clear()
  }

  async create(queue: string, terms: Terms, from: string, signal: AbortSignal): Promise<void> {
    const ownership = { queue, term: 1, owner: this.#mesh.peerId, serial: 0 }
    const replica = await this.store.ensure(ownership, terms, from, signal)
    this.noteUse(replica)
    this.wake()
    const isNew = replica.ownership === ownership
    if (isNew) await this.#own(replica, [], ownership.owner)
    await this.owned.get(queue)?.commit()
  }

  /** `peerId` has a replica of each of these queues, and says this of them. */
  hear(peerId: string, ownerships: Ownership[]): void {
    for (const ownership of ownerships) {
      const replica = this.store.replicas.get(ownership.queue)
      if (!replica) continue
      this.#adopt(replica, ownership)
      const isFromOwner = ownership.owner === peerId && replica.ownership.owner === peerId
      if (isFromOwner) this.#watchOf(replica).heard(awakeMs())
      void this.owned.get(replica.id)?.absorb(peerId)
    }
  }

  #adopt(replica: QueueReplica, ownership: Ownership): void {
    if (!outranks(ownership, replica.ownership)) return
    if (ownsOver(ownership, replica.ownership)) this.#watchOf(replica).heard(awakeMs())
    const queue = this.owned.get(replica.id)
    if (queue) {
      debug('queue %s: handing it over to %s, who has term %d', replica.id, ownership.owner, ownership.term)
      const hasAnotherPool = ownership.run !== replica.ownership.run
      queue.stop(hasAnotherPool)
      this.owned.delete(replica.id)
    }
    replica.setOwnership(ownership)
  }

  #watchOf(replica: QueueReplica): OwnerWatch {
    return getOrAdd(this.#watches, replica, () => new OwnerWatch(awakeMs()))
  }

  #verdictOn(replica: QueueReplica): ReturnType<OwnerWatch['verdict']> {
    return this.#watchOf(replica).verdict(this.#mesh.peerId, replica.ownership, awakeMs())
  }

  /** Exchanges ownerships with a peer. Resolves to the queues among these that it has a replica of. */
  async #compare(peerId: string, replicas: QueueReplica[], signal?: AbortSignal): Promise<Set<string>> {
    if (replicas.length === 0) return new Set()
    try {
      const ours = replicas.map(replica => replica.ownership)
      const theirs = await QUEUES.request(this.#mesh, peerId, 'claims', { claims: ours }, signal)
      const held = new Set(theirs.map(ownership => ownership.queue))
      this.hear(peerId, theirs)
      for (const replica of replicas)
        if (replica.ownership.owner === peerId && !held.has(replica.id)) this.#watchOf(replica).gone(awakeMs())
      return held
    } catch (error) {
      // Silence is judged by the clock.
      debug('cannot compare the owners of queues with %s: %s', peerId, error)
      return new Set()
    }
  }

  /** Does the chore unless it was done within `everyMs`. */
  #atMostEvery(everyMs: number, chore: Chore, action: () => void): void {
    const nowMs = awakeMs()
    if (nowMs - (this.#lastMs.get(chore) ?? -Infinity) < everyMs) return
    this.#lastMs.set(chore, nowMs)
    action()
  }

  /** For what may fail again at every tick. */
  #warn(what: string, error: unknown): void {
    debug('%s: %s', what, error)
    this.#atMostEvery(WARN_EVERY_MS, 'warn', () => this.options.warn(`${what}: ${messageOf(error)}`))
  }

  #tick(): void {
    try {
      for (const queue of this.owned.values()) queue.tick()
      this.#watchOwners()
      this.#atMostEvery(TIDY_EVERY_MS, 'tidy', () => this.#tidy())
    } catch (error) {
      this.#warn('Detached jobs cannot be kept up here', error)
    }
    if (this.store.replicas.size > 0) return
    clearInterval(this.#ticker)
    this.#ticker = undefined
  }

  #watchOwners(): void {
    const others = [...this.store.replicas.values()].filter(replica => !this.owned.has(replica.id))
    if (!this.#isTakingOver) {
      const lost = others.filter(replica => this.#verdictOn(replica) === 'take-over')
      if (lost.length > 0) void this.#tryTakingOver(lost)
    }
    this.#atMostEvery(ASK_ALL_EVERY_MS, 'ask-all', () => {
      for (const peerId of this.#mesh.nodes.keys()) void this.#compare(peerId, [...this.store.replicas.values()])
    })
    this.#atMostEvery(ASK_OWNER_EVERY_MS, 'ask-owners', () => this.#askOwners(others))
  }

  #askOwners(replicas: QueueReplica[]): void {
    for (const replica of replicas) {
      // An owner keeps a record in the DHT only while the queue has a pool.
      if (this.#verdictOn(replica) === 'read-lease' && replica.ownership.run) void this.#readOwnersRecord(replica)
    }
    for (const [owner, ofOwner] of groupBy(replicas, replica => replica.ownership.owner)) {
      if (owner === this.#mesh.peerId || this.#asking.has(owner)) continue
      this.#asking.add(owner)
      void this.#compare(owner, ofOwner).then(() => this.#asking.delete(owner))
    }
  }

  async #readOwnersRecord(replica: QueueReplica): Promise<void> {
    const { owner, term } = replica.ownership
    const record = await this.#mesh.dht.readLease(ownershipId(replica.id), owner)
    if (record?.epoch === term) this.#watchOf(replica).onRecord(record.renewal, awakeMs())
  }

  async #tryTakingOver(replicas: QueueReplica[]): Promise<void> {
    this.#isTakingOver = true
    try {
      await this.#takeOver(replicas)
    } catch (error) {
      this.#warn('A queue cannot be taken over here', error)
    } finally {
      this.#isTakingOver = false
    }
  }

  /** First asks everyone, since another node may have taken over already, or have more of the queue. */
  async #takeOver(replicas: QueueReplica[]): Promise<void> {
    const self = this.#mesh.peerId
    const signal = AbortSignal.timeout(ROLL_CALL_MS)
    const rollCall = await Promise.all(
      [...this.#mesh.nodes.keys()].map(async peerId => ({
        peerId,
        queues: await this.#compare(peerId, replicas, signal)
      }))
    )
    const withWork = replicas.filter(replica => replica.ownership.run)
    const idle = replicas.filter(replica => !replica.ownership.run)
    for (const replica of [...withWork, ...idle]) {
      const isStillHere = this.store.replicas.get(replica.id) === replica
      const isStillLost = isStillHere && !this.owned.has(replica.id) && this.#verdictOn(replica) === 'take-over'
      if (!isStillLost || this.#isStopped) continue
      const last = replica.ownership
      const holders = rollCall.filter(({ queues }) => queues.has(replica.id)).map(({ peerId }) => peerId)
      const backup = holders[0] ?? [last.backup, last.owner].find(peerId => peerId !== self)
      const term = last.term + 1
      debug('queue %s: taking it over from %s, under term %d', replica.id, last.owner, term)
      replica.setOwnership({ ...last, term, owner: self, serial: 0, backup })
      // Queues with work start side by side, and idle ones one after another.
      const starting = this.#own(replica, holders, last.owner)
      if (last.run)
        starting.catch((error: unknown) => this.options.warn(`A queue cannot be read here: ${messageOf(error)}`))
      else await starting
    }
  }

  #own(replica: QueueReplica, holders: string[], lastOwner: string): Promise<void> {
    if (this.owned.has(replica.id) || this.#isStopped) return Promise.resolve()
    const { nodeName } = this.options
    const { peer, deployments, store } = this
    const queue = new OwnedQueue(replica, {
      nodeName,
      peer,
      deployments,
      space: store.space,
      onOwnership: ownership => this.#adopt(replica, ownership)
    })
    this.owned.set(replica.id, queue)
    this.noteUse(replica)
    return queue.start(holders, lastOwner)
  }

  #removeJob(replica: QueueReplica, job: string, isEarly: boolean): void {
    const queue = this.owned.get(replica.id)
    if (queue) return queue.journal.discard(job)
    replica.files.remove(job)
    if (!isEarly) return
    const { owner } = replica.ownership
    QUEUES.request(this.#mesh, owner, 'cancel', { queue: replica.id, job, discard: true }).catch(
      debug.swallow('job %s: cannot have %s remove it too', job, owner)
    )
  }

  #removeIfUnused(replica: QueueReplica, forMs: number): void {
    const queue = this.owned.get(replica.id)
    if (!queue?.isServing || !queue.isUnused) return
    const unusedMs = awakeMs() - (this.#usedAtMs.get(replica) ?? -Infinity)
    if (unusedMs < forMs) return
    const { backup } = queue
    queue.stop(true)
    this.owned.delete(replica.id)
    this.store.remove(replica)
    if (!backup) return
    // A node keeps its replica for as long as the ownership makes it the backup.
    const ownership = { ...replica.ownership, serial: replica.ownership.serial + 1, backup: undefined }
    QUEUES.request(this.#mesh, backup, 'drop', { claim: ownership }).catch(
      debug.swallow('queue %s: cannot have %s drop its replica', replica.id, backup)
    )
  }

  #tidy(): void {
    this.store.expire()
    for (const queue of this.owned.values()) {
      queue.discardAbandoned(ABANDONED_MS)
      if (!queue.isUnused) this.noteUse(queue.replica)
      this.#removeIfUnused(queue.replica, ABANDONED_MS)
    }
  }
}
