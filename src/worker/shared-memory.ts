// The memory that a worker's two threads share. Invariant: but for the words that are changed by `Atomics`, only the
// holder of the lock writes what the other thread may read, and the main thread appends only past what it has published.
import { KIB, MAX_SHARD_BYTES } from '../protocol/limits.js'

export const Word = {
  lock: 0,
  /** Changes whenever the thread has to think again about when to wake. */
  serial: 1,
  /** 1 once the thread has started. */
  isWatched: 2,
  /** The shard's inputs after the running one. */
  notStarted: 3,
  /** 1 while calls may end, and print, with no message. */
  isGathering: 4,
  /** The ends of what is published in `results` and `printed`, and of the part of it that the thread has sent. */
  resultBytes: 5,
  sentResultBytes: 6,
  printedBytes: 7,
  sentPrintedBytes: 8
} as const

/** Times are by the main thread's `performance.now`. */
export const Double = {
  /** What `process.hrtime` is ahead of those. */
  clockLeadMs: 0,
  shard: 1,
  end: 2,
  dueAtMs: 3,
  /** 0 for none. */
  timeoutMs: 4,
  ramLimitMb: 5,
  /** The first input whose outcome has not been sent, and when its call began. */
  firstUnsent: 6,
  unsentSinceMs: 7,
  /** When the running call began. */
  calledAtMs: 8
} as const

const CONTROL_BYTES = 128
const PRINTED_BYTES = 60 * KIB
/** Results go once they pass a shard's size, so the last may add as much again. Unused pages cost nothing. */
const RESULT_BYTES = 2 * MAX_SHARD_BYTES + 64 * KIB

export class SharedMemory {
  readonly words: Int32Array
  readonly doubles: Float64Array
  readonly printed: Buffer
  readonly results: Buffer

  constructor(readonly buffer = new SharedArrayBuffer(2 * CONTROL_BYTES + PRINTED_BYTES + RESULT_BYTES)) {
    this.words = new Int32Array(buffer, 0, CONTROL_BYTES / 4)
    this.doubles = new Float64Array(buffer, CONTROL_BYTES, CONTROL_BYTES / 8)
    this.printed = Buffer.from(buffer, 2 * CONTROL_BYTES, PRINTED_BYTES)
    this.results = Buffer.from(buffer, 2 * CONTROL_BYTES + PRINTED_BYTES)
  }
}
