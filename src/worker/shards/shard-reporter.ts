import type { Shard } from '../../protocol/messages/lease.js'
import { type Cell, cellBytes, packCells } from '../../protocol/values/cells.js'
import type { LoadedJob } from '../loaded-job.js'
import type { Pipe } from '../pipe.js'

/** Tells the daemon what became of a shard's inputs, in their order. */
export class ShardReporter {
  /** The first input with no outcome yet. */
  index: number
  pendingBytes = 0
  sentBytes = 0
  flushedAtMs = performance.now()
  /** The shard has been cancelled. */
  isSilenced = false
  /** The results so far may not go until their calls' files are on two nodes. */
  awaitsFiles = false
  #results: Cell[] = []
  #timer: NodeJS.Timeout | undefined

  constructor(
    private readonly shard: Shard,
    private readonly pipe: Pipe,
    private readonly job: Pick<LoadedJob, 'terms' | 'memory' | 'paths'>
  ) {
    this.index = shard.start
  }

  add(cell: Cell): void {
    this.#results.push(cell)
    this.pendingBytes += cellBytes(cell)
    this.index++
  }

  /** `unencodable` also stands for any other failure that would only repeat. */
  fail(cause: 'threw' | 'unencodable', error: Uint8Array): void {
    this.flush()
    this.job.paths.strays.send(this.shard.shard)
    if (!this.isSilenced)
      this.pipe.send({ type: 'failure', shard: this.shard.shard, index: this.index, cause, payload: error })
    this.index++
    this.flushedAtMs = performance.now()
  }

  /** Takes back the results that have not been sent. Returns how many. */
  retract(): number {
    const count = this.#results.splice(0).length
    this.index -= count
    this.pendingBytes = 0
    return count
  }

  flushIn(ms: number): void {
    if (this.#results.length > 0) this.#timer ??= setTimeout(() => this.flush(), ms)
  }

  flush(): void {
    clearTimeout(this.#timer)
    this.#timer = undefined
    const count = this.#results.length
    if (count === 0 || this.isSilenced || this.awaitsFiles) return
    this.job.memory?.check()
    this.job.paths.strays.send(this.shard.shard)
    const nowMs = performance.now()
    this.pipe[this.job.terms.concurrent ? 'sendSoon' : 'send']({
      type: 'results',
      shard: this.shard.shard,
      start: this.index - count,
      count,
      elapsedMs: nowMs - this.flushedAtMs,
      payload: packCells(this.#results)
    })
    this.#results = []
    this.sentBytes += this.pendingBytes
    this.pendingBytes = 0
    this.flushedAtMs = nowMs
  }
}
