import { EventEmitter } from 'node:events'
import { debugFor } from '../../base/debug.js'
import { Unanswered } from '../../mesh/requests.js'
import { errorToPlain, ProtocolError, ResourceExhaustedError } from '../../protocol/errors.js'
import { MAX_PENDING_INPUTS, MAX_PENDING_JOBS, MIB } from '../../protocol/limits.js'
import type { Ask, Ending, Entry, StoredError, Submission } from '../../protocol/messages/queue.js'
import { newId } from '../../protocol/queues/ids.js'
import { encodeRecord } from '../../protocol/queues/records.js'
import { holdsCells } from '../../protocol/values/cell-list.js'
import { inputsFile } from './files.js'
import { PendingJob } from './pending-job.js'
import type { QueueReplica } from './replica.js'
import type { Replication } from './replication.js'
import type { Space } from './space.js'

const debug = debugFor('queue')

const MAX_LOG_BYTES = 64 * MIB

/** What one owner writes about a queue's jobs. It emits a job's id when there is news of it. */
export class Journal extends EventEmitter<Record<string, []>> {
  /** By id: the jobs that have been admitted, and whose endings have not been written. */
  readonly pending = new Map<string, PendingJob>()
  /** By job: how many inputs have come of one that is not admitted yet. */
  readonly #uploaded = new Map<string, number>()
  /** Names this owner's journals. It is random, since clones of one node may have the same term, and a file has one writer. */
  readonly #writer: string

  /** `onEnded` comes at once, before the ending is on the disk. */
  constructor(
    private readonly replica: QueueReplica,
    private readonly replication: Replication,
    private readonly space: Space,
    private readonly onEnded: (job: PendingJob) => void
  ) {
    super()
    this.setMaxListeners(0)
    this.#writer = `${replica.ownership.term}-${newId().slice(0, 8)}`
  }

  knows(job: string): boolean {
    return this.pending.has(job) || this.replica.files.hasEnded(job)
  }

  upload(job: string, { start, count, payload }: Pick<Ask<'upload'>, 'start' | 'count' | 'payload'>): void {
    // A power cut may have kept the admission and lost the inputs, and then the caller is still trying.
    if (start === 0 && this.pending.get(job)?.lacksInputs) this.release(job)
    if (this.knows(job)) return
    if (start === 0) this.#restart(job)
    if (start !== this.#uploaded.get(job)) throw new Unanswered('the first inputs went to an earlier owner')
    try {
      if (!holdsCells(payload, count)) throw new ProtocolError('the inputs cannot be read')
      this.#checkLimits(start + count)
      this.#write(inputsFile(job), encodeRecord({ type: 'inputs', count, payload }))
    } catch (error) {
      this.discard(job)
      throw error
    }
    this.#uploaded.set(job, start + count)
  }

  admit(id: string, submission: Submission, base: number): PendingJob {
    if ((this.#uploaded.get(id) ?? 0) !== submission.total) throw new Unanswered('some inputs went to an earlier owner')
    const { files } = this.replica
    const inputBytes = files.get(inputsFile(id))?.extent ?? 0
    const admission = { ...submission, base, inputBytes, createdMs: Date.now() }
    this.#write(`${id}.${this.#writer}`, encodeRecord({ type: 'admitted', admission }))
    this.#uploaded.delete(id)
    const job = new PendingJob(id, admission, files)
    this.pending.set(id, job)
    return job
  }

  /** A job whose outcomes cannot be kept ends there, with those that it has. */
  record(job: PendingJob, entry: Entry): void {
    const isLog = entry.type === 'log'
    if (job.ending || (isLog && job.logBytes > MAX_LOG_BYTES)) return
    let record = encodeRecord(entry)
    job.note(entry, record.length)
    if (isLog && job.logBytes > MAX_LOG_BYTES) {
      const payload = Buffer.from(`burla-node: this job has printed ${MAX_LOG_BYTES / MIB} MB, and no more is kept.\n`)
      record = Buffer.concat([record, encodeRecord({ type: 'log', stream: 'stderr', node: entry.node, payload })])
    }
    try {
      this.#write(`${job.id}.${this.#writer}`, record)
    } catch (error) {
      debug('job %s: cannot write to its journal: %s', job.id, error)
      if (entry.type === 'results') job.done -= entry.count
      this.fail(job, errorToPlain(error))
      return
    }
    this.endIfSettled(job)
    this.emit(job.id)
    void this.replication.commit()
  }

  endIfSettled(job: PendingJob): void {
    if (job.unsettled.count === 0) this.#endWithoutWaiting(job, job.failed > 0 ? 'failed' : 'done')
  }

  /** Ends a job as a whole, with the outcomes that it has. */
  fail(job: PendingJob, error: StoredError): void {
    debug('job %s: fails as a whole, with a %s', job.id, error.name)
    this.#endWithoutWaiting(job, 'failed', error)
  }

  /** The ending is written only when all before it is safe, so that a job that has one is whole. */
  async end(job: PendingJob, state: Ending['state'], error?: StoredError): Promise<void> {
    if (job.ending) return
    const { admission, done, failed } = job
    const ending = { admission, state, done, failed, endedMs: Date.now(), error }
    job.ending = ending
    this.onEnded(job)
    this.emit(job.id)
    await this.replication.commit()
    const isStillPending = this.pending.get(job.id) === job
    if (!isStillPending) return
    this.replica.files.append(`${job.id}.${this.#writer}.end`, encodeRecord({ type: 'ended', ending }))
    this.pending.delete(job.id)
    await this.replication.commit()
  }

  /** Forgets a pending job, and leaves its files. */
  release(id: string): void {
    const job = this.pending.get(id)
    this.pending.delete(id)
    if (job && !job.ending) this.onEnded(job)
    this.emit(id)
  }

  discard(id: string): void {
    this.#uploaded.delete(id)
    this.replica.removals.add(id)
    this.replication.remove(id)
    this.release(id)
  }

  /** For inputs with no journal. The other replica is not told, since it may have the journal that is lost here. */
  dropUpload(id: string): void {
    this.#uploaded.delete(id)
    this.replica.files.remove(id)
  }

  /** If the ending cannot be written, the next owner finds the job pending. */
  #endWithoutWaiting(job: PendingJob, state: Ending['state'], error?: StoredError): void {
    this.end(job, state, error).catch(debug.swallow('job %s: cannot store its ending', job.id))
  }

  /** Drops whatever has come of an upload that now begins again. */
  #restart(job: string): void {
    if (this.replica.files.jobs.has(job)) this.replication.remove(job)
    this.replica.removals.delete(job)
    this.#uploaded.set(job, 0)
  }

  #write(file: string, bytes: Uint8Array): void {
    this.space.reserve(bytes.length)
    this.replica.files.append(file, bytes)
  }

  #checkLimits(more: number): void {
    let inputs = more
    for (const job of this.pending.values()) inputs += job.unsettled.count
    if (inputs <= MAX_PENDING_INPUTS && this.pending.size < MAX_PENDING_JOBS) return
    const limit =
      inputs > MAX_PENDING_INPUTS
        ? `${MAX_PENDING_INPUTS.toLocaleString('en-US')} inputs`
        : `${MAX_PENDING_JOBS.toLocaleString('en-US')} jobs`
    throw new ResourceExhaustedError(
      `one function can have at most ${limit} waiting.\nLet some of its jobs end first; one spawnMap counts as one job.`
    )
  }
}
