import { MIB } from '../../protocol/limits.js'

/** Results that wait behind a slow input. Past either limit, no more inputs are read until it finishes. */
const MAX_HELD_RESULTS = 250_000
const MAX_HELD_BYTES = 64 * MIB
/** How far the job may run ahead of a caller that has taken nothing yet, and may only want a few. */
const FIRST_LEAD = 256

/** Results of consecutive inputs. */
export interface ResultRange {
  start: number
  values: unknown[]
  bytes: number
  /** In place of values: the error with which the reading ends here. */
  fatal?: { error: unknown }
}

/** Holds results from when they arrive until the caller takes them. */
export class ResultBuffer {
  /** What the caller may take, oldest first. */
  readonly #ready: ResultRange[] = []
  /** Ranges that wait for an earlier input, by their start. It is empty unless results are ordered. */
  readonly #early = new Map<number, ResultRange>()
  /** Where results are ordered, the first input whose result has not come. */
  #next = 0
  /** How many results are in `#ready`. Invariant: readyCount <= count. */
  #readyCount = 0
  #takenCount = 0
  /** How many results are held, ready or early. `#bytes` is their size. */
  #count = 0
  #bytes = 0

  constructor(private readonly ordered: boolean) {}

  add(range: ResultRange): void {
    this.#count += range.values.length
    this.#bytes += range.bytes
    if (!this.ordered) return this.#release(range)
    this.#early.set(range.start, range)
    for (let due = this.#early.get(this.#next); due; due = this.#early.get(this.#next)) {
      this.#early.delete(due.start)
      this.#next += due.values.length
      this.#release(due)
    }
  }

  take(): ResultRange | undefined {
    const range = this.#ready.shift()
    if (!range) return undefined
    this.#readyCount -= range.values.length
    this.#takenCount += range.values.length
    this.#count -= range.values.length
    this.#bytes -= range.bytes
    return range
  }

  /** `batch` is how many inputs the mesh wants next; a caller that is further behind than that is the bottleneck. */
  isFull(batch: number): boolean {
    return (
      this.#readyCount > Math.min(batch, FIRST_LEAD + this.#takenCount) ||
      this.#count > MAX_HELD_RESULTS ||
      this.#bytes > MAX_HELD_BYTES
    )
  }

  #release(range: ResultRange): void {
    this.#ready.push(range)
    this.#readyCount += range.values.length
  }
}
