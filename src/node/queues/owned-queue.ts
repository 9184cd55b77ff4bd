import { yieldIfBusy } from '../../base/async.js'
import { debugFor } from '../../base/debug.js'
import { QUEUES } from '../../mesh/requests.js'
import type { OwnerPeer } from '../../owner/owner-peer.js'
import { errorToPlain, JobNotFoundError, MeshUnreachableError } from '../../protocol/errors.js'
import type { JobEvent } from '../../protocol/messages/orders.js'
import type { Ask, Deployed, Ownership, Scaling, Standing } from '../../protocol/messages/queue.js'
import { isHeld } from '../../protocol/queues/standing.js'
import type { Deployments } from './deployments.js'
import { isJournal } from './files.js'
import type { Holds } from './holds.js'
import { Journal } from './journal.js'
import { Ledger } from './ledger.js'
import type { Obstacles } from './obstacles.js'
import { PendingJob } from './pending-job.js'
import { QueueJob } from './queue-job.js'
import { QueueReader } from './queue-reader.js'
import type { QueueReplica } from './replica.js'
import { Replication } from './replication.js'
import type { Space } from './space.js'
import { Timetable } from './timetable.js'

const debug = debugFor('queue')

const RETIRED: Scaling = { minContainers: 0, maxContainers: 1, bufferContainers: 0, scaledownWindowMs: 0 }

export interface OwnerParts {
  nodeName: () => string
  peer: OwnerPeer
  space: Space
  deployments: Deployments
  holds: Holds
  obstacles: Obstacles
  isStaying(peerId: string): boolean
  /** Repairs what is known to be damaged in the replica, if it can. */
  mend(): Promise<void>
  onOwnership(ownership: Ownership): void
}

/** A queue, on the node that owns it under one term. */
export class OwnedQueue {
  /** False until it has taken in the other replicas, and again once it has been stopped. */
  isServing = false
  /** Settles when it serves, or has been stopped before that. */
  started: Promise<void> = Promise.resolve()
  readonly journal: Journal
  readonly reader: QueueReader
  readonly #ledger: Ledger
  readonly #replication: Replication
  readonly #queueJob: QueueJob
  readonly #timetable: Timetable
  /** The peers whose replicas `absorb` is at work on. */
  readonly #absorbing = new Set<string>()
  /** Ended jobs that are known not to be calls, so that their endings are not read again. */
  readonly #kept = new Set<string>()
  /** The ids of the pending jobs that have an obstacle. Invariant: none of them is in the ledger. */
  readonly #parked = new Set<string>()
  /** The standing under which the parked jobs were last looked at. */
  #reviewed: Standing | undefined
  /** How often files have come from other replicas. */
  #merges = 0
  /** It has read its pending jobs from the disk. */
  #hasLoaded = false
  /** That of the latest job. It holds unless the queue is deployed. */
  #latestScaling = RETIRED
  #isStopped = false

