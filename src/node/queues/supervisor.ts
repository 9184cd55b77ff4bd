import { coalesce } from '../../base/async.js'
import { awakeMs } from '../../base/clock.js'
import { debugFor } from '../../base/debug.js'
import type { Members } from '../../mesh/members.js'
import type { Mesh } from '../../mesh/mesh.js'
import { QUEUES, Unanswered } from '../../mesh/requests.js'
import type { OwnerPeer } from '../../owner/owner-peer.js'
import { messageOf } from '../../protocol/errors.js'
import type { Holding, Ownership, Terms } from '../../protocol/messages/queue.js'
import { outranks, ownsOver } from '../../scheduler/takeover.js'
import { removeStored } from '../../volumes/project/stored.js'
import { Deployments } from './deployments.js'
import { Directory } from './directory.js'
import { QueueHandOver } from './hand-over.js'
import { Holds } from './holds.js'
import { Integrity } from './integrity.js'
import { Lookout } from './lookout.js'
import { Obstacles } from './obstacles.js'
import { OwnedQueue } from './owned-queue.js'
import type { QueueReplica } from './replica.js'
import { type CodeSources, ABANDONED_MS, Store, type StoreOptions } from './store.js'

const debug = debugFor('queue')

const TICK_MS = 100
const ASK_OWNER_EVERY_MS = 1500
/** Links bring two owners together at once. This is for whatever they missed. */
const ASK_ALL_EVERY_MS = 60_000
const TIDY_EVERY_MS = 5000
const WARN_EVERY_MS = 60_000
/** Between `create` and its first job, a queue is empty. */
const NEW_FOR_MS = 30_000

type Chore = 'ask-all' | 'ask-owners' | 'tidy' | 'warn' | 'warn-of-damage'

export interface SupervisorOptions extends StoreOptions {
  members: Members
}

/** Decides which of this node's replicas it owns: it takes over from lost owners, and yields to later ones. */
export class QueueSupervisor {
  readonly store: Store
  readonly deployments: Deployments
  readonly directory: Directory
  readonly departure: QueueHandOver
  readonly obstacles: Obstacles
  readonly integrity: Integrity
  /** By queue id. Invariant: the store has the replica of each, and its ownership names this node. */
  readonly owned = new Map<string, OwnedQueue>()
  readonly #mesh: Mesh
  readonly #holds: Holds
  readonly #lookout: Lookout
  /** When each owned queue last had a request, a job, a worker or a name. */
  readonly #usedAtMs = new WeakMap<QueueReplica, number>()
  /** When each chore was last done. */
  readonly #lastMs = new Map<Chore, number>()
  /** It runs only while there is a replica. */
  #ticker: NodeJS.Timeout | undefined
  /** There is one takeover at a time, for all the queues that were lost when it began. */
  #isTakingOver = false
  #isStarted = false
  #isStopped = false

