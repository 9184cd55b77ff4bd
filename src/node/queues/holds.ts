import { debugFor } from '../../base/debug.js'
import type { Members } from '../../mesh/members.js'
import type { Mesh } from '../../mesh/mesh.js'
import { QUEUES } from '../../mesh/requests.js'
import type { Standing } from '../../protocol/messages/queue.js'
import { freshestOf } from '../../protocol/queues/listings.js'
import { HOLD_LIMIT_MS, isHeld, leftTo, withoutAwaited } from '../../protocol/queues/standing.js'
import type { Deployments } from './deployments.js'
import type { Directory } from './directory.js'
import type { Claim, QueueReplica } from './replica.js'

const debug = debugFor('queue')

/** Begins and ends the waits of this node's replicas in the ways that need no merge. */
export class Holds {
  constructor(
    private readonly mesh: Mesh,
    private readonly members: Members,
    private readonly directory: Directory,
    private readonly deployments: Deployments
  ) {}

  /** For a replica that starts with no record of its past, while other nodes may have more of the queue. */
  standingBeside(queue: string): Standing {
    const awaits = freshestOf(this.directory.holdersOf(queue))
    return leftTo({ generation: awaits.length > 0 ? 0 : 1, awaits: [] }, awaits)
  }

  /** Any other node's ownership outranks it. The replica may have been left behind, so it waits for the other holders. */
  lostClaim(queue: string): Claim {
    const standing = this.standingBeside(queue)
    return { ownership: { queue, term: 0, owner: this.mesh.peerId, serial: 0, backup: standing.awaits[0] }, standing }
  }

  /** A stale replica may be of a deployment that has since been removed, or be kept by yet other nodes. */
  async catchUpWith(peerId: string): Promise<void> {
    const [entries, listings] = await Promise.all([
      QUEUES.request(this.mesh, peerId, 'deployments', { entries: [] }),
      QUEUES.request(this.mesh, peerId, 'directory', { listings: [] })
    ])
    this.deployments.merge(entries)
    this.directory.merge(listings)
  }

  /** That node has said that it has none of these queues. */
  async onDenial(peerId: string, replicas: QueueReplica[]): Promise<void> {
    const waiting = replicas.filter(replica => replica.standing.awaits.includes(peerId))
    if (waiting.length === 0) return
    await this.catchUpWith(peerId)
    for (const replica of waiting) this.#giveUpOn(peerId, replica)
  }

  /** For a replica that this node owns. The time counts only from when it could have run. */
  review(replica: QueueReplica): void {
    if (!isHeld(replica.standing)) return
    const { generation, awaits, sinceMs } = replica.standing
    if (sinceMs === undefined) {
      replica.update({ standing: { generation, awaits, sinceMs: Date.now() } })
    } else if (Date.now() - sinceMs >= HOLD_LIMIT_MS) {
      debug('queue %s: has waited long enough for %s', replica.id, awaits.join())
      replica.update({ standing: { generation, awaits: [] } })
    }
    for (const peerId of awaits) if (this.members.isGoneForGood(peerId)) this.#giveUpOn(peerId, replica)
  }

  /** The nodes that are known to have a later generation of the queue. */
  successorsOf({ id, standing }: QueueReplica): string[] {
    return freshestOf(this.directory.holdersOf(id).filter(({ generation }) => generation > standing.generation))
  }

  /** It may have passed the queue on, and then its successors are awaited. */
  #giveUpOn(peerId: string, replica: QueueReplica): void {
    debug('queue %s: no longer waits for %s', replica.id, peerId)
    replica.update({ standing: withoutAwaited(replica.standing, peerId, this.successorsOf(replica)) })
  }
}
