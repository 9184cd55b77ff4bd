import { once } from 'node:events'
import { setTimeout as sleep } from 'node:timers/promises'
import { QUEUES } from '../../mesh/requests.js'
import type { OwnerPeer } from '../../owner/owner-peer.js'
import { errorToPlain, JobNotFoundError } from '../../protocol/errors.js'
import type { JobEvent } from '../../protocol/messages/orders.js'
import type { Answer, Ask, Ownership, Scaling, StoredStatus } from '../../protocol/messages/queue.js'
import type { Deployments } from './deployments.js'
import { Journal } from './journal.js'
import { Ledger } from './ledger.js'
import { PendingJob } from './pending-job.js'
import { QueueJob } from './queue-job.js'
import { extentOf, hasNews, readPage } from './reading.js'
import type { QueueReplica } from './replica.js'
import { Replication } from './replication.js'
import type { Space } from './space.js'
import { Timetable } from './timetable.js'

const MAX_WAIT_MS = 30_000
/** While a new backup is catching up, readers get what is on this disk alone. */
const READER_WAITS_FOR_BACKUP_MS = 6000
const RETIRED: Scaling = { minContainers: 0, maxContainers: 1, bufferContainers: 0, scaledownWindowMs: 0 }

export interface OwnerParts {
  nodeName: string
  peer: OwnerPeer
  space: Space
  deployments: Deployments
  onClaim(claim: Ownership): void
}

/** A queue, on the node that owns it under one term. */
export class OwnedQueue {
  /** False until it has taken in the other copies. */
  isServing = false
  readonly journal: Journal
  readonly #ledger: Ledger
  readonly #replication: Replication
  readonly #run: QueueJob
  readonly #timetable: Timetable
  readonly #absorbing = new Set<string>()
  /** Ended jobs that are known not to be calls. */
  readonly #kept = new Set<string>()
  #latestScaling = RETIRED
  #isStopped = false

