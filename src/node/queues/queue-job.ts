import { debugFor } from '../../base/debug.js'
import { present } from '../../base/invariant.js'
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

const debug = debugFor('queue')

const RENEW_EVERY_MS = 2000
/** For nodes to bring the workers that they had loaded for the last owner. */
const LEAST_ACTIVE_MS = 2000
/** A deployment whose workers cannot start tries again for `minContainers` only so often. */
const REWARM_AFTER_MS = 30_000

/** The pool that works through an owned queue. It exists only while there is work for it, or workers to keep. */
export class QueueJob {
  /** Undefined while the queue is idle. Its id is the ownership's `run`, which a new owner keeps. */
  #job: OwnedJob | undefined
  /** What `#job` was last told. */
  #scaling: Scaling | undefined
  #startedAtMs = 0
  /** When the pool last ended with an error. */
  #failedAtMs = -Infinity
  /** When the owner's record in the DHT was last written, and its number. A higher one shows that the owner is alive. */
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

  /** What the nodes were doing for the last owner. `lostOwner` is that node, unless it is known to be running still. */
  async readLeases(lostOwner: string | undefined): Promise<LeaseRecord[]> {
    const { mesh } = this.peer
    const { run: jobId } = this.replica.ownership
    if (!jobId || this.ledger.jobs().length === 0) return []
    if (mesh.nodes.size > 0) await mesh.dht.ready()
    const nodes = new Set([mesh.peerId, ...mesh.nodes.keys(), ...mesh.reported.keys()])
    const records = await Promise.all([...nodes].map(node => mesh.dht.readLease(jobId, node)))
    // The last owner's own calls ended with it, unless it is only cut off.
    return records.filter(record => record !== undefined).filter(record => record.cutOff || record.node !== lostOwner)
  }

  /** `jobs` are new to the ledger. A pool that has to be started gets all of the ledger's. */
  offer(jobs: PendingJob[], scaling: Scaling, records?: LeaseRecord[]): void {
    const offered = this.#job ? jobs : this.ledger.jobs()
    this.#job ??= this.#start(scaling)
    this.#scale(this.#job, scaling)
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

  /** The pool ends when it fails or is idle. */
  onEvent(event: JobEvent): void {
    const nowMs = performance.now()
    const hasFailed = event.type === 'error'
    // Ending the pool makes nodes forget their results, so those must be on two disks first. `idle` comes again.
    const mayEnd = nowMs - this.#startedAtMs >= LEAST_ACTIVE_MS && !this.owesAcknowledgement
    const isIdle = event.type === 'idle' && mayEnd
    if (!hasFailed && !isIdle) return
    if (hasFailed) this.#failedAtMs = nowMs
    debug('queue %s: its pool ends, as it %s', this.replica.id, hasFailed ? 'has failed' : 'is idle')
    this.stop(true)
    this.replication.amend({ run: undefined })
  }

  tick(scaling: Scaling): void {
    const nowMs = performance.now()
    const wantsWarmWorkers = scaling.minContainers > 0 && nowMs - this.#failedAtMs >= REWARM_AFTER_MS
    if (!this.#job && wantsWarmWorkers) this.offer([], scaling)
    if (!this.#job) return
    this.#scale(this.#job, scaling)
    if (nowMs - this.#renewedAtMs < RENEW_EVERY_MS) return
    this.#renewedAtMs = nowMs
    this.#renewal++
    const { mesh } = this.peer
    const lease = { jobId: ownershipId(this.replica.id), node: mesh.peerId, epoch: this.replica.ownership.term }
    void mesh.dht.writeLease({ ...lease, renewal: this.#renewal, cutOff: false, shards: [] })
  }

  /** Unless it `isOver`, the nodes are told nothing, and keep their calls for the next owner. */
  stop(isOver: boolean): void {
    if (isOver) this.#job?.apply({ type: 'cancel' })
    else this.#job?.abandon()
    this.#job = undefined
  }

  #scale(job: OwnedJob, scaling: Scaling): void {
    if (JSON.stringify(scaling) !== JSON.stringify(this.#scaling)) job.apply({ type: 'scale', scaling })
    this.#scaling = scaling
  }

  #start(scaling: Scaling): OwnedJob {
    if (!this.replica.ownership.run) this.replication.amend({ run: newId() })
    const { terms, ownership } = this.replica
    this.#scaling = scaling
    this.#startedAtMs = performance.now()
    const plan = {
      ...terms,
      jobId: present(ownership.run, 'only a queue that is still owned here starts a pool'),
      owner: ownership.owner,
      protocol: PROTOCOL_VERSION,
      term: ownership.term,
      scaling
    }
    const roster = this.peer.roster({ ...terms, patienceMs: Infinity }, text =>
      this.ledger.notify({ type: 'notice', text })
    )
    debug('queue %s: its pool starts, as job %s', this.replica.id, plan.jobId)
    return this.peer.own(plan, roster, this.ledger)
  }
}
