import { debugFor } from '../../base/debug.js'
import { freeBuffer } from '../../base/free-buffer.js'
import { messageOf } from '../../protocol/errors.js'
import { MAX_SHARD_BYTES, SHARD_BUDGET_MS, SHARD_TARGET_MS, shardTimeScale } from '../../protocol/limits.js'
import type { Part, Shard } from '../../protocol/messages/lease.js'
import { CellList } from '../../protocol/values/cell-list.js'
import { toCell } from '../../protocol/values/cells.js'
import { Call } from '../call.js'
import { asError, asSerializationError, encodeError, unreadableInput } from '../errors.js'
import type { LoadedJob } from '../loaded-job.js'
import type { Pipe } from '../pipe.js'
import { type Backlog, timedBacklog } from './backlog.js'
import { columnsOf, faultOfBatch } from './batch.js'
import { CallClock } from './call-clock.js'
import { ShardFiles } from './shard-files.js'
import { ShardReporter } from './shard-reporter.js'
import { WatchedShard } from './watched-shard.js'

const debug = debugFor('worker')

/** A shard whose results turn out large is cut short, so that they cannot pile up at the node. */
const MAX_RESULT_BYTES = 4 * MAX_SHARD_BYTES

/** What it means if a call fails now: its input cannot be read, it threw, or its result cannot be sent. */
type Stage = 'unreadable' | 'threw' | 'unencodable'

const isThenable = (value: unknown): value is PromiseLike<unknown> =>
  typeof (value as PromiseLike<unknown> | undefined)?.then === 'function'

/** Calls the function on the inputs of one shard, in order, and reports on every one of them. */
export class ShardRun {
  /** The latest. */
  call: Call | undefined
  readonly shardReporter: ShardReporter
  readonly finished: Promise<void>
  readonly #backlog: Backlog
  /** Given unless shards run side by side. It is then the backlog too. */
  readonly #watched: WatchedShard | undefined
  readonly #files: ShardFiles
  readonly #budgetMs: number
  // Read once, since messages differ in shape, and V8 would compile the loop over the calls anew for each shape.
  readonly #place: Pick<Shard, 'shard' | 'start' | 'attempt'>
  readonly #isCareful: boolean
  readonly #isMeantToBeLong: boolean
  readonly #isTimed: boolean
  readonly #startedAtMs = performance.now()
  /** Limits on a call's time or memory need the exact time after each. */
  readonly #clock = new CallClock(() => !this.#isTimed && !this.job.memory && this.#watched?.isWatched === true)
  #lookedAtMs = this.#startedAtMs
  #returnedAtMs = this.#startedAtMs

  /** `onBegin` comes before the first call, which may never return. */
  constructor(
    private readonly shard: Shard & { take?: number },
    private readonly job: LoadedJob,
    private readonly pipe: Pipe,
    onBegin: (run: ShardRun) => void
  ) {
    const { start, count, take = count, parts = [{ count, index: start }] } = shard
    const cells = CellList.of(shard.payload, count)
    this.#budgetMs = shard.budgetMs ?? SHARD_BUDGET_MS * shardTimeScale(job.terms)
    this.#place = { shard: shard.shard, start, attempt: shard.attempt }
    this.#isCareful = shard.careful ?? false
    this.#isMeantToBeLong = shard.budgetMs !== undefined
    this.#isTimed = job.terms.timeoutMs !== undefined
    this.#files = new ShardFiles(job, start, cells.slice(0, take))
    const calls = job.terms.batch ? 1 : take
    const budgetMs = this.#budgetMs
    this.#watched = job.terms.concurrent
      ? undefined
      : new WatchedShard(pipe, shard, { count: calls, budgetMs }, job.terms)
    this.#backlog = this.#watched ?? timedBacklog(pipe, shard.shard, start, calls, budgetMs)
    // The thread cannot tell which results await their files.
    this.shardReporter = new ShardReporter(shard, pipe, job, job.volumes ? undefined : this.#watched)
    onBegin(this)
    this.finished = (job.terms.batch ? this.#callOnce(cells, parts) : this.#callEach(cells, parts)).then(async () => {
      this.#backlog.clear()
      if (this.shardReporter.awaitsFiles) await this.#keepFiles()
      this.shardReporter.flush()
      this.#watched?.end()
      freeBuffer(shard.payload)
    })
  }

  /** Nothing more is started or reported. */
  abort(reason: Error): void {
    this.shardReporter.isSilenced = true
    this.#backlog.clear()
    this.#watched?.end()
    if (!this.call?.isOver) this.call?.abort(reason)
  }

