/** Gathers what is added in one tick into one message, in order. One read from the network often brings many items. */
export class Outbox<Item> {
  /** Not sent yet. A flush is scheduled while there are any. */
  readonly #items: Item[] = []

  /** `send` never gets an empty list. */
  constructor(private readonly send: (items: Item[]) => void) {}

  add(item: Item): void {
    if (this.#items.length === 0) process.nextTick(this.#flush)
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
