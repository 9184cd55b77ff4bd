import { setTimeout as sleep } from 'node:timers/promises'
import { is } from 'valibot'
import {
  BurlaError,
  JobCancelledError,
  JobNotFoundError,
  MeshUnreachableError,
  WaitTimeoutError
} from '../../protocol/errors.js'
import { MAX_SHARD_INPUTS } from '../../protocol/limits.js'
import type { Asker } from '../../protocol/messages/orders.js'
import { type Answer, type Ask, type Entry, storedJobId, type StoredStatus } from '../../protocol/messages/queue.js'
import { fromCell, unpackCells } from '../../protocol/values/cells.js'
import { errorFor, errorOfJob, unreadableResult } from '../job/failures.js'
import { deliverLog, linesOf } from '../job/logs.js'
import { checkGetOptions } from '../options/checks.js'
import type { JobStatus, LogLine, NamedOptions } from '../options/types.js'
import { patienceMs } from '../patience.js'
// Results may hold job handles, which this teaches the codec.
import './job.js'
import type { JobAccess } from './job.js'

const POLL_MS = 20_000
const LATE_MS = 1000
const OUTAGE_POLL_MS = 500

type Page = Answer<'read'>

export function publicStatus(status: StoredStatus): JobStatus {
  const {
    id,
    name = '',
    state,
    origin,
    total,
    done,
    failed,
    running,
    waiting,
    error,
    createdMs,
    endedMs,
    owner,
    epoch,
    keepers
  } = status
  const rare = {
    ...(waiting && { waiting }),
    ...(error && { error: error.message }),
    ...(endedMs && { endedAt: new Date(endedMs) })
  }
  return {
    id,
    name,
    state,
    origin,
    total,
    done,
    failed,
    running,
    createdAt: new Date(createdMs),
    ...rare,
    owner,
    epoch,
    keepers
  }
}

const hasEnded = (status: StoredStatus): boolean => status.endedMs !== undefined

/** One job's outcomes as they are read. Of two for one input, the one read later stands. */
class Outcomes {
  readonly #values: unknown[] = []
  readonly #errors = new Map<number, Error>()
  #isKnown: Uint8Array | undefined
  /** Inputs whose first outcome has come since `takeNew`. */
  #fresh: { start: number; end: number }[] = []

  constructor(private readonly firstIndex = 0) {}

