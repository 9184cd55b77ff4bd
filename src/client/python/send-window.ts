/** A call that takes longer than this, with its wait, gains nothing from being sent early. */
const QUICK_MS = 100
const MAX_AHEAD = 16_384

/**
 * How many calls an executor may have under way. Those that it holds back can still be cancelled, so it sends one for each
 * slot, and more only while calls are so quick that the way to a worker and back would count.
 */
export class SendWindow {
  /** How many calls the mesh can run at once. Zero until that is known. */
  slots = 0
  /** The executor holds calls back. */
  hasBacklog = false
  /** Invariant: 0 <= ahead <= MAX_AHEAD. */
  #ahead = 0
  #underWay = 0

  get size(): number {
    return this.slots + this.#ahead
  }

  onSent(count: number, hasBacklog: boolean): void {
    this.#underWay += count
    this.hasBacklog = hasBacklog
  }

  onSettled(tookMs: number): void {
    this.#underWay--
    if (tookMs > QUICK_MS) this.#ahead = Math.max(0, this.#ahead - 1)
    else if (this.hasBacklog) this.#ahead = Math.min(MAX_AHEAD, this.#ahead + 1)
    if (this.#underWay === 0 && !this.hasBacklog) this.#ahead = 0
  }

  /** The workers of two codes have no limit in common but this one. */
  onNewCode(): void {
    this.#ahead = 0
  }
}
