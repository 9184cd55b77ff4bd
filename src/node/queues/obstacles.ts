import { listed } from '../../base/format.js'
import { asTransient, BurlaError, JobNotFoundError, MeshUnreachableError } from '../../protocol/errors.js'
import { type Entry, MAX_AWAITED, type StoredStatus } from '../../protocol/messages/queue.js'
import { freshestOf } from '../../protocol/queues/listings.js'
import { HOLD_LIMIT_MS, holdsBack, isHeld } from '../../protocol/queues/standing.js'
import type { Directory } from './directory.js'
import type { PendingJob } from './pending-job.js'
import type { QueueReplica } from './replica.js'

/** Says what keeps a queue's jobs from running or from being read on this node, and which machine to switch on. */
export class Obstacles {
  constructor(
    private readonly nodeName: () => string,
    private readonly directory: Directory
  ) {}

  /** The names of the absent nodes that have the queue. */
  awayFrom(queue: string): string[] {
    const absent = freshestOf(this.directory.absentHoldersOf(queue)).slice(0, MAX_AWAITED)
    return absent.map(peerId => this.directory.nameOf(peerId))
  }

  /** Undefined if the job can run. */
  of(job: PendingJob, replica: QueueReplica): Required<Pick<StoredStatus, 'obstacle' | 'waiting'>> | undefined {
    const { standing, blobs } = replica
    if (job.isDamaged || blobs.damaged.size > 0) {
      const part = job.isDamaged ? 'the job' : 'its code'
      return { obstacle: 'damaged', waiting: `for a whole copy, since ${this.#damage(part, replica.id)}` }
    }
    if (!holdsBack(standing, job.admission.createdMs)) return undefined
    const until = new Date((standing.sinceMs ?? Date.now()) + HOLD_LIMIT_MS).toISOString().slice(0, 10)
    const waiting =
      `for ${this.#awaited(replica)}, which went on with it and may have ended it. ` +
      `Switch that machine on, or cancel the job and spawn it again. Otherwise it resumes on ${until}.`
    return { obstacle: 'held', waiting }
  }

  /** Why the queue takes no such job just now, if so. */
  refusalOf(deployment: string | undefined, replica: QueueReplica): Error | undefined {
    if (replica.blobs.damaged.size > 0) return new BurlaError(this.#damage('the code of this function', replica.id))
    if (deployment === undefined || !isHeld(replica.standing)) return undefined
    return new MeshUnreachableError(
      `the deployment ${deployment} waits for ${this.#awaited(replica)}, which went on with it and may have replaced it.\n` +
        'Switch that machine on, or deploy it again.'
    )
  }

  /** For a job that the queue's owner cannot show. */
  missing(job: string, replica: QueueReplica): Error {
    if (replica.files.isDamaged(job)) return new BurlaError(this.#damage(`job ${job}`, replica.id))
    const gone = new JobNotFoundError(`job ${job} has expired, or never existed.`)
    if (replica.removals.has(job)) return gone
    const isBehind = isHeld(replica.standing)
    const machines = isBehind ? this.#awaited(replica) : listed(this.awayFrom(replica.id))
    if (machines === '') return gone
    const error = new JobNotFoundError(
      `job ${job} is not on ${this.nodeName()}. Unless it has expired or never existed, switch on ${machines} to reach it.`
    )
    return isBehind || replica.files.jobs.has(job) ? asTransient(error) : error
  }

  /** A last line for the logs of a job whose journal is damaged. */
  noteOnLostLogs(queue: string): Entry {
    const text = `burla-node: some lines may be missing, since ${this.#damage('this output', queue)}\n`
    return { type: 'log', stream: 'stderr', node: this.nodeName(), payload: Buffer.from(text) }
  }

  /** For a queue of which this node has no replica that it can open. Undefined if it knows nothing of it. */
  whereabouts(queue: string, lacksTerms: boolean): string | undefined {
    if (lacksTerms) return `It cannot be read, since ${this.#damage('its function', queue)}`
    const away = this.awayFrom(queue)
    if (away.length === 0) return undefined
    return `Its function's jobs are kept on ${away.join(' and ')}. Switch ${away.length > 1 ? 'one of those machines' : 'that machine'} on.`
  }

  #awaited({ standing }: QueueReplica): string {
    return standing.awaits.map(peerId => this.directory.nameOf(peerId)).join(' or ')
  }

  #damage(what: string, queue: string): string {
    const away = this.awayFrom(queue)
    const remedy =
      away.length > 0 ? `Switch on ${away.join(' or ')}, which has another.` : 'No other node has a whole one.'
    return `the copy of ${what} on ${this.nodeName()} is damaged. ${remedy}`
  }
}