  constructor(
    private readonly options: SupervisorOptions,
    private readonly peer: OwnerPeer,
    blobs: CodeSources
  ) {
    const { mesh } = peer
    this.#mesh = mesh
    this.deployments = new Deployments(mesh, options.dir)
    this.directory = new Directory(mesh, options, () => this.#holdings())
    this.obstacles = new Obstacles(options.nodeName, this.directory)
    this.#holds = new Holds(mesh, options.members, this.directory, this.deployments)
    this.store = new Store(options, blobs, {
      removeJob: (replica, job, isEarly) => this.#removeJob(replica, job, isEarly),
      removeIfUnused: replica => this.#removeIfUnused(replica, NEW_FOR_MS),
      lostClaim: queue => this.#holds.lostClaim(queue),
      onReplica: replica => {
        this.integrity.watch(replica)
        this.#tickIfNeeded()
      }
    })
    const { replicas } = this.store
    const { owned, deployments, directory } = this
    this.#lookout = new Lookout({
      mesh,
      replicas,
      onOwnerships: (peerId, ownerships) => this.hear(peerId, ownerships),
      onDenial: (peerId, denied) => this.#holds.onDenial(peerId, denied)
    })
    const askAround = coalesce(async () => {
      await this.#lookout.rollCall([...replicas.values()])
    })
    this.departure = new QueueHandOver({ mesh, replicas, owned, deployments, directory, askAround })
    this.integrity = new Integrity({
      mesh,
      cache: blobs.cache,
      store: this.store,
      directory,
      owned,
      startAfresh: (replica, holders) => this.#startAfresh(replica, holders),
      warn: message => this.#atMostEvery(WARN_EVERY_MS, 'warn-of-damage', () => options.warn(message))
    })
    this.store.load()
    mesh.on('linked', (peerId, { self }) => {
      const isNode = self !== undefined
      if (isNode) this.#meet(peerId)
    })
  }

  /** Call once the mesh has started. */
  wake(): void {
    this.#isStarted = true
    this.#tickIfNeeded()
  }

  noteUse(replica: QueueReplica): void {
    this.#usedAtMs.set(replica, awakeMs())
  }

  /** For a node that is leaving. Resolves to a sentence on each thing that it could not pass on, and never rejects. */
  handOver(signal: AbortSignal, onProgress: (left: number) => void): Promise<string[]> {
    return this.departure.run(signal, onProgress).catch((error: unknown) => {
      debug('cannot hand the queues over: %s', error)
      return [`Detached jobs and deployments could not be passed on: ${messageOf(error)}`]
    })
  }

  stop(): void {
    this.#isStopped = true
    clearInterval(this.#ticker)
    this.integrity.scrub.stop()
    // With no node to take a pool over, the others need not wait for one before they leave.
    const isOver = this.departure.isAmongTheLast
    for (const [id, queue] of this.owned) {
      debug('queue %s: leaving it to the next owner, as this node stops', id)
      queue.stop(isOver)
    }
    this.owned.clear()
    this.departure.stop()
    for (const replica of this.store.replicas.values()) replica.removals.save()
    this.directory.save()
  }

  async create(queue: string, terms: Terms, from: string, signal: AbortSignal): Promise<void> {
    const ownership = { queue, term: 1, owner: this.#mesh.peerId, serial: 0 }
    const standing = this.#holds.standingBeside(queue)
    const replica = await this.store.ensure({ ownership, standing }, terms, from, signal)
    this.noteUse(replica)
    const isNew = replica.ownership === ownership
    if (isNew) await this.#own(replica, [], undefined)
    await this.owned.get(queue)?.commit()
  }

  /** For a node that is leaving. Resolves to the staying nodes that have all of the queue, or to none if this one leaves too. */
  async relieve(peerId: string, ownership: Ownership): Promise<string[]> {
    this.departure.noteLeaver(peerId)
    if (this.departure.isLeaving) return []
    this.hear(peerId, [ownership])
    const replica = this.store.replicas.get(ownership.queue)
    if (replica?.ownership.owner === peerId) await this.#succeed(replica, [peerId], undefined)
    const queue = this.owned.get(ownership.queue)
    if (!queue) throw new Unanswered('this node does not own the queue')
    await queue.started
    await queue.takeIn(peerId)
    const { backup } = queue
    if (backup && this.departure.isStaying(backup)) return [this.#mesh.peerId, backup]
    await this.integrity.checkWhileOtherIsHere(queue.replica)
    if (!queue.isServing) throw new Unanswered('this node is taking the queue over anew')
    return [this.#mesh.peerId]
  }

  /** `peerId` has a replica of each of these queues, and says this of them. */
  hear(peerId: string, ownerships: Ownership[]): void {
    for (const ownership of ownerships) {
      const replica = this.store.replicas.get(ownership.queue)
      if (!replica) continue
      this.#adopt(replica, ownership)
      const isFromOwner = ownership.owner === peerId && replica.ownership.owner === peerId
      if (isFromOwner) this.#lookout.heardFromOwnerOf(replica)
      void this.owned.get(replica.id)?.absorb(peerId)
    }
  }

  #adopt(replica: QueueReplica, ownership: Ownership): void {
    if (!outranks(ownership, replica.ownership)) return
    if (ownsOver(ownership, replica.ownership)) this.#lookout.heardFromOwnerOf(replica)
    const queue = this.owned.get(replica.id)
    if (queue) {
      debug('queue %s: handing it over to %s, who has term %d', replica.id, ownership.owner, ownership.term)
      const hasAnotherPool = ownership.run !== replica.ownership.run
      queue.stop(hasAnotherPool)
      this.owned.delete(replica.id)
    }
    replica.update({ ownership })
  }

  #tickIfNeeded(): void {
    if (!this.#isStarted || this.#isStopped || this.store.replicas.size === 0) return
    this.#ticker ??= setInterval(() => this.#tick(), TICK_MS)
    this.integrity.scrub.start()
  }

  #meet(peerId: string): void {
    for (const queue of this.owned.values()) queue.onLinked(peerId)
    this.#lookout.ask(peerId)
    void this.integrity.onLinked(peerId)
  }

  #holdings(): Holding[] {
    return [...this.store.replicas.values()].map(({ id, files, standing: { generation, awaits } }) => ({
      queue: id,
      jobs: files.jobs.size,
      generation,
      awaits
    }))
  }

  #startAfresh(replica: QueueReplica, holders: string[]): void {
    this.owned.get(replica.id)?.stop(false)
    this.owned.delete(replica.id)
    this.#succeed(replica, holders, undefined).catch((error: unknown) =>
      this.#warn('A queue cannot be read here', error)
    )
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
      this.directory.publishInTurn()
      this.#atMostEvery(TIDY_EVERY_MS, 'tidy', () => this.#tidy())
    } catch (error) {
      this.#warn('Detached jobs cannot be kept up here', error)
    }
    if (this.store.replicas.size > 0) return
    void this.directory.publish()
    clearInterval(this.#ticker)
    this.#ticker = undefined
  }

  #watchOwners(): void {
    const others = [...this.store.replicas.values()].filter(replica => !this.owned.has(replica.id))
    if (!this.#isTakingOver && !this.departure.isAmongTheLast) {
      const lost = others.filter(replica => this.#lookout.isOrphan(replica))
      if (lost.length > 0) void this.#tryTakingOver(lost)
    }
    this.#atMostEvery(ASK_ALL_EVERY_MS, 'ask-all', () => this.#lookout.askAll())
    this.#atMostEvery(ASK_OWNER_EVERY_MS, 'ask-owners', () => this.#lookout.askOwners(others))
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
    const rollCall = await this.#lookout.rollCall(replicas)
    const withWork = replicas.filter(replica => replica.ownership.run)
    const idle = replicas.filter(replica => !replica.ownership.run)
    for (const replica of [...withWork, ...idle]) {
      const isStillHere = this.store.replicas.get(replica.id) === replica
      const isStillLost = isStillHere && !this.owned.has(replica.id) && this.#lookout.isOrphan(replica)
      if (!isStillLost || this.#isStopped) continue
      const last = replica.ownership
      const holders = rollCall.filter(({ queues }) => queues.has(replica.id)).map(({ peerId }) => peerId)
      // Queues with work start side by side, and idle ones one after another.
      const starting = this.#succeed(replica, holders, last.owner)
      if (last.run)
        starting.catch((error: unknown) => this.options.warn(`A queue cannot be read here: ${messageOf(error)}`))
      else await starting
    }
  }

  /** Makes this node the owner under the next term. `lostOwner` is the last owner, unless it is still running. */
  async #succeed(replica: QueueReplica, holders: string[], lostOwner: string | undefined): Promise<void> {
    const self = this.#mesh.peerId
    const last = replica.ownership
    const keepers = [last.backup, last.owner].filter(peerId => peerId !== undefined && peerId !== self)
    const backup = holders.find(peerId => keepers.includes(peerId)) ?? holders[0] ?? keepers[0]
    // Where the claim was lost, only the names of the files show which terms have been used.
    const term = Math.max(last.term, replica.files.latestTerm()) + 1
    debug('queue %s: taking it over from %s, under term %d', replica.id, last.owner, term)
    replica.update({ ownership: { ...last, term, owner: self, serial: 0, backup } })
    await this.#own(replica, holders, lostOwner)
  }

  #own(replica: QueueReplica, holders: string[], lostOwner: string | undefined): Promise<void> {
    if (this.owned.has(replica.id) || this.#isStopped) return Promise.resolve()
    const { nodeName } = this.options
    const { peer, deployments, store, obstacles } = this
    const queue = new OwnedQueue(replica, {
      nodeName,
      peer,
      deployments,
      obstacles,
      holds: this.#holds,
      space: store.space,
      isStaying: peerId => this.departure.isStaying(peerId),
      mend: () => this.integrity.mend(replica),
      onOwnership: ownership => this.#adopt(replica, ownership)
    })
    this.owned.set(replica.id, queue)
    this.noteUse(replica)
    return queue.start(holders, lostOwner)
  }

  #removeJob(replica: QueueReplica, job: string, isEarly: boolean): void {
    const queue = this.owned.get(replica.id)
    if (queue) this.#removeFiles(replica, job)
    if (queue) return queue.journal.discard(job)
    replica.files.remove(job)
    if (!isEarly) return
    const { owner } = replica.ownership
    QUEUES.request(this.#mesh, owner, 'cancel', { queue: replica.id, job, discard: true }).catch(
      debug.swallow('job %s: cannot have %s remove it too', job, owner)
    )
  }

  /** Those that went with a queue, or that a job has written. */
  #removeFiles({ terms }: QueueReplica, id: string): void {
    if (terms.spec.project)
      removeStored(this.peer.volumes, id).catch(debug.swallow('cannot remove the files of %s', id))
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
    this.#removeFiles(replica, replica.id)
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
      // Only this replica can tell a node that is away which of its jobs have been removed.
      const hasJobsAway = this.directory.absentHoldersOf(queue.replica.id).some(({ jobs }) => jobs > 0)
      if (hasJobsAway) queue.replica.removals.save()
      if (hasJobsAway || !queue.isUnused) this.noteUse(queue.replica)
      this.#removeIfUnused(queue.replica, ABANDONED_MS)
    }
  }
}
