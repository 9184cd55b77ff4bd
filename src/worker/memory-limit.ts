import { setFlagsFromString } from 'node:v8'
import { runInNewContext } from 'node:vm'
import { ownPeakMb } from '../machine/platform/process-table.js'
import { MIB } from '../protocol/limits.js'
import type { Pipe } from './pipe.js'

/** Getting it makes a context, which is slow. */
let collector: (() => void) | undefined

export const isOverLimit = (limitMb: number): boolean =>
  process.resourceUsage().maxRSS / 1024 > limitMb && ownPeakMb() > limitMb

/** The daemon looks ten times a second, and would miss a call that goes over `funcRam` and returns in between. */
export class MemoryLimit {
  readonly #collect: () => void
  /** After a collection, what is left is in use, and collecting again is no good until there is more. */
  #collectAboveMb: number

  constructor(
    private readonly limitMb: number,
    private readonly pipe: Pipe
  ) {
    setFlagsFromString('--expose-gc')
    collector ??= runInNewContext('gc') as () => void
    this.#collect = collector
    this.#collectAboveMb = this.#nextThresholdMb()
  }

  /** Does not return if the worker has been over its limit. */
  check(): void {
    if (!isOverLimit(this.limitMb)) return
    this.pipe.send({ type: 'over-memory' })
    process.kill(process.pid, 'SIGKILL')
  }

  /** One call's garbage must not count against the next. */
  collectIfHigh(): void {
    if (process.memoryUsage.rss() / MIB < this.#collectAboveMb) return
    // The second collection waits for the first to finish freeing buffers.
    this.#collect()
    this.#collect()
    this.#collectAboveMb = this.#nextThresholdMb()
  }

  #nextThresholdMb(): number {
    return process.memoryUsage.rss() / MIB + this.limitMb / 10
  }
}
