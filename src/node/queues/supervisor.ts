import { awakeMs } from '../../base/clock.js'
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
import { OwnedQueue } from './owned-queue.js'
import type { QueueReplica } from './replica.js'
import { ABANDONED_MS, Store, type StoreOptions } from './store.js'

const TICK_MS = 100
const ASK_OWNER_EVERY_MS = 1500
/** Links bring two owners together at once. This is for whatever they missed. */
const ASK_ALL_EVERY_MS = 60_000
const TIDY_EVERY_MS = 5000
/** A frozen node must not hold up a takeover. */
const ROLL_CALL_MS = 1000
/** Between `create` and its first job, a queue is empty. */
const NEW_FOR_MS = 30_000

/** Decides which of this node's copies it owns: it watches their owners, takes over from lost ones, and yields to later ones. */
export class QueueSupervisor {
  readonly store: Store
  readonly deployments: Deployments
  readonly owned = new Map<string, OwnedQueue>()
  readonly #mesh: Mesh
  readonly #watches = new WeakMap<QueueReplica, OwnerWatch>()
  readonly #usedAtMs = new WeakMap<QueueReplica, number>()
  readonly #asking = new Set<string>()
  readonly #lastMs = new Map<string, number>()
  #ticker: NodeJS.Timeout | undefined
  #isTakingOver = false
  #isStopped = false

