import { SHARD_TARGET_MS } from '../../protocol/limits.js'
import { countCells, LIST_HEAD_BYTES, writeListHead } from '../../protocol/values/cell-list.js'
import type { Pipe } from '../pipe.js'
import { Double, Word } from '../shared-memory.js'

/** A call that is seen to take this part of its time limit is named to the daemon, which then times it. */
const LOOKS_PER_TIMEOUT = 4

/** The same in both threads. */
export const clockMs = (): number => Number(process.hrtime.bigint()) / 1e6

/**
 * The running shard, as both threads of a worker see it. The main thread publishes each result here, which costs no
 * system call. If a call then blocks, the overrun thread sends what came before it.
 */
export class SharedShard {
  protected readonly words: Int32Array
  protected readonly doubles: Float64Array

  constructor(protected readonly pipe: Pipe) {
    this.words = pipe.memory.words
    this.doubles = pipe.memory.doubles
  }

  get isGathering(): boolean {
    return Atomics.load(this.words, Word.isGathering) === 1
  }

  protected get id(): number {
    return this.doubles[Double.shard]!
  }

  protected get isTimed(): boolean {
    return this.doubles[Double.timeoutMs]! > 0
  }

  /** How long the thread leaves gathered results and output where they are. */
  protected get lookEveryMs(): number {
    return this.isTimed
      ? Math.min(SHARD_TARGET_MS, this.doubles[Double.timeoutMs]! / LOOKS_PER_TIMEOUT)
      : SHARD_TARGET_MS
  }

  /** With the lock. `results` is a payload, of which this sends the cells that have not gone yet. */
  protected sendResultsLocked(results: Buffer, untilMs: number, endIndex?: number): void {
    const { words, doubles } = this
    const from = words[Word.sentResultBytes]!
    if (results.length <= from) return
    const start = doubles[Double.firstUnsent]!
    const count = endIndex === undefined ? countCells(results.subarray(from)) : endIndex - start
    const elapsedMs = Math.max(0, untilMs - doubles[Double.unsentSinceMs]!)
    // The head takes the place of bytes that have been sent.
    writeListHead(results, from - LIST_HEAD_BYTES, count)
    const payload = results.subarray(from - LIST_HEAD_BYTES)
    this.pipe.sendLocked({ type: 'results', shard: this.id, start, count, elapsedMs, payload })
    words[Word.sentResultBytes] = results.length
    doubles[Double.firstUnsent] = start + count
    doubles[Double.unsentSinceMs] = untilMs
  }
}
