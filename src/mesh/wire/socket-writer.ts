import type { Writable } from 'node:stream'
import { KIB } from '../../protocol/limits.js'

/** A part up to this size is cheaper to copy than to write by itself. */
const SMALL_BYTES = 64 * KIB
/** Streams hold back what is beyond this, so that little stands before an urgent message. */
const FULL_BYTES = 512 * KIB

/**
 * Writes all that one turn of the event loop has sent in one call of the system. It has one write under way at a time,
 * since Node would join those that wait into a copy.
 */
export class SocketWriter {
  #parts: Uint8Array[] = []
  /** Invariant: the sum of the lengths of `#parts`. */
  #bytes = 0
  /** A write is under way or is due. Invariant: true whenever `#parts` has any. */
  #isBusy = false
  #isEnding = false

  constructor(
    private readonly socket: Writable,
    private readonly onRoom: () => void
  ) {}

  get isFull(): boolean {
    return this.#bytes >= FULL_BYTES
  }

  /** The part must not change afterwards. */
  add(part: Uint8Array): void {
    if (this.#isEnding) return
    this.#parts.push(part)
    this.#bytes += part.length
    if (this.#isBusy) return
    this.#isBusy = true
    setImmediate(this.#writeNext)
  }

  /** Ends the socket after all that waits. */
  end(): void {
    this.#isEnding = true
    if (!this.#isBusy) this.socket.end()
  }

  readonly #writeNext = (): void => {
    if (this.socket.destroyed) this.#parts = []
    if (this.#parts.length === 0) {
      this.#bytes = 0
      this.#isBusy = false
      if (this.#isEnding) this.socket.end()
      return
    }
    const wasFull = this.isFull
    const bytes = this.#take()
    this.#bytes -= bytes.length
    this.socket.write(bytes, this.#writeNext)
    if (wasFull && !this.isFull) this.onRoom()
  }

  /** A large part as it is, or else the small ones before it, joined. */
  #take(): Uint8Array {
    const largeAt = this.#parts.findIndex(part => part.length > SMALL_BYTES)
    const taken = this.#parts.splice(0, largeAt < 0 ? Infinity : Math.max(1, largeAt))
    const [first] = taken
    return first && taken.length === 1 ? first : Buffer.concat(taken)
  }
}