  constructor(
    private readonly options: StoreOptions,
    private readonly peer: OwnerPeer,
    blobs: { cache: Cache; fetcher: BlobFetcher }
  ) {
    const mesh = (this.#mesh = peer.mesh)
    this.deployments = new Deployments(mesh, options.dir)
    this.store = new Store(options, blobs, {
      removeJob: (replica, job, isEarly) => this.#removeJob(replica, job, isEarly),
      removeIfUnused: replica => this.#removeIfUnused(replica, NEW_FOR_MS)
    })
    mesh.on('linked', (peerId, { self }) => self && void this.#compare(peerId, [...this.store.replicas.values()]))
    mesh.on('gone', peerId => {
      for (const replica of this.store.replicas.values())
        if (replica.claim.owner === peerId) this.#watchOf(replica).gone(awakeMs())
    })
  }

  /** Call whenever there may be a first copy. */
  wake(): void {
    if (this.store.replicas.size > 0 && !this.#isStopped) this.#ticker ??= setInterval(() => this.#tick(), TICK_MS)
  }

  noteUse(replica: QueueReplica): void {
    this.#usedAtMs.set(replica, awakeMs())
  }

  stop(): void {
    this.#isStopped = true
    clearInterval(this.#ticker)
    for (const queue of this.owned.values()) queue.stop(false)
    this.owned.clear()
  }

  async create(queue: string, terms: Terms, from: string, signal: AbortSignal): Promise<void> {
    const claim = { queue, term: 1, owner: this.#mesh.peerId, serial: 0 }
    const replica = await this.store.ensure(claim, terms, from, signal)
    this.noteUse(replica)
    this.wake()
    if (replica.claim === claim) await this.#own(replica, [], claim.owner)
    await this.owned.get(queue)?.commit()
  }

  /** `peerId` has a copy of each of these queues, and says this of them. */
  hear(peerId: string, claims: Ownership[]): void {
    for (const claim of claims) {
      const replica = this.store.replicas.get(claim.queue)
      if (!replica) continue
      this.#adopt(replica, claim)
      if (claim.owner === peerId && replica.claim.owner === peerId) this.#watchOf(replica).heard(awakeMs())
      void this.owned.get(replica.id)?.absorb(peerId)
    }
  }

  #adopt(replica: QueueReplica, claim: Ownership): void {
    if (!outranks(claim, replica.claim)) return
    if (ownsOver(claim, replica.claim)) this.#watchOf(replica).heard(awakeMs())
    this.owned.get(replica.id)?.stop(claim.run !== replica.claim.run)
    this.owned.delete(replica.id)
    replica.setClaim(claim)
  }

  #watchOf(replica: QueueReplica): OwnerWatch {
    if (!this.#watches.has(replica)) this.#watches.set(replica, new OwnerWatch(awakeMs()))
    return this.#watches.get(replica)!
  }

  /** Resolves to the queues among these that the peer has a copy of. */
  async #compare(peerId: string, replicas: QueueReplica[], signal?: AbortSignal): Promise<Set<string>> {
    if (replicas.length === 0) return new Set()
    try {
      const claims = await QUEUES.request(
        this.#mesh,
        peerId,
        'claims',
        { claims: replicas.map(replica => replica.claim) },
        signal
      )
      const held = new Set(claims.map(claim => claim.queue))
      this.hear(peerId, claims)
      for (const replica of replicas)
        if (replica.claim.owner === peerId && !held.has(replica.id)) this.#watchOf(replica).gone(awakeMs())
      return held
    } catch {
      // Silence is judged by the clock.
      return new Set()
    }
  }

  #isDue(chore: string, everyMs: number): boolean {
    const isDue = awakeMs() - (this.#lastMs.get(chore) ?? -Infinity) >= everyMs
    if (isDue) this.#lastMs.set(chore, awakeMs())
    return isDue
  }

  #tick(): void {
    try {
      for (const queue of this.owned.values()) queue.tick()
      this.#watchOwners()
      if (this.#isDue('tidy', TIDY_EVERY_MS)) this.#tidy()
    } catch (error) {
      if (this.#isDue('warn', ASK_ALL_EVERY_MS))
        this.options.warn(`Detached jobs cannot be kept up here: ${messageOf(error)}`)
    }
    if (this.store.replicas.size === 0) this.#ticker = void clearInterval(this.#ticker)
  }

  #watchOwners(): void {
    const self = this.#mesh.peerId
    const others = [...this.store.replicas.values()].filter(replica => !this.owned.has(replica.id))
    const judged = (verdict: string): QueueReplica[] =>
      others.filter(replica => this.#watchOf(replica).verdict(self, replica.claim, awakeMs()) === verdict)
    const lost = this.#isTakingOver ? [] : judged('take-over')
    if (lost.length > 0) {
      this.#isTakingOver = true
      void this.#takeOver(lost)
        .catch(
          (error: unknown) =>
            this.#isDue('warn', ASK_ALL_EVERY_MS) &&
            this.options.warn(`A queue cannot be taken over here: ${messageOf(error)}`)
        )
        .finally(() => (this.#isTakingOver = false))
    }
    if (this.#isDue('all', ASK_ALL_EVERY_MS))
      for (const peerId of this.#mesh.nodes.keys()) void this.#compare(peerId, [...this.store.replicas.values()])
    if (!this.#isDue('owners', ASK_OWNER_EVERY_MS)) return
    for (const replica of judged('read-lease').filter(one => one.claim.run)) {
      const { owner, term } = replica.claim
      void this.#mesh.dht
        .readLease(ownershipId(replica.id), owner)
        .then(record => record?.epoch === term && this.#watchOf(replica).onRecord(record.renewal, awakeMs()))
    }
    for (const owner of new Set(others.map(replica => replica.claim.owner))) {
      if (owner === self || this.#asking.has(owner)) continue
      this.#asking.add(owner)
      void this.#compare(
        owner,
        others.filter(replica => replica.claim.owner === owner)
      ).then(() => this.#asking.delete(owner))
    }
  }

  /** First asks everyone, since another node may have taken over already, or have more of the queue. */
  async #takeOver(replicas: QueueReplica[]): Promise<void> {
    const self = this.#mesh.peerId
    const signal = AbortSignal.timeout(ROLL_CALL_MS)
    const held = await Promise.all(
      [...this.#mesh.nodes.keys()].map(async peerId => [peerId, await this.#compare(peerId, replicas, signal)] as const)
    )
    // Those with work go first.
    for (const replica of replicas.sort((a, b) => Number(!a.claim.run) - Number(!b.claim.run))) {
      const { claim } = replica
      const isStillLost =
        this.store.replicas.get(replica.id) === replica &&
        !this.owned.has(replica.id) &&
        this.#watchOf(replica).verdict(self, claim, awakeMs()) === 'take-over'
      if (!isStillLost || this.#isStopped) continue
      const holders = held.filter(([, queues]) => queues.has(replica.id)).map(([peerId]) => peerId)
      const backup = holders[0] ?? [claim.backup, claim.owner].find(peerId => peerId !== self)
      replica.setClaim({ ...claim, term: claim.term + 1, owner: self, serial: 0, backup })
      const starting = this.#own(replica, holders, claim.owner)
      if (claim.run)
        void starting.catch((error: unknown) => this.options.warn(`A queue cannot be read here: ${messageOf(error)}`))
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
      onClaim: claim => this.#adopt(replica, claim)
    })
    this.owned.set(replica.id, queue)
    this.noteUse(replica)
    return queue.start(holders, lastOwner)
  }

  #removeJob(replica: QueueReplica, job: string, isEarly: boolean): void {
    if (this.owned.has(replica.id)) return this.owned.get(replica.id)!.journal.discard(job)
    replica.files.remove(job)
    if (isEarly)
      QUEUES.request(this.#mesh, replica.claim.owner, 'cancel', { queue: replica.id, job, discard: true }).catch(
        () => {}
      )
  }

  #removeIfUnused(replica: QueueReplica, forMs: number): void {
    const queue = this.owned.get(replica.id)
    if (!queue?.isServing || !queue.isUnused || awakeMs() - this.#usedAtMs.get(replica)! < forMs) return
    const { backup } = queue
    queue.stop(true)
    this.owned.delete(replica.id)
    this.store.remove(replica)
    const claim = { ...replica.claim, serial: replica.claim.serial + 1, backup: undefined }
    if (backup) QUEUES.request(this.#mesh, backup, 'drop', { claim }).catch(() => {})
  }

  #tidy(): void {
    this.store.expire()
    for (const [id, queue] of this.owned) {
      const replica = this.store.replicas.get(id)!
      queue.discardAbandoned(ABANDONED_MS)
      if (!queue.isUnused) this.noteUse(replica)
      this.#removeIfUnused(replica, ABANDONED_MS)
    }
  }
}
