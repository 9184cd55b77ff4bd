import { awakeMs } from '../../base/clock.js'
import type { Cache } from '../../machine/home/cache.js'
import type { Mesh } from '../../mesh/mesh.js'
import { QUEUES } from '../../mesh/requests.js'
import type { ClientMesh } from '../../owner/owner-peer.js'
import { messageOf } from '../../protocol/errors.js'
import type { Claim, Terms } from '../../protocol/messages/queue.js'
import { ownershipId } from '../../protocol/queues/ids.js'
import { outranks, OwnerWatch, ownsOver } from '../../scheduler/takeover.js'
import type { BlobFetcher } from '../packages/blob-fetcher.js'
import { Deployments } from './deployments.js'
import { OwnedQueue } from './owned-queue.js'
import type { Copy } from './replica.js'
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
export class Keeper {
  readonly store: Store
  readonly deployments: Deployments
  readonly owned = new Map<string, OwnedQueue>()
  readonly #mesh: Mesh
  readonly #watches = new WeakMap<Copy, OwnerWatch>()
  readonly #usedAtMs = new WeakMap<Copy, number>()
  readonly #asking = new Set<string>()
  readonly #lastMs = new Map<string, number>()
  #ticker: NodeJS.Timeout | undefined
  #isTakingOver = false
  #isStopped = false

