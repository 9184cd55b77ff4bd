import type { Shard } from '../../protocol/messages/lease.js'
import { CellWriter } from '../../protocol/values/cell-writer.js'
import type { LoadedJob } from '../loaded-job.js'
import type { Pipe } from '../pipe.js'
import type { WatchedShard } from './watched-shard.js'

/** Tells the daemon what became of a shard's inputs, in their order. */
export class ShardReporter {
  /** Those since the last flush. The overrun thread may have sent the first of them. */
  readonly results: CellWriter
  sentBytes = 0
  flushedAtMs = performance.now()
  /** The shard has been cancelled. */
  isSilenced = false
  /** The results so far may not go until their calls' files are on two nodes. */
  awaitsFiles = false
  /** The input of the first of `results`. */
  #start: number
  #timer: NodeJS.Timeout | undefined

  /** With `watched`, the results are written where the overrun thread can send them. */
  constructor(
    private readonly shard: Shard,
    private readonly pipe: Pipe,
    private readonly job: Pick<LoadedJob, 'terms' | 'memory' | 'paths'>,
    private readonly watched: WatchedShard | undefined
  ) {
    this.#start = shard.start
    this.results = new CellWriter({ home: watched && pipe.memory.results })
  }

  /** The first input with no outcome yet. */
  get index(): number {
    return this.#start + this.results.count
  }

  /** Between two calls. */
  publish(nowMs: number): void {
    if (!this.watched) return
    if (!this.results.isAtHome) this.flush()
    this.watched.publish(this.results.bytes, nowMs)
  }

  /** `unencodable` also stands for any other failure that would only repeat. */
  fail(cause: 'threw' | 'unencodable', error: Uint8Array): void {
    this.flush()
    this.job.paths.strays.send(this.shard.shard)
    if (this.isSilenced) return
    this.pipe.send({ type: 'failure', shard: this.shard.shard, index: this.index, cause, payload: error })
    this.#start++
    this.flushedAtMs = performance.now()
    this.watched?.restart(this.#start, this.flushedAtMs)
  }

  /** Takes back the results that await their files. Returns how many. */
  retract(): number {
    const { count } = this.results
    this.results.clear()
    return count
  }

  flushIn(ms: number): void {
    if (this.results.count > 0) this.#timer ??= setTimeout(() => this.flush(), ms)
  }

  flush(): void {
    clearTimeout(this.#timer)
    this.#timer = undefined
    const { results, index } = this
    if (results.count === 0 || this.isSilenced || this.awaitsFiles) return
    this.job.memory?.check()
    this.job.paths.strays.send(this.shard.shard)
    const nowMs = performance.now()
    if (this.watched) this.watched.sendResults(results, index, nowMs)
    else this.#send(nowMs)
    this.#start = index
    this.sentBytes += results.bytes
    this.flushedAtMs = nowMs
    results.clear()
  }

  #send(nowMs: number): void {
    this.pipe[this.job.terms.concurrent ? 'sendSoon' : 'send']({
      type: 'results',
      shard: this.shard.shard,
      start: this.#start,
      count: this.results.count,
      elapsedMs: nowMs - this.flushedAtMs,
      payload: this.results.payload()
    })
  }
}
