import { resolve } from 'node:path'
import { is } from 'valibot'
import { debugFor } from '../../base/debug.js'
import { quotedList } from '../../base/format.js'
import { retry } from '../../base/retry.js'
import {
  BurlaError,
  JobCancelledError,
  JobNotFoundError,
  MeshUnreachableError,
  WaitTimeoutError
} from '../../protocol/errors.js'
import type { Asker } from '../../protocol/messages/orders.js'
import { type Ask, type Entry, storedJobId, type StoredStatus } from '../../protocol/messages/queue.js'
import { errorOfJob } from '../job/failures.js'
import { JobLogs, linesOf, type Output } from '../job/logs.js'
import { StrayNotices, type StrayTerms } from '../job/strays.js'
import { checkGetOptions } from '../options/checks.js'
import type { JobStatus, LogLine, NamedOptions } from '../options/types.js'
import { patienceMs } from '../patience.js'
import { notifyOnce } from '../terminal.js'
// Results may hold job handles, which this teaches the codec.
import './job.js'
import type { JobAccess } from './job.js'
import { Outcomes, type Page } from './outcomes.js'
import type { Reader } from './own-code.js'

const debug = debugFor('client')

const POLL_MS = 20_000
/** How long after a caller's time is up the answer may still come. */
const LATE_MS = 1000
const OUTAGE_POLL_MS = 500

/** What a reader wants of a job, and for how long it waits for the job to end. */
interface Reading {
  id: string
  wanted: Pick<Ask<'read'>, 'outcomes' | 'logs'>
  untilMs: number
  signal: AbortSignal | undefined
}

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

const isPrinted = (entry: Entry): entry is Extract<Entry, { type: 'log' }> => entry.type === 'log' && !entry.isStrays

function isOutage(error: unknown): boolean {
  return error instanceof MeshUnreachableError || (error instanceof JobNotFoundError && error.isTransient === true)
}

/** Reads and cancels the detached jobs of one mesh. */
export class StoredJobs implements JobAccess {
  /** `withCallSignal` is the owner link's. `script` says who reads, and `root` where outputs go unless the reader says. Without `readerOf`, results are plain data. */
  constructor(
    readonly ask: Asker,
    readonly withCallSignal: (signal?: AbortSignal) => AbortSignal | undefined = signal => signal,
    private readonly script: Partial<StrayTerms> & { root?: string; output?: Output } = {},
    private readonly readerOf?: (id: string) => Reader
  ) {}

  /** The same, but for how results are rebuilt. */
  readBy(readerOf: (id: string) => Reader): StoredJobs {
    return new StoredJobs(this.ask, this.withCallSignal, this.script, readerOf)
  }

  /** The same, but for where its notices and its jobs' output go. */
  printingTo(output: Output): StoredJobs {
    return new StoredJobs(this.ask, this.withCallSignal, { ...this.script, output }, this.readerOf)
  }