  constructor(
    private readonly options: StoreOptions,
    private readonly client: ClientMesh,
    blobs: { cache: Cache; fetcher: BlobFetcher }
  ) {
    const mesh = (this.#mesh = client.mesh)
    this.deployments = new Deployments(mesh, options.dir)
    this.store = new Store(options, blobs, {
      removeJob: (copy, job, isEarly) => this.#removeJob(copy, job, isEarly),
      removeIfUnused: copy => this.#removeIfUnused(copy, NEW_FOR_MS)
    })
    mesh.on('linked', (peerId, { self }) => self && void this.#compare(peerId, [...this.store.copies.values()]))
    mesh.on('gone', peerId => {
      for (const copy of this.store.copies.values())
        if (copy.claim.owner === peerId) this.#watchOf(copy).gone(awakeMs())
    })
  }

  /** Call whenever there may be a first copy. */
  wake(): void {
    if (this.store.copies.size > 0 && !this.#isStopped) this.#ticker ??= setInterval(() => this.#tick(), TICK_MS)
  }

  noteUse(copy: Copy): void {
    this.#usedAtMs.set(copy, awakeMs())
  }

  stop(): void {
    this.#isStopped = true
    clearInterval(this.#ticker)
    for (const queue of this.owned.values()) queue.stop(false)
    this.owned.clear()
  }

  async create(queue: string, terms: Terms, from: string, signal: AbortSignal): Promise<void> {
    const claim = { queue, term: 1, owner: this.#mesh.peerId, serial: 0 }
    const copy = await this.store.ensure(claim, terms, from, signal)
    this.noteUse(copy)
    this.wake()
    if (copy.claim === claim) await this.#own(copy, [], claim.owner)
    await this.owned.get(queue)?.commit()
  }

  /** `peerId` has a copy of each of these queues, and says this of them. */
  hear(peerId: string, claims: Claim[]): void {
    for (const claim of claims) {
      const copy = this.store.copies.get(claim.queue)
      if (!copy) continue
      this.#adopt(copy, claim)
      if (claim.owner === peerId && copy.claim.owner === peerId) this.#watchOf(copy).heard(awakeMs())
      void this.owned.get(copy.id)?.absorb(peerId)
    }
  }

  #adopt(copy: Copy, claim: Claim): void {
    if (!outranks(claim, copy.claim)) return
    if (ownsOver(claim, copy.claim)) this.#watchOf(copy).heard(awakeMs())
    this.owned.get(copy.id)?.stop(claim.run !== copy.claim.run)
    this.owned.delete(copy.id)
    copy.setClaim(claim)
  }

  #watchOf(copy: Copy): OwnerWatch {
    if (!this.#watches.has(copy)) this.#watches.set(copy, new OwnerWatch(awakeMs()))
    return this.#watches.get(copy)!
  }

  /** Resolves to the queues among these that the peer has a copy of. */
  async #compare(peerId: string, copies: Copy[], signal?: AbortSignal): Promise<Set<string>> {
    if (copies.length === 0) return new Set()
    try {
      const claims = await QUEUES.request(
        this.#mesh,
        peerId,
        'claims',
        { claims: copies.map(copy => copy.claim) },
        signal
      )
      const held = new Set(claims.map(claim => claim.queue))
      this.hear(peerId, claims)
      for (const copy of copies)
        if (copy.claim.owner === peerId && !held.has(copy.id)) this.#watchOf(copy).gone(awakeMs())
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
    if (this.store.copies.size === 0) this.#ticker = void clearInterval(this.#ticker)
  }

  #watchOwners(): void {
    const self = this.#mesh.peerId
    const others = [...this.store.copies.values()].filter(copy => !this.owned.has(copy.id))
    const judged = (verdict: string): Copy[] =>
      others.filter(copy => this.#watchOf(copy).verdict(self, copy.claim, awakeMs()) === verdict)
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
      for (const peerId of this.#mesh.nodes.keys()) void this.#compare(peerId, [...this.store.copies.values()])
    if (!this.#isDue('owners', ASK_OWNER_EVERY_MS)) return
    for (const copy of judged('read-lease').filter(one => one.claim.run)) {
      const { owner, term } = copy.claim
      void this.#mesh.dht
        .readLease(ownershipId(copy.id), owner)
        .then(record => record?.epoch === term && this.#watchOf(copy).onRecord(record.renewal, awakeMs()))
    }
    for (const owner of new Set(others.map(copy => copy.claim.owner))) {
      if (owner === self || this.#asking.has(owner)) continue
      this.#asking.add(owner)
      void this.#compare(
        owner,
        others.filter(copy => copy.claim.owner === owner)
      ).then(() => this.#asking.delete(owner))
    }
  }

  /** First asks everyone, since another node may have taken over already, or have more of the queue. */
  async #takeOver(copies: Copy[]): Promise<void> {
    const self = this.#mesh.peerId
    const signal = AbortSignal.timeout(ROLL_CALL_MS)
    const held = await Promise.all(
      [...this.#mesh.nodes.keys()].map(async peerId => [peerId, await this.#compare(peerId, copies, signal)] as const)
    )
    // Those with work go first.
    for (const copy of copies.sort((a, b) => Number(!a.claim.run) - Number(!b.claim.run))) {
      const { claim } = copy
      const isStillLost =
        this.store.copies.get(copy.id) === copy &&
        !this.owned.has(copy.id) &&
        this.#watchOf(copy).verdict(self, claim, awakeMs()) === 'take-over'
      if (!isStillLost || this.#isStopped) continue
      const holders = held.filter(([, queues]) => queues.has(copy.id)).map(([peerId]) => peerId)
      const backup = holders[0] ?? [claim.backup, claim.owner].find(peerId => peerId !== self)
      copy.setClaim({ ...claim, term: claim.term + 1, owner: self, serial: 0, backup })
      const starting = this.#own(copy, holders, claim.owner)
      if (claim.run)
        void starting.catch((error: unknown) => this.options.warn(`A queue cannot be read here: ${messageOf(error)}`))
      else await starting
    }
  }

  #own(copy: Copy, holders: string[], lastOwner: string): Promise<void> {
    if (this.owned.has(copy.id) || this.#isStopped) return Promise.resolve()
    const { nodeName } = this.options
    const { client, deployments, store } = this
    const queue = new OwnedQueue(copy, {
      nodeName,
      client,
      deployments,
      space: store.space,
      onClaim: claim => this.#adopt(copy, claim)
    })
    this.owned.set(copy.id, queue)
    this.noteUse(copy)
    return queue.start(holders, lastOwner)
  }

  #removeJob(copy: Copy, job: string, isEarly: boolean): void {
    if (this.owned.has(copy.id)) return this.owned.get(copy.id)!.journal.discard(job)
    copy.files.remove(job)
    if (isEarly)
      QUEUES.request(this.#mesh, copy.claim.owner, 'cancel', { queue: copy.id, job, discard: true }).catch(() => {})
  }

  #removeIfUnused(copy: Copy, forMs: number): void {
    const queue = this.owned.get(copy.id)
    if (!queue?.isServing || !queue.isUnused || awakeMs() - this.#usedAtMs.get(copy)! < forMs) return
    const { backup } = queue
    queue.stop(true)
    this.owned.delete(copy.id)
    this.store.remove(copy)
    const claim = { ...copy.claim, serial: copy.claim.serial + 1, backup: undefined }
    if (backup) QUEUES.request(this.#mesh, backup, 'drop', { claim }).catch(() => {})
  }

  #tidy(): void {
    this.store.expire()
    for (const [id, queue] of this.owned) {
      const copy = this.store.copies.get(id)!
      queue.discardAbandoned(ABANDONED_MS)
      if (!queue.isUnused) this.noteUse(copy)
      this.#removeIfUnused(copy, ABANDONED_MS)
    }
  }
}