  add({ status, entries, timeoutMs, ramMb }: Page): void {
    this.#isKnown ??= new Uint8Array(status.total)
    while (this.#values.length < status.total) this.#values.push(undefined)
    for (const entry of entries) {
      if (entry.type === 'failure') {
        this.#know(entry.index, entry.index + 1)
        this.#errors.set(
          entry.index,
          errorFor(
            { ...entry, failure: { ...entry, index: this.firstIndex + entry.index } },
            { timeoutMs, funcRam: ramMb || undefined }
          )
        )
      }
      if (entry.type !== 'results') continue
      this.#know(entry.start, entry.start + entry.count)
      for (const [at, cell] of unpackCells(entry.payload, entry.count).entries()) {
        try {
          this.#values[entry.start + at] = fromCell(cell)
          if (this.#errors.size > 0) this.#errors.delete(entry.start + at)
        } catch (cause) {
          this.#errors.set(entry.start + at, unreadableResult(cause, this.firstIndex + entry.start + at, entry.node))
        }
      }
    }
  }

  takeNew(): { start: number; values: unknown[] }[] {
    return this.#fresh.splice(0).map(({ start, end }) => ({
      start,
      values: this.#values.slice(start, end).map((value, at) => this.#errors.get(start + at) ?? value)
    }))
  }

  #know(start: number, end: number): void {
    for (let at = start, run; at < end; at++) {
      if (this.#isKnown![at]) run = undefined
      else if (run && run.end - run.start < MAX_SHARD_INPUTS) run.end++
      else this.#fresh.push((run = { start: at, end: at + 1 }))
      this.#isKnown![at] = 1
    }
  }

  throwIfFailed(): void {
    if (this.#errors.size > 0) throw this.#errors.get([...this.#errors.keys()].reduce((a, b) => Math.min(a, b)))!
  }

  /** Once all has been read of a job that has ended. */
  finish({ id, state, error, single }: StoredStatus, returnExceptions = false): unknown {
    const whole = state === 'cancelled' ? new JobCancelledError(`job ${id} was cancelled.`) : error && errorOfJob(error)
    const missing = this.#isKnown!.indexOf(0)
    // With returnExceptions, what a job had done before it was cut short is not lost.
    if (whole && !(returnExceptions && !single && this.#isKnown!.includes(1))) throw whole
    if (missing >= 0 && !whole) throw new BurlaError(`the stored result of input ${missing} of job ${id} is damaged.`)
    if (!returnExceptions) this.throwIfFailed()
    if (whole) for (const [at, isKnown] of this.#isKnown!.entries()) if (!isKnown) this.#values[at] = whole
    this.#know(0, this.#values.length)
    for (const [at, failure] of this.#errors) this.#values[at] = failure
    return single ? this.#values[0] : this.#values
  }
}

/** Reads and cancels the detached jobs of one mesh. */
export class StoredJobs implements JobAccess {
  /** `withCallSignal` is the owner link's. */
  constructor(
    readonly ask: Asker,
    readonly withCallSignal: (signal?: AbortSignal) => AbortSignal | undefined = signal => signal
  ) {}

  async get(id: string, unchecked: unknown): Promise<unknown> {
    const { timeoutMs = Infinity, returnExceptions, signal: given } = checkGetOptions(unchecked)
    const signal = this.withCallSignal(given)
    const neither = { outcomes: false, logs: false }
    let status!: StoredStatus
    for await (const page of this.#pages(id, neither, performance.now() + timeoutMs, signal)) status = page.status
    if (!hasEnded(status)) {
      const progress = `${status.done + status.failed} of ${status.total} inputs are done`
      throw new WaitTimeoutError(
        `job ${id} has not ended within ${Math.round(timeoutMs)} ms, and goes on: ${progress}.`
      )
    }
    // Read only now and from the start, so that where a partition has left two results, the later owner's stands.
    const outcomes = new Outcomes()
    for await (const page of this.#pages(id, { ...neither, outcomes: true }, Infinity, signal)) {
      outcomes.add(page)
      status = page.status
    }
    return outcomes.finish(status, returnExceptions)
  }

  /** For the caller of a deployment, who sees what the job prints and has no use for it afterwards. */
  async consume(id: string, { returnExceptions, onLog, signal }: NamedOptions, firstIndex = 0): Promise<unknown> {
    const outcomes = new Outcomes(firstIndex)
    try {
      let last: StoredStatus | undefined
      for await (const page of this.#pages(id, { outcomes: true, logs: true }, Infinity, signal)) {
        for (const entry of page.entries)
          if (entry.type === 'log')
            deliverLog(
              {
                log: { ...entry, index: entry.index === undefined ? undefined : firstIndex + entry.index },
                node: entry.node
              },
              onLog,
              () => {}
            )
        outcomes.add(page)
        last = page.status
        if (!returnExceptions) outcomes.throwIfFailed()
      }
      if (last!.error) throw errorOfJob(last!.error)
      return outcomes.finish(last!, returnExceptions)
    } finally {
      // If this is lost, the node discards the job by itself later.
      this.ask('cancel', { job: id, discard: true }).catch(() => {})
    }
  }

  /** Outcomes as they come, each input's once, and what the job prints. Leaving the loop leaves the job running. */
  async *watch(
    id: string,
    { returnExceptions, signal }: Pick<NamedOptions, 'returnExceptions' | 'signal'>,
    onLog: (log: Extract<Entry, { type: 'log' }>) => Promise<void>
  ): AsyncGenerator<{ start: number; values: unknown[] }, void, undefined> {
    const outcomes = new Outcomes()
    let last!: StoredStatus
    for await (const page of this.#pages(id, { outcomes: true, logs: true }, Infinity, signal)) {
      await Promise.all(page.entries.filter(entry => entry.type === 'log').map(onLog))
      outcomes.add(page)
      last = page.status
      if (!returnExceptions) outcomes.throwIfFailed()
      yield* outcomes.takeNew()
    }
    outcomes.finish(last, returnExceptions)
    yield* outcomes.takeNew()
  }

  /** Whether its result is one value, and not a list of them. */
  async isSingle(id: string): Promise<boolean> {
    return (await this.#read(id, { cursor: [], outcomes: false, logs: false, waitMs: 0 })).status.single
  }

  async status(id: string): Promise<JobStatus> {
    return publicStatus((await this.#read(id, { cursor: [], outcomes: false, logs: false, waitMs: 0 })).status)
  }

  async *logs(id: string, follow: boolean): AsyncGenerator<LogLine> {
    for await (const { entries } of this.#pages(
      id,
      { outcomes: false, logs: true },
      follow ? Infinity : 0,
      this.withCallSignal()
    ))
      for (const entry of entries) if (entry.type === 'log') yield* linesOf(entry, entry.node)
  }

  async cancel(id: string): Promise<void> {
    await this.ask('cancel', { job: checkedId(id), discard: false })
  }

  async #read(id: string, ask: Omit<Ask<'read'>, 'queue' | 'job'>, signal?: AbortSignal): Promise<Page> {
    try {
      return await this.ask('read', { ...ask, job: checkedId(id) }, signal)
    } catch (error) {
      throw signal?.aborted
        ? new JobCancelledError('the waiting was stopped through its signal.', { cause: signal.reason })
        : error
    }
  }

  /** Ends when all has been read and either the job has ended or `untilMs` has come. */
  async *#pages(
    id: string,
    wanted: Pick<Ask<'read'>, 'outcomes' | 'logs'>,
    untilMs: number,
    signal: AbortSignal | undefined
  ): AsyncGenerator<Page> {
    let [page, heardAtMs]: [Page | undefined, number] = [undefined, 0]
    const isOver = (): boolean => page?.more === false && (hasEnded(page.status) || performance.now() >= untilMs)
    while (!isOver()) {
      // The first answer comes at once, to tell a job that does not exist from one whose nodes go away later.
      const waitMs = page?.more === false ? Math.max(0, Math.min(POLL_MS, untilMs - performance.now())) : 0
      // A takeover must not hold a caller up beyond its time either.
      const late =
        page?.more === false && untilMs - performance.now() < POLL_MS
          ? AbortSignal.timeout(Math.ceil(waitMs) + LATE_MS)
          : undefined
      try {
        page = await this.#read(
          id,
          { ...wanted, cursor: page?.cursor ?? [], waitMs },
          signal && late ? AbortSignal.any([signal, late]) : (signal ?? late)
        )
        heardAtMs = performance.now()
        yield page
      } catch (error) {
        if (late?.aborted && !signal?.aborted) return
        const isOutage =
          error instanceof MeshUnreachableError || (error instanceof JobNotFoundError && error.isTransient)
        if (!page || !isOutage || performance.now() - heardAtMs > patienceMs()) throw error
        await sleep(OUTAGE_POLL_MS)
      }
    }
  }
}

function checkedId(id: string): string {
  if (is(storedJobId, id)) return id
  throw new JobNotFoundError(
    `no job has the id ${JSON.stringify(String(id).slice(0, 80))}. An id is 28 characters of 0-9 and a-f, as \`burla-node jobs list\` shows them. The shorter ids of \`burla-node status\` are of maps, pools and queues.`
  )
}