  async #callEach(cells: CellList, parts: Part[]): Promise<void> {
    const { shardReporter } = this
    const { shard, start, attempt } = this.#place
    const { results } = shardReporter
    const { inputRefs, resultRefs, calls, volumes } = this.job
    const { strays } = this.job.paths
    let isFresh = !volumes
    for (const { count, index, job, method, spread } of parts) {
      const fn = this.job.functionFor(method)
      const apply = spread ? (list: unknown): unknown => fn(...(list as unknown[])) : fn
      for (let at = 0; at < count; at++) {
        const call = (this.call = new Call(shard, shardReporter.index, index + at, attempt, job))
        let stage: Stage = 'unreadable'
        strays.runningCalls++
        try {
          const argument = cells.valueAt(call.index - start, inputRefs)
          stage = 'threw'
          if (!isFresh) await volumes!.refresh(shard)
          isFresh = true
          if (volumes?.project?.isLazy) await this.#fetchFiles(call, argument)
          volumes?.begin(call)
          let result = calls.within(call, apply, argument)
          if (isThenable(result)) {
            shardReporter.flushIn(SHARD_TARGET_MS)
            result = await (shardReporter.awaitsFiles ? this.#keepingFilesDuring(result) : result)
          }
          stage = 'unencodable'
          if (volumes) {
            const cell = await toCell(result, resultRefs)
            stage = 'threw'
            await this.#settle(call)
            results.addCell(cell)
          } else {
            const adding = results.add(result, resultRefs)
            if (adding) await adding
          }
          strays.runningCalls--
        } catch (thrown) {
          strays.runningCalls--
          const { error, startsAgain } = await this.#afterFailure(call, thrown)
          if (startsAgain) {
            call.isOver = true
            at--
            continue
          }
          await this.#failAt(stage, error, 1)
        }
        call.isOver = true
        if (shardReporter.awaitsFiles && (this.#reportsEachCall || results.bytes >= MAX_SHARD_BYTES))
          await this.#keepFiles()
        if (shardReporter.isSilenced || !this.#goOn()) return
      }
      // The next part is another caller's, and may take long.
      shardReporter.flush()
    }
  }

  async #callOnce(cells: CellList, parts: Part[]): Promise<void> {
    const { shard, job } = this
    const call = (this.call = new Call(shard.shard, shard.start, parts[0]!.index, shard.attempt, parts[0]!.job))
    let stage: Stage = 'unreadable'
    try {
      const spreads = parts.flatMap(({ count, spread }) => new Array<boolean>(count).fill(spread ?? false))
      const inputs = Array.from({ length: cells.count }, (_, at) => cells.valueAt(at, job.inputRefs))
      const rows = inputs.map((input, at) => (spreads[at] ? input : [input]))
      stage = 'threw'
      const fn = job.functionFor(parts[0]!.method)
      await job.volumes?.refresh(shard.shard)
      if (job.volumes?.project?.isLazy) await job.volumes.project.need([rows])
      job.volumes?.begin(call)
      const returned = await job.calls.within(call, () => fn(...columnsOf(rows as unknown[][])), undefined)
      const fault = faultOfBatch(returned, cells.count)
      if (job.volumes) await (fault ? this.#discard(call, fault) : this.#settle(call))
      if (this.shardReporter.awaitsFiles && !this.shardReporter.isSilenced) await job.volumes!.keep(shard.shard)
      this.shardReporter.awaitsFiles = false
      if (fault) await this.#fail('unencodable', fault, cells.count)
      else await this.#reportBatch(Array.from(returned as unknown[]))
    } catch (thrown) {
      this.shardReporter.awaitsFiles = false
      const { error, startsAgain } = await this.#afterFailure(call, thrown)
      if (startsAgain) return this.#callOnce(cells, parts)
      const left = shard.start + shard.count - this.shardReporter.index
      await this.#failAt(stage, error, left)
    }
    call.isOver = true
  }

  /** A promise among the results that rejects fails its own input alone. */
  async #reportBatch(results: unknown[]): Promise<void> {
    const outcomes = results.some(isThenable)
      ? await Promise.allSettled(results)
      : results.map(value => ({ status: 'fulfilled' as const, value }))
    for (const outcome of outcomes) {
      try {
        if (outcome.status === 'rejected') await this.#fail('threw', asError(outcome.reason), 1)
        else {
          const adding = this.shardReporter.results.add(outcome.value, this.job.resultRefs)
          if (adding) await adding
        }
      } catch (error) {
        await this.#failAt('unencodable', error, 1)
      }
      if (this.shardReporter.results.bytes >= MAX_SHARD_BYTES) this.shardReporter.flush()
    }
  }

  async #settle(call: Call): Promise<void> {
    if (await this.job.volumes!.settle(call, !this.shardReporter.isSilenced)) this.shardReporter.awaitsFiles = true
  }

  async #fetchFiles({ index }: Call, input: unknown): Promise<void> {
    const startedAtMs = performance.now()
    await this.#files.fetchFor(index, input)
    // As with keeping files, the wait must not make shards smaller.
    this.shardReporter.flushedAtMs += performance.now() - startedAtMs
  }