  constructor(
    readonly replica: QueueReplica,
    private readonly parts: OwnerParts
  ) {
    this.#ledger = new Ledger(replica.terms.batch !== undefined, {
      record: (job, entry) => this.journal.record(job, entry),
      onUnreadable: (job, error) => {
        debug('job %s: cannot read its inputs: %s', job.id, error)
        // Known damage has this owner replaced by one that repairs it, or waits for that.
        if (!job.isDamaged && !this.#isStopped) this.journal.fail(job, errorToPlain(error))
      },
      notify: event => this.#onEvent(event)
    })
    this.#replication = new Replication(parts.peer.mesh, replica, {
      onRound: () => this.#queueJob.onRound(),
      onOwnership: ownership => parts.onOwnership(ownership),
      onMerged: jobs => this.onMerged(jobs),
      onDiscarded: job => this.journal.discard(job),
      catchUpWith: peerId => parts.holds.catchUpWith(peerId),
      successors: () => parts.holds.successorsOf(replica),
      isStaying: peerId => parts.isStaying(peerId)
    })
    this.#queueJob = new QueueJob(parts.peer, replica, this.#ledger, this.#replication)
    this.journal = new Journal(replica, this.#replication, parts.space, job => {
      const wasParked = this.#parked.delete(job.id)
      if (wasParked) return
      this.#ledger.remove(job)
      this.#queueJob.withdraw(job.placed())
    })
    this.reader = new QueueReader(replica, this.journal, parts.obstacles, {
      nodeName: parts.nodeName,
      backupName: () => this.backup && parts.peer.mesh.nodes.get(this.backup)?.name,
      waiting: () => this.#ledger.waiting,
      isParked: job => this.#parked.has(job),
      isStopped: () => this.#isStopped,
      merges: () => this.#merges,
      commit: () => this.commit(),
      mend: () => parts.mend()
    })
    this.#timetable = new Timetable(
      replica,
      ask => this.submit(ask),
      tickMs => this.#replication.amend({ tickMs })
    )
  }

  get backup(): string | undefined {
    return this.#replication.backup
  }

  /** It has no job, no workers and no name. */
  get isUnused(): boolean {
    return (
      this.replica.files.jobs.size === 0 && !this.#queueJob.isActive && !this.parts.deployments.ofQueue(this.replica.id)
    )
  }

  /** Why the last node that was asked would not be the backup. */
  get refusal(): Error | undefined {
    return this.#replication.refusal
  }

  get isClosed(): boolean {
    return this.#replication.isClosed
  }

  /** Its pool has been offered jobs that have not ended. */
  get hasJobsInLine(): boolean {
    return this.#ledger.jobs().length > 0
  }

  /** Some node is at work for it, or waits to hear that its results are stored. */
  get hasCallsOut(): boolean {
    return this.#queueJob.isActive && (this.#ledger.hasRunningCalls || this.#queueJob.owesAcknowledgement)
  }

  /** Whether what it has in memory rests on that job's files, so that damage to them calls for a new term. */
  dependsOn(job: string): boolean {
    return this.#hasLoaded && !this.replica.files.hasEnded(job)
  }

  /** `holders` are the other nodes that have a replica. `lostOwner` is the last owner, unless it is still running. */
  start(holders: string[], lostOwner: string | undefined): Promise<void> {
    this.started = this.#start(holders, lostOwner)
    return this.started
  }

  async #start(holders: string[], lostOwner: string | undefined): Promise<void> {
    if (lostOwner !== undefined && !holders.includes(lostOwner)) this.#replication.avoid(lostOwner)
    await this.#verifyPendingJournals()
    for (const holder of holders) {
      try {
        await this.#replication.merge(holder)
      } catch (error) {
        // Go on without this replica. `absorb` merges it when its node is next heard from.
        debug('queue %s: cannot merge the replica on %s: %s', this.replica.id, holder, error)
      }
    }
    await this.parts.mend()
    if (this.#isStopped) return
    this.parts.holds.review(this.replica)
    this.#hasLoaded = true
    const jobs = this.#load(this.replica.files.jobs.keys())
    const merges = this.#merges
    const records = await this.#queueJob.readLeases(lostOwner)
    if (this.#isStopped) return
    this.isServing = true
    const { id, ownership } = this.replica
    debug(
      'queue %s: serving under term %d, with %d pending jobs and %d leases',
      id,
      ownership.term,
      jobs.length,
      records.length
    )
    if (jobs.length > 0 || ownership.run) this.#queueJob.offer(jobs, this.#scaling(), records)
    if (merges !== this.#merges) this.onMerged(new Set(this.replica.files.jobs.keys()))
  }

  /** More of these jobs, or a whole copy of the code, has come from another replica. */
  onMerged(jobs: Set<string>): void {
    this.#merges++
    if (!this.isServing) return
    this.#offer(this.#load(new Set([...jobs, ...this.#parked])))
    void this.#replication.commit()
  }

  onLinked(peerId: string): void {
    this.#replication.onLinked(peerId)
  }

  /** For a node that leaves along with its backup. It then does nothing that would make the backup's replica stale. */
  close(): Promise<void> {
    this.#replication.isClosed = true
    return this.#replication.commit()
  }

  /** Resolves when all that the peer has is on this disk and the backup's. */
  async takeIn(peerId: string): Promise<void> {
    // A new backup comes first: sending to it shows damage here, for which the peer's replica is still needed.
    await this.#replication.commit()
    await this.#replication.merge(peerId)
    await this.#replication.commit()
  }

  commit(): Promise<void> {
    return this.#replication.commit()
  }

  /** Resolves when the job is on two disks, or on this one if no other node answers. */
  async submit({ job: id, submission, last }: Omit<Ask<'submit'>, 'queue'>): Promise<void> {
    const refusal = this.parts.obstacles.refusalOf(submission.deployment, this.replica)
    if (refusal && !this.journal.knows(id)) throw refusal
    if (last) this.journal.upload(id, last)
    if (this.journal.knows(id)) return this.#replication.commit()
    const deployed = this.parts.deployments.ofQueue(this.replica.id)
    if (submission.deployment && submission.deployment !== deployed?.name) {
      this.journal.discard(id)
      throw new JobNotFoundError(`the deployment ${submission.deployment} has been replaced or removed.`)
    }
    const job = this.journal.admit(
      id,
      { ...submission, scaling: submission.scaling ?? deployed?.target.scaling },
      this.#ledger.reserve(submission.total)
    )
    this.#replication.forgetRefusals()
    try {
      await this.#replication.commit()
      if (this.#replication.refusal) throw this.#replication.refusal
    } catch (error) {
      if (!this.#isStopped) this.journal.discard(id)
      throw error
    }
    const wasEndedMeanwhile = this.journal.pending.get(id) !== job || job.ending !== undefined
    if (wasEndedMeanwhile || this.#isStopped) return
    this.#ledger.add(job)
    this.#offer([job])
  }

  async cancel({ job: id, discard }: Ask<'cancel'>): Promise<void> {
    const isUnreadable = !this.journal.knows(id) && this.replica.files.isDamaged(id)
    if (!this.journal.knows(id) && !isUnreadable) throw this.parts.obstacles.missing(id, this.replica)
    const job = this.journal.pending.get(id)
    const wouldLeaveBackupStale = job && this.isClosed && !this.backup
    if (wouldLeaveBackupStale)
      throw new MeshUnreachableError(`both nodes that keep job ${id} are leaving. Cancel it when one is on again.`)
    if (discard || isUnreadable) this.journal.discard(id)
    else if (job) await this.journal.end(job, 'cancelled')
  }

  /** A node other than the backup has a replica. Once all that it has is on two disks, it can let go of it. */
  async absorb(peerId: string): Promise<void> {
    if (!this.isServing || peerId === this.replica.ownership.backup || this.#absorbing.has(peerId)) return
    this.#absorbing.add(peerId)
    try {
      await this.takeIn(peerId)
      const isSpare = this.backup !== undefined && this.backup !== peerId && this.parts.isStaying(this.backup)
      if (!isSpare) return
      debug('queue %s: dropping the spare replica on %s', this.replica.id, peerId)
      await QUEUES.request(this.parts.peer.mesh, peerId, 'drop', { claim: this.replica.ownership })
    } catch (error) {
      // It asks after us again in a moment.
      debug('queue %s: cannot take in the replica on %s: %s', this.replica.id, peerId, error)
    } finally {
      this.#absorbing.delete(peerId)
    }
  }

  /** Uploads that never finished, and calls whose callers have not come for their results. */
  discardAbandoned(afterMs: number): void {
    if (!this.isServing) return
    const { files } = this.replica
    for (const [id, { writtenMs }] of files.jobs) {
      if (Date.now() - writtenMs < afterMs || this.journal.pending.has(id) || this.#kept.has(id)) continue
      // What cannot be read is kept, since another replica may have the rest of it.
      if (!files.wasAdmitted(id)) this.journal.dropUpload(id)
      else if (files.endingOf(id)?.admission.origin === 'call') this.journal.discard(id)
      else this.#kept.add(id)
    }
    for (const id of this.#kept) if (!files.jobs.has(id)) this.#kept.delete(id)
  }

  tick(): void {
    if (!this.isServing) return
    this.parts.holds.review(this.replica)
    if (this.#reviewed !== this.replica.standing) this.#offer(this.#load(this.#parked))
    this.#reviewed = this.replica.standing
    this.#queueJob.tick(this.#scaling())
    if (!this.isClosed) this.#timetable.tick(this.#deployed())
    if (this.#replication.isBehind || this.#queueJob.owesAcknowledgement) void this.#replication.commit()
  }

  /** For a node that is stopping, or has heard of a later owner. With `isOver`, that one is not taking this pool over. */
  stop(isOver: boolean): void {
    this.#isStopped = true
    this.isServing = false
    this.#replication.stop()
    this.#queueJob.stop(isOver)
    for (const id of this.journal.pending.keys()) this.journal.emit(id)
  }

  /** A journal is read by its headers alone, and may have lain here unread for days. */
  async #verifyPendingJournals(): Promise<void> {
    const { files } = this.replica
    const pending = [...files.jobs.keys()].filter(job => !files.hasEnded(job))
    for (const file of pending.flatMap(job => files.of(job)).filter(file => isJournal(file.name))) {
      const records = file.verify()
      while (!records.next().done) await yieldIfBusy()
    }
  }

  /** A held replica cannot know whether its deployment still stands. */
  #deployed(): Deployed | undefined {
    return isHeld(this.replica.standing) ? undefined : this.parts.deployments.ofQueue(this.replica.id)
  }

  #scaling(): Scaling {
    return this.#deployed()?.target.scaling ?? this.#latestScaling
  }

  #offer(jobs: PendingJob[]): void {
    for (const job of jobs) this.#noteScaling(job)
    for (const job of jobs) this.journal.endIfSettled(job)
    const open = jobs.filter(job => !job.ending)
    if (open.length > 0) this.#queueJob.offer(open, this.#scaling())
  }

  /** Only a deployment keeps workers with no caller, and one that has been replaced keeps none beyond its last job. */
  #noteScaling({ admission: { scaling = RETIRED, deployment } }: PendingJob): void {
    this.#latestScaling = deployment
      ? { ...RETIRED, maxContainers: scaling.maxContainers }
      : { ...scaling, minContainers: 0 }
  }

  /** Reads these jobs from the disk, where another replica may have added to them. Returns those that are new and open. */
  #load(ids: Iterable<string>): PendingJob[] {
    const { files } = this.replica
    const added: PendingJob[] = []
    for (const id of [...ids]) {
      if (files.hasEnded(id)) {
        this.journal.release(id)
        continue
      }
      const known = this.journal.pending.get(id)
      const loaded = PendingJob.load(id, files)
      if (!loaded || known?.ending) continue
      if (known && !this.#parked.has(id)) this.#catchUp(known, loaded)
      else if (this.parts.obstacles.of(loaded, this.replica)) this.#park(loaded)
      else added.push(loaded)
    }
    for (const job of added.sort((a, b) => a.base - b.base)) {
      job.base = this.#ledger.reserve(job.admission.total, job.base)
      this.#parked.delete(job.id)
      this.journal.pending.set(job.id, job)
      this.#ledger.add(job)
      this.#noteScaling(job)
      this.journal.endIfSettled(job)
    }
    return added.filter(job => !job.ending)
  }

  /** It can be read and cancelled, and does not run. */
  #park(job: PendingJob): void {
    this.#parked.add(job.id)
    this.journal.pending.set(job.id, job)
    this.journal.endIfSettled(job)
  }

  /** Inputs that another owner's journal has an outcome for need not run here. */
  #catchUp(job: PendingJob, loaded: PendingJob): void {
    const settled = job.catchUpWith(loaded)
    this.#queueJob.withdraw(job.placed(settled))
    this.journal.endIfSettled(job)
  }

  #onEvent(event: JobEvent): void {
    if (event.type === 'notice') {
      const log = { type: 'log', stream: 'stderr', payload: Buffer.from(`burla-node: ${event.text}\n`) } as const
      this.#ledger.onLog({ type: 'log', nodeName: this.parts.nodeName(), log })
      return
    }
    this.#queueJob.onEvent(event)
    if (event.type !== 'error') return
    const { name, message, cause } = event
    for (const job of this.#ledger.jobs()) this.journal.fail(job, { name, message, cause })
  }
}
