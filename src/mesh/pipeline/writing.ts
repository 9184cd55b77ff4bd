// The stages that turn sent messages into a stream's writes. The stream pulls each write when it has room for one, so
// all else waits in the outbox, where an urgent message can still overtake it.
import { Uint8ArrayList } from 'uint8arraylist'
import { encodeFrames, type Message } from '../../protocol/frames.js'
import { KIB } from '../../protocol/limits.js'

/** Small enough that encrypting one never holds up the event loop or an urgent message. */
export const PIECE_BYTES = 250 * KIB
/** Up to this size, a write costs both ends more than its bytes do. */
export const SMALL_BYTES = 32 * KIB
const GATHER_MS = 250

/** Buffers to write in a row: one frame, or several whole frames. */
type Parts = Uint8Array[]

/** The source of the writing pipeline, for one reader. It frames each message at once, so the sender may reuse its fields. */
export class Outbox implements AsyncIterable<Parts> {
  /** Frames that go before all in `#ordinary`. None has a payload, so they may come between the pieces of one. */
  #urgent: Parts[] = []
  #ordinary: Parts[] = []
  #isOpen = true
  /** Resumes the reader if it waits for frames. */
  #wake: (() => void) | undefined
  /** Set while frames from `addSoon` wait for company. */
  #gathering: NodeJS.Timeout | undefined
  readonly #whenDrained: (() => void)[] = []

  /** Whether it takes more messages. Once it does not, it ignores them. */
  get isOpen(): boolean {
    return this.#isOpen
  }

  get waitingFrames(): number {
    return this.#urgent.length + this.#ordinary.length
  }

  add(message: Message, isUrgent = false): void {
    if (!this.#isOpen) return
    this.#frame(message, isUrgent ? this.#urgent : this.#ordinary)
    this.#wake?.()
  }

  /** A small message goes with the next that is added, or in a moment. */
  addSoon(message: Message): void {
    const isSmall = (message.payload?.length ?? 0) <= SMALL_BYTES
    if (!isSmall || !this.#isOpen) return this.add(message)
    this.#frame(message, this.#ordinary)
    this.#gathering ??= setTimeout(() => this.#wake?.(), GATHER_MS)
  }

  /** Resolves when the reader has taken every frame and asks for more, or when the frames are discarded. */
  drained(): Promise<void> {
    if (!this.#isOpen || this.#ordinary.length === 0) return Promise.resolve()
    return new Promise(resolve => this.#whenDrained.push(resolve))
  }

  /** The reader gets what waits, and then the end. */
  close(): void {
    this.#isOpen = false
    this.#wake?.()
  }

  /** `last` takes the place of all that waits and is not urgent, even in the middle of a payload. */
  closeWith(last: Message): void {
    if (!this.#isOpen) return
    this.#ordinary = []
    this.add(last, true)
    this.close()
  }

  /** The reader gets nothing more but the end. */
  discard(): void {
    this.#urgent = []
    this.#ordinary = []
    this.#stopGathering()
    this.close()
    this.#reportDrained()
  }

  async *[Symbol.asyncIterator](): AsyncGenerator<Parts> {
    for (;;) {
      this.#stopGathering()
      if (this.waitingFrames > 0) {
        yield this.#takeBatch()
        continue
      }
      this.#reportDrained()
      if (!this.#isOpen) return
      await new Promise<void>(resolve => {
        this.#wake = resolve
      })
    }
  }

  #frame(message: Message, queue: Parts[]): void {
    for (const frame of encodeFrames(message, PIECE_BYTES)) queue.push(frame)
  }

  /** Every urgent frame, and then ordinary ones until the batch is no longer small. */
  #takeBatch(): Parts {
    const parts = this.#urgent.splice(0).flat()
    let taken = 0
    let bytes = 0
    for (const frame of this.#ordinary) {
      if (bytes >= SMALL_BYTES) break
      taken++
      for (const part of frame) {
        parts.push(part)
        bytes += part.length
      }
    }
    this.#ordinary.splice(0, taken)
    return parts
  }

  #stopGathering(): void {
    clearTimeout(this.#gathering)
    this.#gathering = undefined
  }

  #reportDrained(): void {
    for (const resolve of this.#whenDrained.splice(0)) resolve()
  }
}

/** A large part, which can only be the last, is not copied. */
function joined(parts: Parts): Uint8Array | Uint8ArrayList {
  const lastBytes = parts.at(-1)?.length ?? 0
  return lastBytes > SMALL_BYTES ? new Uint8ArrayList(...parts) : Buffer.concat(parts)
}

/** Makes one write of each batch. The work is in `joined`, since a waiting generator keeps its temporaries alive. */
export async function* joinParts(batches: AsyncIterable<Parts>): AsyncGenerator<Uint8Array | Uint8ArrayList> {
  for await (const parts of batches) yield joined(parts)
}
