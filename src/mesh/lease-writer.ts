import { debugFor } from '../base/debug.js'
import type { LeaseRecord } from '../protocol/messages/lease.js'
import { isNewer } from './host/signed-records.js'

const debug = debugFor('mesh')

export interface WriterLimits {
  /** How many puts may have their turn at once. */
  turns: number
  /** A put that waits longer for its peers goes on, but gives its turn to the next. */
  turnMs: number
  waitingLeases: number
}

/** Even if every put waits for a silent peer, 32 start each second, so 128 leases are each written within `TIMING.vouchMs`. */
const LIMITS: WriterLimits = { turns: 16, turnMs: 500, waitingLeases: 4096 }
/** With the event loop at work for more than this share of the time, a put is slow for lack of CPU. */
const BUSY_SHARE = 0.9

interface Write {
  /** The newest that was given for its lease. */
  record: LeaseRecord
  /** Shared with the writes that this one has replaced. It never rejects. */
  ended: PromiseWithResolvers<void>
}

/**
 * Paces the puts of lease records. Leases take turns, and each writes only its newest record.
 *
 * One silent peer makes every put take seconds, just when a node that is cut off must renew most often. So a lease
 * never waits for its own earlier put, and two of them may arrive in either order. `RecordStore` makes that safe: it
 * refuses a record that is older than its own, or whose job has ended.
 */
export class LeaseWriter {
  /** By lease, longest wait first. Invariant: it is empty unless every turn is taken. */
  readonly #waiting = new Map<string, Write>()
  /** The writes that have their turn. Invariant: size <= limits.turns. */
  readonly #inTurn = new Set<Write>()

  /** `put` must end within a bounded time, since that is what bounds the puts that have outlasted their turn. */
  constructor(
    private readonly put: (record: LeaseRecord) => Promise<void>,
    private readonly limits = LIMITS
  ) {}

  /** Resolves when the put of this record or of a newer one has ended, in either way, or when the record is dropped. */
  write(record: LeaseRecord): Promise<void> {
    const lease = `${record.jobId}/${record.node}`
    const earlier = this.#waiting.get(lease)
    if (earlier) {
      if (isNewer(record, earlier.record)) earlier.record = record
      return earlier.ended.promise
    }
    if (this.#waiting.size >= this.limits.waitingLeases) {
      debug('dropped the lease record of job %s: %d others wait already', record.jobId, this.#waiting.size)
      return Promise.resolve()
    }
    const write: Write = { record, ended: Promise.withResolvers() }
    this.#waiting.set(lease, write)
    this.#startNext()
    return write.ended.promise
  }

  dropJob(jobId: string): void {
    for (const [lease, write] of this.#waiting) if (write.record.jobId === jobId) this.#drop(lease, write)
  }

  dropAll(): void {
    for (const [lease, write] of this.#waiting) this.#drop(lease, write)
  }

  #drop(lease: string, write: Write): void {
    this.#waiting.delete(lease)
    write.ended.resolve()
  }

  #startNext(): void {
    for (const [lease, write] of this.#waiting) {
      if (this.#inTurn.size >= this.limits.turns) return
      this.#waiting.delete(lease)
      void this.#carryOut(write)
    }
  }

  async #carryOut(write: Write): Promise<void> {
    this.#inTurn.add(write)
    const timer = this.#limitTurn(write)
    await this.put(write.record).catch(debug.swallow('cannot write the lease record of job %s', write.record.jobId))
    clearTimeout(timer)
    write.ended.resolve()
    this.#endTurn(write)
  }

  /** While this thread is short of CPU the turn goes on, since more puts at once would only make all of them time out. */
  #limitTurn(write: Write): NodeJS.Timeout {
    let since = performance.eventLoopUtilization()
    const timer = setTimeout(() => {
      const isBusy = performance.eventLoopUtilization(since).utilization > BUSY_SHARE
      if (!isBusy) return this.#endTurn(write)
      since = performance.eventLoopUtilization()
      timer.refresh()
    }, this.limits.turnMs)
    return timer
  }

  #endTurn(write: Write): void {
    this.#inTurn.delete(write)
    this.#startNext()
  }
}
