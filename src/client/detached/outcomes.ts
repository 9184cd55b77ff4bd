import { counted } from '../../base/format.js'
import { BurlaError, JobCancelledError } from '../../protocol/errors.js'
import { MAX_RECORD_INPUTS } from '../../protocol/limits.js'
import type { Answer, Entry, StoredStatus } from '../../protocol/messages/queue.js'
import { CellList } from '../../protocol/values/cell-list.js'
import type { Refs } from '../../protocol/values/kinds.js'
import { errorFor, errorOfJob, unreadableResult } from '../job/failures.js'
import type { StrayNotices } from '../job/strays.js'

export type Page = Answer<'read'>

interface Range {
  start: number
  end: number
}

/** One job's outcomes as they are read. Of two for one input, the one read later stands. */
export class Outcomes {
  /** By index. An entry in `#errors` stands over the value. */
  readonly #values: unknown[] = []
  readonly #errors = new Map<number, Error>()
  /** For each input, 1 once it has an outcome. It is empty until the first page. */
  #isKnown = new Uint8Array(0)
  /** Inputs whose first outcome has come since `takeNew`. */
  readonly #fresh: Range[] = []
  /** The absent machines that have a copy of the job. */
  #away: string[] = []

  /** `firstIndex` is the number that the caller has for the job's first input. */
  constructor(
    private readonly strays: StrayNotices,
    private readonly refs: Refs | undefined,
    private readonly firstIndex = 0
  ) {}

  add({ status, entries, timeoutMs, ramMb, away }: Page): void {
    this.#away = away
    if (this.#isKnown.length === 0) this.#isKnown = new Uint8Array(status.total)
    while (this.#values.length < status.total) this.#values.push(undefined)
    for (const entry of entries) {
      if (entry.type === 'results') this.#addResults(entry)
      if (entry.type === 'log' && entry.isStrays) this.strays.take(entry.payload)
      if (entry.type !== 'failure') continue
      this.#know(entry.index, entry.index + 1)
      const failure = { ...entry, index: this.firstIndex + entry.index }
      this.#errors.set(
        entry.index,
        errorFor({ ...entry, failure }, { timeoutMs, funcRam: ramMb || undefined }, this.strays, this.refs)
      )
    }
  }

  takeNew(): { start: number; values: unknown[] }[] {
    return this.#fresh.splice(0).map(({ start, end }) => ({
      start,
      values: this.#values.slice(start, end).map((value, at) => this.#errors.get(start + at) ?? value)
    }))
  }

  /** Throws the error of the first input that has one. */
  throwIfFailed(): void {
    let first: [index: number, error: Error] | undefined
    for (const failed of this.#errors) if (!first || failed[0] < first[0]) first = failed
    if (first) throw first[1]
  }

  /** Once all has been read of a job that has ended. */
  finish(status: StoredStatus, returnExceptions = false): unknown {
    this.strays.tell()
    const { id, state, error, single, done, failed } = status
    const ofJob =
      state === 'cancelled' ? new JobCancelledError(`job ${id} was cancelled.`) : error && errorOfJob(error, this.refs)
    // With returnExceptions, what a job had done before it was cut short is not lost.
    const keepsWhatIsDone = returnExceptions && !single && done + failed > 0
    if (ofJob && !keepsWhatIsDone) throw ofJob
    const known = this.#isKnown.reduce((sum, isKnown) => sum + isKnown, 0)
    const lost = (ofJob ? done + failed : status.total) - known
    if (lost > 0) throw this.#damageError(status, lost)
    if (!returnExceptions) this.throwIfFailed()
    if (ofJob) for (const [at, isKnown] of this.#isKnown.entries()) if (!isKnown) this.#values[at] = ofJob
    this.#know(0, this.#values.length)
    for (const [at, failure] of this.#errors) this.#values[at] = failure
    return single ? this.#values[0] : this.#values
  }

  #damageError({ id, keepers }: StoredStatus, lost: number): BurlaError {
    const remedy =
      this.#away.length > 0
        ? `Switch on ${this.#away.join(' or ')}, which has another.`
        : 'No other node has a whole one.'
    return new BurlaError(
      `the copy of job ${id} on ${keepers.join(' and ')} is damaged, and lacks ${counted(lost, 'result')}. ${remedy}`
    )
  }

  #addResults({ start, count, payload, node }: Extract<Entry, { type: 'results' }>): void {
    this.#know(start, start + count)
    const cells = CellList.of(payload, count)
    for (let at = 0; at < count; at++) {
      try {
        this.#values[start + at] = cells.valueAt(at, this.refs)
        if (this.#errors.size > 0) this.#errors.delete(start + at)
      } catch (cause) {
        this.#errors.set(start + at, unreadableResult(cause, this.firstIndex + start + at, node))
      }
    }
  }

  #know(start: number, end: number): void {
    let range: Range | undefined
    for (let at = start; at < end; at++) {
      if (this.#isKnown[at]) {
        range = undefined
      } else if (range && range.end - range.start < MAX_RECORD_INPUTS) {
        range.end++
      } else {
        range = { start: at, end: at + 1 }
        this.#fresh.push(range)
      }
      this.#isKnown[at] = 1
    }
  }
}