  constructor(
    private readonly replica: QueueReplica,
    private readonly parts: OwnerParts
  ) {
    this.#ledger = new Ledger(replica.terms.batch !== undefined, {
      record: (job, entry) => this.journal.record(job, entry),
      onUnreadable: (job, error) => void this.journal.end(job, 'failed', errorToPlain(error)).catch(() => {}),
      notify: event => this.#onEvent(event)
    })
    this.#replication = new Replication(parts.peer.mesh, replica, {
      onRound: () => this.#run.onRound(),
      onClaim: claim => parts.onClaim(claim),
      onMerged: jobs => this.isServing && this.#offer(this.#load(jobs))
    })
    this.#run = new QueueJob(parts.peer, replica, this.#ledger, this.#replication)
    this.journal = new Journal(replica, this.#replication, parts.space, job => {
      this.#ledger.remove(job)
      this.#run.withdraw(job.placed())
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
    return this.replica.files.jobs.size === 0 && !this.#run.isActive && !this.parts.deployments.ofQueue(this.replica.id)
  }

  async start(holders: string[], lastOwner: string): Promise<void> {
    if (!holders.includes(lastOwner)) this.#replication.avoid(lastOwner)
    for (const holder of holders) await this.#replication.merge(holder).catch(() => {})
    if (this.#isStopped) return
    const jobs = this.#load(this.replica.files.jobs.keys())
    const records = await this.#run.readLeases(lastOwner)
    if (this.#isStopped) return
    this.isServing = true
    if (jobs.length > 0 || this.replica.claim.run) this.#run.offer(jobs, this.#scaling(), records)
  }

  commit(): Promise<void> {
    return this.#replication.commit()
  }

  /** Resolves when the job is on two disks, or on this one if no other node answers. */
  async submit({ job: id, submission, last }: Omit<Ask<'submit'>, 'queue'>): Promise<void> {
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
    if (this.journal.pending.get(id) !== job || job.ending) return
    this.#ledger.add(job)
    this.#offer([job])
  }

  async read(ask: Ask<'read'>, signal: AbortSignal): Promise<Answer<'read'>> {
    const { files, terms } = this.replica
    const isWorthAnswering = (): boolean =>
      !this.journal.pending.has(ask.job) ||
      this.journal.pending.get(ask.job)!.ending !== undefined ||
      ((ask.outcomes || ask.logs) && hasNews(extentOf(files, ask.job), ask))
    const patience = new AbortController()
    const timer = setTimeout(() => patience.abort(), Math.min(ask.waitMs, MAX_WAIT_MS))
    signal.addEventListener('abort', () => patience.abort())
    while (ask.waitMs > 0 && !isWorthAnswering() && !patience.signal.aborted && !this.#isStopped)
      await once(this.journal, ask.job, { signal: patience.signal }).catch(() => {})
    clearTimeout(timer)
    const [status, extent] = [this.statusOf(ask.job), extentOf(files, ask.job)]
    // A reader sees only what the next owner would have too.
    await Promise.race([
      this.#replication.commit(),
      sleep(READER_WAITS_FOR_BACKUP_MS, undefined, { signal }).catch(() => {})
    ])
    if (!status || !files.jobs.has(ask.job)) throw new JobNotFoundError(`job ${ask.job} has expired, or never existed.`)
    return { status, ...readPage(files, extent, ask), timeoutMs: terms.spec.timeoutMs, ramMb: terms.needs.ramMb }
  }

  async cancel({ job: id, discard }: Ask<'cancel'>): Promise<void> {
    if (!this.journal.knows(id)) throw new JobNotFoundError(`job ${id} has expired, or never existed.`)
    const job = this.journal.pending.get(id)
    if (discard) this.journal.discard(id)
    else if (job) await this.journal.end(job, 'cancelled')
  }

  statusOf(id: string): StoredStatus | undefined {
    const job = this.journal.pending.get(id)
    const ending = job ? job.ending : this.replica.files.endingOf(id)
    const known = ending ?? job
    if (!known) return undefined
    const { admission, done, failed } = known
    const running = ending ? 0 : job!.running
    const { nodeName, peer } = this.parts
    const backup = this.backup && peer.mesh.nodes.get(this.backup)?.name
    return {
      id,
      name:
        admission.deployment ??
        [this.replica.terms.name, admission.method]
          .filter(Boolean)
          .join('.')
          .slice(0, 128)
          .replace(/^$/, '(anonymous)'),
      origin: admission.origin,
      single: admission.single,
      state: ending?.state ?? (running + done + failed > 0 ? 'running' : 'queued'),
      total: admission.total,
      done,
      failed,
      running,
      waiting: ending || running > 0 ? undefined : this.#ledger.waiting,
      error: ending?.error,
      createdMs: admission.createdMs,
      endedMs: ending?.endedMs,
      owner: nodeName,
      epoch: this.replica.claim.term,
      keepers: backup ? [nodeName, backup] : [nodeName]
    }
  }

  /** A node other than the backup has a copy. Once all that it has is on two disks, it can let go of it. */
  async absorb(peerId: string): Promise<void> {
    if (!this.isServing || peerId === this.replica.claim.backup || this.#absorbing.has(peerId)) return
    this.#absorbing.add(peerId)
    try {
      await this.#replication.merge(peerId)
      await this.#replication.commit()
      if (this.backup && this.backup !== peerId)
        await QUEUES.request(this.parts.peer.mesh, peerId, 'drop', { claim: this.replica.claim })
    } catch {
      // It asks after us again in a moment.
    } finally {
      this.#absorbing.delete(peerId)
    }
  }

  /** Uploads that never finished, and calls whose callers have not come for their results. */
  discardAbandoned(afterMs: number): void {
    for (const [id, { writtenMs }] of this.isServing ? this.replica.files.jobs : []) {
      if (Date.now() - writtenMs < afterMs || this.journal.pending.has(id) || this.#kept.has(id)) continue
      if ((this.replica.files.endingOf(id)?.admission.origin ?? 'call') === 'call') this.journal.discard(id)
      else this.#kept.add(id)
    }
    for (const id of this.#kept) if (!this.replica.files.jobs.has(id)) this.#kept.delete(id)
  }

  tick(): void {
    if (!this.isServing) return
    this.#run.tick(this.#scaling())
    this.#timetable.tick(this.parts.deployments.ofQueue(this.replica.id))
    if (this.#replication.isBehind || this.#run.owesAcknowledgement) this.#replication.commit().catch(() => {})
  }

  /** For a node that is stopping, or has heard of a later owner. With `isOver`, that one is not taking this run over. */
  stop(isOver: boolean): void {
    this.#isStopped = true
    this.isServing = false
    this.#replication.stop()
    this.#run.stop(isOver)
    for (const id of this.journal.pending.keys()) this.journal.emit(id)
  }

  #scaling(): Scaling {
    return this.parts.deployments.ofQueue(this.replica.id)?.target.scaling ?? this.#latestScaling
  }

  #offer(jobs: PendingJob[]): void {
    for (const job of jobs) this.#noteScaling(job)
    for (const job of jobs) this.journal.endIfSettled(job)
    const open = jobs.filter(job => !job.ending)
    if (open.length > 0) this.#run.offer(open, this.#scaling())
  }

  /** Only a deployment keeps workers with no caller, and one that has been replaced keeps none beyond its last job. */
  #noteScaling({ admission: { scaling = RETIRED, deployment } }: PendingJob): void {
    this.#latestScaling = deployment
      ? { ...RETIRED, maxContainers: scaling.maxContainers }
      : { ...scaling, minContainers: 0 }
  }

  /** Reads these jobs from the disk, where another copy may have added to them. Returns those that are new and open. */
  #load(ids: Iterable<string>): PendingJob[] {
    const { files } = this.replica
    const added: PendingJob[] = []
    for (const id of [...ids]) {
      const [known, loaded] = [
        this.journal.pending.get(id),
        files.hasEnded(id) ? undefined : PendingJob.load(id, files)
      ]
      if (known && loaded) {
        this.#run.withdraw(known.placed(known.catchUpWith(loaded)))
        this.journal.endIfSettled(known)
      } else if (loaded) added.push(loaded)
      else if (files.hasEnded(id)) this.journal.release(id)
    }
    for (const job of added.sort((a, b) => a.base - b.base)) {
      job.base = this.#ledger.reserve(job.admission.total, job.base)
      this.journal.pending.set(job.id, job)
      this.#ledger.add(job)
      this.#noteScaling(job)
      this.journal.endIfSettled(job)
    }
    return added.filter(job => !job.ending)
  }

  #onEvent(event: JobEvent): void {
    if (event.type === 'notice') {
      const log = { type: 'log', stream: 'stderr', payload: Buffer.from(`burla-node: ${event.text}\n`) } as const
      this.#ledger.onLog({ type: 'log', nodeName: this.parts.nodeName, log })
    } else if (this.#run.onEvent(event) && event.type === 'error') {
      const { name, message, cause } = event
      for (const job of this.#ledger.jobs()) this.journal.end(job, 'failed', { name, message, cause }).catch(() => {})
    }
  }
}
