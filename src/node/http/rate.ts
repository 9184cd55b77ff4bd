const MAX_ADDRESSES = 10_000

/** Each address may make `perSecond` requests on average, and as many at once. */
export class RateLimit {
  readonly #buckets = new Map<string, { left: number; atMs: number }>()

  constructor(private readonly perSecond: number) {}

  /** Returns how many seconds the address has to wait, or 0 if this request may go ahead. */
  take(address: string): number {
    const [nowMs, most] = [performance.now(), Math.max(1, this.perSecond)]
    const { left: before, atMs } = this.#buckets.get(address) ?? { left: most, atMs: nowMs }
    const left = Math.min(most, before + ((nowMs - atMs) / 1000) * this.perSecond)
    this.#buckets.delete(address)
    this.#buckets.set(address, { left: left >= 1 ? left - 1 : left, atMs: nowMs })
    if (this.#buckets.size > MAX_ADDRESSES) this.#buckets.delete(this.#buckets.keys().next().value!)
    return left >= 1 ? 0 : Math.ceil((1 - left) / this.perSecond)
  }
}