  async #afterFailure(call: Call, thrown: unknown): Promise<{ error: unknown; startsAgain?: boolean }> {
    const error = this.job.volumes ? await this.#discard(call, thrown) : thrown
    if (this.shardReporter.isSilenced) return { error }
    try {
      return { error, startsAgain: await this.#files.mends(call.index, error) }
    } catch (lacking) {
      return { error: lacking }
    }
  }

  /** A later call must not find what this one has left, so a worker that cannot be rid of it goes. */
  #discard(call: Call, thrown: unknown): Promise<unknown> {
    return this.job.volumes!.discard(call, thrown).catch((error: unknown) => {
      console.error(`burla-node: the files of a failed call cannot be taken back: ${messageOf(error)}`)
      process.exit(1)
    })
  }

  /** The results before a long call do not wait for its end. */
  async #keepingFilesDuring(result: PromiseLike<unknown>): Promise<unknown> {
    let keeping: Promise<void> | undefined
    const timer = setTimeout(() => void (keeping = this.#keepFiles()), this.#budgetMs)
    return Promise.resolve(result).finally(() => (clearTimeout(timer), keeping))
  }

  /** If their files cannot be kept, the results so far become failures. */
  async #keepFiles(): Promise<void> {
    const { shardReporter } = this
    if (shardReporter.isSilenced) return
    const startedAtMs = performance.now()
    const failure = await this.job.volumes!.keep(this.shard.shard).then(() => undefined, asError)
    // It takes about as long for one call as for many, so it must not make shards smaller.
    shardReporter.flushedAtMs += performance.now() - startedAtMs
    shardReporter.awaitsFiles = false
    if (failure) await this.#fail('threw', failure, shardReporter.retract())
    else shardReporter.flush()
  }

  /** Takes the next input, unless it has been handed back or should be. */
  #goOn(): boolean {
    const { shardReporter } = this
    const nowMs = this.#clock.nowMs()
    if (this.job.memory && nowMs - this.#lookedAtMs >= 1) {
      this.#lookedAtMs = nowMs
      this.job.memory.collectIfHigh()
    }
    const isWithinBudget = nowMs - this.#startedAtMs < this.#budgetMs && shardReporter.sentBytes < MAX_RESULT_BYTES
    if (!isWithinBudget) this.#handBack()
    if (!isWithinBudget || !this.#backlog.takeNext()) return false
    shardReporter.publish(nowMs)
    // In a shard that is meant to be long, a message for every few quick calls would take a fiftieth of the time.
    const mayWait = this.#isMeantToBeLong && nowMs - this.#returnedAtMs < SHARD_TARGET_MS
    const isLate = !mayWait && nowMs - shardReporter.flushedAtMs >= 2 * SHARD_TARGET_MS
    this.#returnedAtMs = nowMs
    if (this.#reportsEachCall) {
      shardReporter.flush()
      this.#watched?.gatherIfQuick()
    } else if (isLate || shardReporter.results.bytes >= MAX_SHARD_BYTES) {
      shardReporter.flush()
    }
    return true
  }

  /** The daemon then knows which call is running, so that it can time it, or blame it for a crash. */
  get #reportsEachCall(): boolean {
    return this.#isCareful || (this.#isTimed && !this.#watched?.isGathering)
  }

  #handBack(): void {
    const { shard, shardReporter } = this
    if (this.#backlog.clear() > 0)
      this.pipe.send({ type: 'return', shard: shard.shard, from: shardReporter.index, reason: 'overrun' })
  }

  #failAt(stage: Stage, thrown: unknown, count: number): Promise<void> {
    if (stage === 'threw') return this.#fail(stage, asError(thrown), count)
    return this.#fail(
      'unencodable',
      stage === 'unreadable' ? unreadableInput(thrown) : asSerializationError(thrown),
      count
    )
  }

  async #fail(cause: 'threw' | 'unencodable', error: Error, count: number): Promise<void> {
    if (this.shardReporter.awaitsFiles) await this.#keepFiles()
    if (this.shardReporter.isSilenced)
      return debug('a call of the cancelled shard %d has failed: %s', this.shard.shard, error)
    const payload = await encodeError(error, this.job.resultRefs)
    for (let left = count; left > 0; left--) this.shardReporter.fail(cause, payload)
  }
}
