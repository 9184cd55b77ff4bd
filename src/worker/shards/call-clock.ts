const CALLS_PER_READING = 16
/** That many calls have taken less than this together. */
const TINY_CALLS_MS = 0.05

/** The time between two calls. Reading it costs more than a tiny call, so after such calls it stands still for a few. */
export class CallClock {
  #readAtMs = performance.now()
  #skipsLeft = 0

  /** `maySkip` says that something else would notice if the next calls were slow. */
  constructor(private readonly maySkip: () => boolean) {}

  nowMs(): number {
    if (this.#skipsLeft > 0) {
      this.#skipsLeft--
      return this.#readAtMs
    }
    const nowMs = performance.now()
    if (nowMs - this.#readAtMs < TINY_CALLS_MS && this.maySkip()) this.#skipsLeft = CALLS_PER_READING - 1
    this.#readAtMs = nowMs
    return nowMs
  }
}
