import { once } from 'node:events'
import { setTimeout as sleep } from 'node:timers/promises'
import { codeOf } from '../../protocol/errors.js'
import type { Answer, Ask, StoredStatus } from '../../protocol/messages/queue.js'
import { isJournal } from './files.js'
import type { Journal } from './journal.js'
import type { Obstacles } from './obstacles.js'
import { extentOf, hasNews, readPage } from './reading.js'
import type { QueueReplica } from './replica.js'

const MAX_WAIT_MS = 30_000
/** While a new backup is catching up, readers get what is on this disk alone. */
const READER_WAITS_FOR_BACKUP_MS = 6000

/** What a reader needs of the queue's owner. */
export interface ReadOwner {
  nodeName: () => string
  backupName(): string | undefined
  /** Why no input is running, if it knows. */
  waiting(): string | undefined
  isParked(job: string): boolean
  isStopped(): boolean
  /** How often files have come from other replicas. */
  merges(): number
  commit(): Promise<void>
  mend(): Promise<void>
}

/** For a wait that its signal is meant to end. */
function unlessAborted(error: unknown): void {
  if (codeOf(error) !== 'ABORT_ERR') throw error
}

/** Answers those who ask how an owned queue's jobs stand, and what they have given. */
export class QueueReader {
  constructor(
    private readonly replica: QueueReplica,
    private readonly journal: Journal,
    private readonly obstacles: Obstacles,
    private readonly owner: ReadOwner
  ) {}

  async read(ask: Ask<'read'>, signal: AbortSignal): Promise<Answer<'read'>> {
    const { id, files, terms } = this.replica
    if (ask.waitMs > 0) await this.#waitForNews(ask, signal)
    const merges = this.owner.merges()
    let page = await this.#committedPage(ask, signal)
    if (files.isDamaged(ask.job) || merges !== this.owner.merges()) {
      await this.owner.mend()
      page = await this.#committedPage(ask, signal)
    }
    if (!page) throw this.obstacles.missing(ask.job, this.replica)
    const isLastOfLogs = ask.logs && !page.more && (page.status.endedMs !== undefined || ask.cursor.length === 0)
    const hasLostLogs = isLastOfLogs && files.of(ask.job).some(file => isJournal(file.name) && file.isDamaged)
    if (hasLostLogs) page.entries.push(this.obstacles.noteOnLostLogs(id))
    return {
      ...page,
      away: this.obstacles.awayFrom(id),
      timeoutMs: terms.spec.timeoutMs,
      ramMb: terms.needs.ramMb,
      hasProject: terms.spec.project !== undefined
    }
  }

  statusOf(id: string): StoredStatus | undefined {
    const job = this.journal.pending.get(id)
    const ending = job ? job.ending : this.replica.files.endingOf(id)
    const known = ending ?? job
    if (!known) return undefined
    const { admission, done, failed } = known
    const running = job && !ending ? job.running : 0
    const obstacle = job && this.owner.isParked(id) ? this.obstacles.of(job, this.replica) : undefined
    const hasBegun = running + done + failed > 0 && !obstacle
    const isWaiting = !ending && running === 0
    const nodeName = this.owner.nodeName()
    const backup = this.owner.backupName()
    return {
      id,
      name: admission.deployment ?? this.#nameOf(admission.method),
      origin: admission.origin,
      single: admission.single,
      state: ending?.state ?? (hasBegun ? 'running' : 'queued'),
      total: admission.total,
      done,
      failed,
      running,
      waiting: isWaiting ? this.owner.waiting() : undefined,
      ...obstacle,
      error: ending?.error,
      createdMs: admission.createdMs,
      endedMs: ending?.endedMs,
      owner: nodeName,
      epoch: this.replica.ownership.term,
      keepers: backup ? [nodeName, backup] : [nodeName]
    }
  }

  /** Undefined if the job is not here, or cannot be read. */
  async #committedPage(
    ask: Ask<'read'>,
    signal: AbortSignal
  ): Promise<Pick<Answer<'read'>, 'status' | 'entries' | 'cursor' | 'more'> | undefined> {
    const { files } = this.replica
    const status = this.statusOf(ask.job)
    const extent = extentOf(files, ask.job)
    // A reader sees only what the next owner would have too.
    const patience = sleep(READER_WAITS_FOR_BACKUP_MS, undefined, { signal }).catch(unlessAborted)
    await Promise.race([this.owner.commit(), patience])
    return status && files.jobs.has(ask.job) ? { status, ...readPage(files, extent, ask) } : undefined
  }

  /** Ends when there is something to tell the reader, its time is up, it has gone, or this owner is stopped. */
  async #waitForNews(ask: Ask<'read'>, signal: AbortSignal): Promise<void> {
    const patience = new AbortController()
    const timer = setTimeout(() => patience.abort(), Math.min(ask.waitMs, MAX_WAIT_MS))
    signal.addEventListener('abort', () => patience.abort())
    while (!this.#isWorthAnswering(ask) && !patience.signal.aborted && !this.owner.isStopped())
      await once(this.journal, ask.job, { signal: patience.signal }).catch(unlessAborted)
    clearTimeout(timer)
  }

  #isWorthAnswering(ask: Ask<'read'>): boolean {
    const job = this.journal.pending.get(ask.job)
    if (!job || job.ending) return true
    const wantsEntries = ask.outcomes || ask.logs
    return wantsEntries && hasNews(extentOf(this.replica.files, ask.job), ask)
  }

  /** What a job that is not of a deployment is called. */
  #nameOf(method: string | undefined): string {
    const name = [this.replica.terms.name, method].filter(Boolean).join('.')
    return name.slice(0, 128) || '(anonymous)'
  }
}
