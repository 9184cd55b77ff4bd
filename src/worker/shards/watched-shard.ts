import { join } from 'node:path'
import { Worker } from 'node:worker_threads'
import { debugFor } from '../../base/debug.js'
import type { Log, Shard } from '../../protocol/messages/lease.js'
import type { Load } from '../../protocol/messages/worker.js'
import { LIST_HEAD_BYTES } from '../../protocol/values/cell-list.js'
import type { CellWriter } from '../../protocol/values/cell-writer.js'
import type { Pipe } from '../pipe.js'
import { Double, Word } from '../shared-memory.js'
import type { Backlog } from './backlog.js'
import { clockMs, SharedShard } from './shared-shard.js'

const debug = debugFor('worker')

/** After a longer call, a report costs little beside the next one. */
const QUICK_CALL_MS = 5
/** A call that starts a program takes longer than this, so its lines keep their place among the program's. */
const QUICK_PRINTING_CALL_MS = 0.5
/** The thread cannot look often enough for a shorter limit. */
const LEAST_GATHERED_TIMEOUT_MS = 4

let overrunThread: Worker | undefined

function startOverrunThread({ memory }: Pipe): Worker {
  const thread = new Worker(join(import.meta.dirname, 'overrun-thread.js'), {
    workerData: memory.buffer,
    execArgv: [],
    env: {}
  })
  // Without it, shards are still handed back between calls, and nothing is gathered.
  thread.on('error', debug.swallow('the overrun thread has failed'))
  thread.on('exit', () => Atomics.store(memory.words, Word.isWatched, 0))
  thread.unref()
  return thread
}

/** Has the thread end this worker at that limit, even in a call that never returns. */
export function watchMemory(pipe: Pipe, limitMb: number): void {
  pipe.locked(() => (pipe.memory.doubles[Double.ramLimitMb] = limitMb))
  overrunThread ??= startOverrunThread(pipe)
}

/** The main thread's side of a shard that the overrun thread watches. A worker has one such at a time. */
export class WatchedShard extends SharedShard implements Backlog {
  static current: WatchedShard | undefined
  readonly #mayGather: boolean
  /** How long the last call took. */
  #callMs = Infinity

  constructor(
    pipe: Pipe,
    { shard, start, careful }: Shard,
    { count, budgetMs }: { count: number; budgetMs: number },
    { timeoutMs, ramLimitMb = 0, volumes }: Load
  ) {
    super(pipe)
    const { words, doubles } = this
    this.#mayGather = !careful && !volumes && (timeoutMs ?? Infinity) >= LEAST_GATHERED_TIMEOUT_MS
    WatchedShard.current = this
    if (count > 1) overrunThread ??= startOverrunThread(pipe)
    pipe.locked(() => {
      const nowMs = performance.now()
      doubles[Double.clockLeadMs] = clockMs() - nowMs
      doubles[Double.shard] = shard
      doubles[Double.end] = start + count
      doubles[Double.dueAtMs] = nowMs + budgetMs
      doubles[Double.timeoutMs] = timeoutMs ?? 0
      doubles[Double.ramLimitMb] = ramLimitMb
      doubles[Double.calledAtMs] = nowMs
      this.#restartLocked(start, nowMs)
      Atomics.store(words, Word.notStarted, count - 1)
      Atomics.add(words, Word.serial, 1)
    })
    if (count > 1) Atomics.notify(words, Word.serial)
  }

  /** The thread has started. */
  get isWatched(): boolean {
    return Atomics.load(this.words, Word.isWatched) === 1
  }

  takeNext(): boolean {
    return Atomics.sub(this.words, Word.notStarted, 1) > 0
  }

  clear(): number {
    // A cancelled shard may end long after the next has begun.
    return WatchedShard.current === this ? Atomics.exchange(this.words, Word.notStarted, 0) : 0
  }

  /**
   * Between two calls. The thread may now send the results up to `resultBytes`. Those never include the shard's last,
   * since notices about its calls must come before that.
   */
  publish(resultBytes: number, nowMs: number): void {
    this.#callMs = nowMs - this.doubles[Double.calledAtMs]!
    this.doubles[Double.calledAtMs] = nowMs
    Atomics.store(this.words, Word.resultBytes, resultBytes)
  }

  /** For a job with a time limit, when all calls so far are reported: the next ones need no report each, if they are quick. */
  gatherIfQuick(): void {
    if (this.#callMs < QUICK_CALL_MS) this.#gather()
  }

  /** `results` are those since the last restart, up to the input `endIndex`. */
  sendResults(results: CellWriter, endIndex: number, nowMs: number): void {
    this.pipe.locked(() => {
      this.sendResultsLocked(results.payload(), nowMs, endIndex)
      this.#restartLocked(endIndex, nowMs)
    })
  }

  /** The inputs before that one have their outcomes, and no result is left. */
  restart(index: number, nowMs: number): void {
    this.pipe.locked(() => this.#restartLocked(index, nowMs))
  }

  /**
   * Returns false if the text has to be sent at once. What is held is lost in a crash, so it is held only while a
   * crash would have this call run again, carefully.
   */
  holdOutput(stream: Log['stream'], index: number, text: string | Buffer): boolean {
    const isAmongQuickCalls = this.#callMs < QUICK_PRINTING_CALL_MS && this.#hasBacklog
    if (!isAmongQuickCalls || !(this.isGathering || this.#gather())) return false
    if (!this.pipe.hold(stream, index, text)) return false
    if (!this.isGathering) this.pipe.flush()
    return true
  }

  /** The thread sends nothing more of this shard. */
  end(): void {
    if (WatchedShard.current !== this) return
    this.clear()
    WatchedShard.current = undefined
    this.pipe.locked(() => {
      Atomics.store(this.words, Word.isGathering, 0)
      Atomics.store(this.words, Word.resultBytes, 0)
      this.pipe.flushLocked()
    })
  }

  get #hasBacklog(): boolean {
    return Atomics.load(this.words, Word.notStarted) > 0
  }

  #gather(): boolean {
    const { words, pipe } = this
    if (!this.#mayGather || !this.#hasBacklog || !this.isWatched) return false
    pipe.locked(() => {
      if (this.isTimed) pipe.sendLocked({ type: 'gathering', shard: this.id })
      Atomics.store(words, Word.isGathering, 1)
      Atomics.add(words, Word.serial, 1)
    })
    Atomics.notify(words, Word.serial)
    return true
  }

  #restartLocked(index: number, nowMs: number): void {
    Atomics.store(this.words, Word.resultBytes, 0)
    this.words[Word.sentResultBytes] = LIST_HEAD_BYTES
    this.doubles[Double.firstUnsent] = index
    this.doubles[Double.unsentSinceMs] = nowMs
  }
}
