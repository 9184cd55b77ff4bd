import type { OwnedJob } from '../../owner/job/owned-job.js'
import type { OwnerPeer } from '../../owner/owner-peer.js'
import { PROTOCOL_VERSION } from '../../protocol/limits.js'
import type { LeaseRecord } from '../../protocol/messages/lease.js'
import type { JobEvent } from '../../protocol/messages/orders.js'
import type { Scaling } from '../../protocol/messages/queue.js'
import { newId, ownershipId } from '../../protocol/queues/ids.js'
import type { Range } from '../../scheduler/owner/open-inputs.js'
import type { Ledger } from './ledger.js'
import type { PendingJob } from './pending-job.js'
import type { QueueReplica } from './replica.js'
import type { Replication } from './replication.js'

const RENEW_EVERY_MS = 2000
/** For nodes to bring the workers that they had loaded for the last owner. */
const LEAST_RUN_MS = 2000
/** A deployment whose workers cannot start tries again for `minContainers` only so often. */
const REWARM_AFTER_MS = 30_000

/** The pool that works through an owned queue. It exists only while there is work for it, or workers to keep. */
export class QueueJob {
  #job: OwnedJob | undefined
  #scaling: Scaling | undefined
  #startedAtMs = 0
  #failedAtMs = -Infinity
  #renewedAtMs = -Infinity
  #renewal = 0

  constructor(
    private readonly peer: OwnerPeer,
    private readonly replica: QueueReplica,
    private readonly ledger: Ledger,
    private readonly replication: Replication
  ) {}

  get isActive(): boolean {
    return this.#job !== undefined
  }

  /** What the nodes were doing for `lastOwner`. */
  async readLeases(lastOwner: string): Promise<LeaseRecord[]> {
    const { mesh } = this.peer
    const { run } = this.replica.claim
    if (!run || this.ledger.jobs().length === 0) return []
    if (mesh.nodes.size > 0) await mesh.dht.ready()
    const nodes = new Set([mesh.peerId, ...mesh.nodes.keys(), ...mesh.reported.keys()])
    const records = await Promise.all([...nodes].map(node => mesh.dht.readLease(run, node)))
    // The last owner's own calls ended with it, unless it is only cut off.
    return records.filter(record => record !== undefined).filter(record => record.cutOff || record.node !== lastOwner)
  }

  /** `jobs` are new to the ledger. */
  offer(jobs: PendingJob[], scaling: Scaling, records?: LeaseRecord[]): void {
    const offered = this.#job ? jobs : this.ledger.jobs()
    this.#job ??= this.#start(scaling)
    this.#scale(scaling)
    const mayWait = offered.every(job => job.admission.single)
    this.#job.apply({ type: 'stored', ranges: offered.flatMap(job => job.placed()), mayWait, records })
  }

  withdraw(ranges: Range[]): void {
    if (ranges.length > 0) this.#job?.apply({ type: 'withdraw', ranges, unread: 0 })
  }

  onRound(): () => void {
    return this.#job?.markReceived() ?? ((): void => {})
  }

  get owesAcknowledgement(): boolean {
    return this.#job?.owesAcknowledgement ?? false
  }

  /** Returns whether the run has ended with it. */
  onEvent(event: JobEvent): boolean {
    if (event.type === 'error') this.#failedAtMs = performance.now()
    else if (event.type !== 'idle' || performance.now() - this.#startedAtMs < LEAST_RUN_MS) return false
    this.stop(true)
    this.replication.amend({ run: undefined })
    return true
  }

  tick(scaling: Scaling): void {
    const nowMs = performance.now()
    if (!this.#job && scaling.minContainers > 0 && nowMs - this.#failedAtMs >= REWARM_AFTER_MS) this.offer([], scaling)
    if (!this.#job) return
    this.#scale(scaling)
    if (nowMs - this.#renewedAtMs < RENEW_EVERY_MS) return
    this.#renewedAtMs = nowMs
    const { mesh } = this.peer
    const lease = { jobId: ownershipId(this.replica.id), node: mesh.peerId, epoch: this.replica.claim.term }
    void mesh.dht.writeLease({ ...lease, renewal: ++this.#renewal, cutOff: false, shards: [] })
  }

  /** Unless it `isOver`, the nodes are told nothing, and keep their calls for the next owner. */
  stop(isOver: boolean): void {
    if (isOver) this.#job?.apply({ type: 'cancel' })
    else this.#job?.abandon()
    this.#job = undefined
  }

  #scale(scaling: Scaling): void {
    if (JSON.stringify(scaling) !== JSON.stringify(this.#scaling)) this.#job!.apply({ type: 'scale', scaling })
    this.#scaling = scaling
  }

  #start(scaling: Scaling): OwnedJob {
    if (!this.replica.claim.run) this.replication.amend({ run: newId() })
    const { terms, claim } = this.replica
    this.#scaling = scaling
    this.#startedAtMs = performance.now()
    const plan = {
      ...terms,
      jobId: claim.run!,
      owner: claim.owner,
      protocol: PROTOCOL_VERSION,
      term: claim.term,
      scaling
    }
    const roster = this.peer.roster({ ...terms, patienceMs: Infinity }, text =>
      this.ledger.notify({ type: 'notice', text })
    )
    return this.peer.own(plan, roster, this.ledger)
  }
}
