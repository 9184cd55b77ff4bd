import { awakeMs } from '../../base/clock.js'
import { getOrAdd, groupBy } from '../../base/collections.js'
import { debugFor } from '../../base/debug.js'
import type { Mesh } from '../../mesh/mesh.js'
import { QUEUES } from '../../mesh/requests.js'
import type { Ownership } from '../../protocol/messages/queue.js'
import { ownershipId } from '../../protocol/queues/ids.js'
import { OwnerWatch } from '../../scheduler/takeover.js'
import type { QueueReplica } from './replica.js'

const debug = debugFor('queue')

/** A frozen node must not hold up a takeover. */
const ROLL_CALL_MS = 1000

export interface LookoutParts {
  mesh: Mesh
  replicas: ReadonlyMap<string, QueueReplica>
  /** The peer has a replica of each of these queues, and says this of them. */
  onOwnerships(peerId: string, ownerships: Ownership[]): void
  /** The peer was asked about these queues, and has none of them. */
  onDenial(peerId: string, replicas: QueueReplica[]): Promise<void>
}

/** Asks other nodes who owns this node's replicas, and judges which of those owners are lost. */
export class Lookout {
  /** What has been seen of each replica's owner. It matters only while the queue is not owned here. */
  readonly #watches = new WeakMap<QueueReplica, OwnerWatch>()
  /** The owners that have been asked about their queues, and have yet to answer. */
  readonly #asking = new Set<string>()

  constructor(private readonly parts: LookoutParts) {
    parts.mesh.on('gone', peerId => this.#noteGone(peerId, parts.replicas.values()))
  }

  heardFromOwnerOf(replica: QueueReplica): void {
    this.#watchOf(replica).heard(awakeMs())
  }

  /** Its owner is lost, and it is this node's turn to take over. */
  isOrphan(replica: QueueReplica): boolean {
    return this.#verdictOn(replica) === 'take-over'
  }

  /** Exchanges the ownerships of all replicas with a peer. */
  ask(peerId: string): void {
    void this.#compare(peerId, [...this.parts.replicas.values()])
  }

  askAll(): void {
    for (const peerId of this.parts.mesh.nodes.keys()) this.ask(peerId)
  }

  askOwners(replicas: QueueReplica[]): void {
    for (const replica of replicas) {
      // An owner keeps a record in the DHT only while the queue has a pool.
      if (this.#verdictOn(replica) === 'read-lease' && replica.ownership.run) void this.#readOwnersRecord(replica)
    }
    for (const [owner, ofOwner] of groupBy(replicas, replica => replica.ownership.owner)) {
      if (owner === this.parts.mesh.peerId || this.#asking.has(owner)) continue
      this.#asking.add(owner)
      void this.#compare(owner, ofOwner).then(() => this.#asking.delete(owner))
    }
  }

  /** Exchanges ownerships with all nodes, and resolves to the queues that each has. */
  rollCall(replicas: QueueReplica[]): Promise<{ peerId: string; queues: Set<string> }[]> {
    const signal = AbortSignal.timeout(ROLL_CALL_MS)
    return Promise.all(
      [...this.parts.mesh.nodes.keys()].map(async peerId => ({
        peerId,
        queues: await this.#compare(peerId, replicas, signal)
      }))
    )
  }

  #watchOf(replica: QueueReplica): OwnerWatch {
    return getOrAdd(this.#watches, replica, () => new OwnerWatch(awakeMs()))
  }

  #verdictOn(replica: QueueReplica): ReturnType<OwnerWatch['verdict']> {
    return this.#watchOf(replica).verdict(this.parts.mesh.peerId, replica.ownership, awakeMs())
  }

  #noteGone(peerId: string, replicas: Iterable<QueueReplica>): void {
    for (const replica of replicas) if (replica.ownership.owner === peerId) this.#watchOf(replica).gone(awakeMs())
  }

  /** Exchanges ownerships with a peer. Resolves to the queues among these that it has a replica of. */
  async #compare(peerId: string, replicas: QueueReplica[], signal?: AbortSignal): Promise<Set<string>> {
    if (replicas.length === 0) return new Set()
    try {
      const ours = replicas.map(replica => replica.ownership)
      const theirs = await QUEUES.request(this.parts.mesh, peerId, 'claims', { claims: ours }, signal)
      const held = new Set(theirs.map(ownership => ownership.queue))
      this.parts.onOwnerships(peerId, theirs)
      const denied = replicas.filter(replica => !held.has(replica.id))
      this.#noteGone(peerId, denied)
      this.parts.onDenial(peerId, denied).catch(debug.swallow('cannot learn from %s where its queues went', peerId))
      return held
    } catch (error) {
      // Silence is judged by the clock.
      debug('cannot compare the owners of queues with %s: %s', peerId, error)
      return new Set()
    }
  }

  async #readOwnersRecord(replica: QueueReplica): Promise<void> {
    const { owner, term } = replica.ownership
    const record = await this.parts.mesh.dht.readLease(ownershipId(replica.id), owner)
    if (record?.epoch === term) this.#watchOf(replica).onRecord(record.renewal, awakeMs())
  }
}
