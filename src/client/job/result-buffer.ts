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
  readonly #ready: ResultRange[] = []
  readonly #early = new Map<number, ResultRange>()
  #next = 0
  #readyCount = 0
  #takenCount = 0
  #count = 0
  #bytes = 0

  constructor(private readonly ordered: boolean) {}

  add(run: ResultRange): void {
    this.#count += run.values.length
    this.#bytes += run.bytes
    if (!this.ordered) return this.#release(run)
    this.#early.set(run.start, run)
    for (let due = this.#early.get(this.#next); due; due = this.#early.get(this.#next)) {
      this.#early.delete(due.start)
      this.#next += due.values.length
      this.#release(due)
    }
  }

  take(): ResultRange | undefined {
    const run = this.#ready.shift()
    this.#readyCount -= run?.values.length ?? 0
    this.#takenCount += run?.values.length ?? 0
    this.#count -= run?.values.length ?? 0
    this.#bytes -= run?.bytes ?? 0
    return run
  }

  /** `batch` is how many inputs the mesh wants next; a caller that is further behind than that is the bottleneck. */
  isFull(batch: number): boolean {
    return (
      this.#readyCount > Math.min(batch, FIRST_LEAD + this.#takenCount) ||
      this.#count > MAX_HELD_RESULTS ||
      this.#bytes > MAX_HELD_BYTES
    )
  }

  #release(run: ResultRange): void {
    this.#ready.push(run)
    this.#readyCount += run.values.length
  }
}
