/** Gathers what is added in one tick into one message, in order. One read from the network often brings many items. */
export class Outbox<Item> {
  /** Not sent yet. A flush is scheduled while there are any. */
  readonly #items: Item[] = []

  /** `send` never gets an empty list. With `setImmediate` for `later`, one message has what all sockets gave in a turn. */
  constructor(
    private readonly send: (items: Item[]) => void,
    private readonly later: (flush: () => void) => unknown = flush => process.nextTick(flush)
  ) {}

  add(item: Item): void {
    if (this.#items.length === 0) this.later(this.#flush)
    this.#items.push(item)
  }

  /** Sends what has been gathered, and then `item` in a message of its own. */
  sendAlone(item: Item): void {
    this.#flush()
    this.send([item])
  }

  readonly #flush = (): void => {
    if (this.#items.length > 0) this.send(this.#items.splice(0))
  }
}