  /** `wholeMs` is given if the options' `timeoutMs` is only what is left of the caller's. */
  async get(id: string, unchecked: unknown, wholeMs?: number): Promise<unknown> {
    const { timeoutMs = Infinity, returnExceptions, files, signal: given } = checkGetOptions(unchecked)
    const dir = files === undefined ? this.script.root : resolve(this.script.folder ?? '', files)
    const signal = this.withCallSignal(given)
    const neither = { outcomes: false, logs: false }
    let status!: StoredStatus
    let hasProject = false
    for await (const page of this.#pages(id, neither, performance.now() + timeoutMs, signal)) {
      status = page.status
      hasProject = page.hasProject === true
    }
    if (!hasEnded(status)) {
      const progress = `${status.done + status.failed} of ${status.total} inputs are done`
      const obstacle = status.obstacle ? ` It is waiting ${status.waiting}` : ''
      throw new WaitTimeoutError(
        `job ${id} has not ended within ${Math.round(wholeMs ?? timeoutMs)} ms, and goes on: ${progress}.${obstacle}`
      )
    }
    // Read only now and from the start, so that where a partition has left two results, the later owner's stands.
    const reader = this.readerOf?.(id)
    let outcomes: Outcomes
    do {
      outcomes = new Outcomes(this.#strays(hasProject, status.createdMs), reader?.refs)
      for await (const page of this.#pages(id, { ...neither, outcomes: true }, Infinity, signal)) {
        outcomes.add(page)
        status = page.status
      }
    } while (await reader?.findCode(status.name))
    if (hasProject) await this.#fetchOutputs(status, dir, signal)
    else if (files !== undefined) notifyOnce(`job ${id} was not started with files, so it has none to give.`)
    return outcomes.finish(status, returnExceptions)
  }

  /** For the caller of a deployment, who sees what the job prints and has no use for it afterwards. */
  async consume(id: string, { returnExceptions, onLog, signal }: NamedOptions, firstIndex = 0): Promise<unknown> {
    const strays = this.#strays(false)
    const outcomes = new Outcomes(strays, this.readerOf?.(id).refs, firstIndex)
    const failures: unknown[] = []
    const logs = new JobLogs(onLog, strays, error => failures.push(error), this.script.output)
    try {
      let last!: StoredStatus
      for await (const page of this.#pages(id, { outcomes: true, logs: true }, Infinity, signal)) {
        for (const entry of page.entries) {
          if (!isPrinted(entry)) continue
          const index = entry.index === undefined ? undefined : firstIndex + entry.index
          logs.deliver({ log: { ...entry, index }, node: entry.node }, () => {})
        }
        if (failures.length > 0) throw failures[0]
        outcomes.add(page)
        last = page.status
        if (!returnExceptions) outcomes.throwIfFailed()
      }
      if (last.error) throw errorOfJob(last.error)
      return outcomes.finish(last, returnExceptions)
    } finally {
      logs.clearBars()
      // If this is lost, the node discards the job by itself later.
      this.ask('cancel', { job: id, discard: true }).catch(debug.swallow('job %s: cannot discard it', id))
    }
  }

  /** Outcomes as they come, each input's once, and what the job prints. Leaving the loop leaves the job running. */
  async *watch(
    id: string,
    { returnExceptions, signal }: Pick<NamedOptions, 'returnExceptions' | 'signal'>,
    onLog: (log: Extract<Entry, { type: 'log' }>) => Promise<void>
  ): AsyncGenerator<{ start: number; values: unknown[] }, void, undefined> {
    const { root } = this.script
    const outcomes = new Outcomes(this.#strays(root !== undefined), this.readerOf?.(id).refs)
    let last!: StoredStatus
    for await (const page of this.#pages(id, { outcomes: true, logs: true }, Infinity, signal)) {
      await Promise.all(page.entries.filter(isPrinted).map(onLog))
      outcomes.add(page)
      last = page.status
      const hasResults = page.entries.some(entry => entry.type === 'results')
      if (root !== undefined && hasResults) await this.#fetchOutputs(last, root, signal)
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
    for await (const entry of this.printed(id, follow ? Infinity : 0)) yield* linesOf(entry, entry.node)
  }

  /** What the job has printed, and prints until it ends or `untilMs` has come. */
  async *printed(id: string, untilMs: number): AsyncGenerator<Extract<Entry, { type: 'log' }>> {
    for await (const { entries } of this.#pages(id, { outcomes: false, logs: true }, untilMs, this.withCallSignal()))
      yield* entries.filter(isPrinted)
  }

  async cancel(id: string): Promise<void> {
    await this.ask('cancel', { job: checkedId(id), discard: false })
  }

  #strays(hasFiles: boolean, startedAtMs?: number): StrayNotices {
    const { folder, language = 'javascript', output } = this.script
    return new StrayNotices({ folder, language, hasFiles, startedAtMs }, output?.onNotice)
  }

  /** With no `dir`, it only says that there are some. */
  async #fetchOutputs(
    { id: job, createdMs }: StoredStatus,
    dir: string | undefined,
    signal?: AbortSignal
  ): Promise<void> {
    const paths = await this.ask('outputs', { job, createdMs, dir }, signal)
    if (dir !== undefined || paths.length === 0) return
    const remedy = { javascript: "files: '.'", python: 'files="."', shell: '--files .' }[
      this.script.language ?? 'javascript'
    ]
    notifyOnce(`job ${job} has written ${quotedList(paths)}. To get its files too, pass ${remedy} or another folder.`)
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

  /** Gives at least one page. Ends when all has been read and either the job has ended or `untilMs` has come. */
  async *#pages(
    id: string,
    wanted: Reading['wanted'],
    untilMs: number,
    signal: AbortSignal | undefined
  ): AsyncGenerator<Page> {
    const reading = { id, wanted, untilMs, signal }
    // The first answer comes at once, to tell a job that does not exist from one whose nodes go away later.
    let page: Page | undefined = await this.#read(id, { ...wanted, cursor: [], waitMs: 0 }, signal)
    while (page) {
      const last: Page = page
      const heardAtMs = performance.now()
      yield last
      page = await retry(() => this.#pageAfter(last, reading), {
        everyMs: OUTAGE_POLL_MS,
        when: error => isOutage(error) && performance.now() - heardAtMs <= patienceMs(),
        log: debug.swallow('job %s: waiting for its nodes to come back', id)
      })
    }
  }

  /** Undefined if there is none to wait for. */
  async #pageAfter(last: Page, { id, wanted, untilMs, signal }: Reading): Promise<Page | undefined> {
    const ask = { ...wanted, cursor: last.cursor }
    if (last.more) return this.#read(id, { ...ask, waitMs: 0 }, signal)
    const leftMs = untilMs - performance.now()
    if (hasEnded(last.status) || leftMs <= 0) return undefined
    const { obstacle, waiting } = last.status
    if (obstacle === 'damaged') throw new BurlaError(`job ${id} is waiting ${waiting}`)
    if (obstacle === 'held') notifyOnce(`job ${id} is waiting ${waiting}`)
    if (leftMs >= POLL_MS) return this.#read(id, { ...ask, waitMs: POLL_MS }, signal)
    // A takeover must not hold a caller up beyond its time.
    const late = AbortSignal.timeout(Math.ceil(leftMs) + LATE_MS)
    try {
      return await this.#read(id, { ...ask, waitMs: leftMs }, signal ? AbortSignal.any([signal, late]) : late)
    } catch (error) {
      if (!late.aborted || signal?.aborted) throw error
      debug('job %s: no answer came before the time was up: %s', id, error)
      return undefined
    }
  }
}

function checkedId(id: string): string {
  if (is(storedJobId, id)) return id
  throw new JobNotFoundError(
    `no job has the id ${JSON.stringify(String(id).slice(0, 80))}. An id is 28 characters of 0-9 and a-f, as \`burla-node jobs list\` shows them. The shorter ids of \`burla-node status\` are of maps, pools and queues.`
  )
}
