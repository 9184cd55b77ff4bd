import { setTimeout as sleep } from 'node:timers/promises'
import { pipe } from 'it-pipe'
import { Uint8ArrayList } from 'uint8arraylist'
import type { GenericSchema } from 'valibot'
import { encodeFrames, FrameReader, type Message } from '../protocol/frames.js'
import { KIB } from '../protocol/limits.js'
import { validate } from '../protocol/messages/fields.js'
import type { ByteStream } from './loopback.js'

/** Small enough that encrypting one never holds up the event loop or an urgent message. */
const PIECE_BYTES = 250 * KIB
const SMALL_BYTES = 32 * KIB
const GATHER_MS = 250
const CLOSE_MS = 2000
/** Senders bound their bytes themselves; this is for a peer that keeps asking and never reads the answers. */
const MAX_QUEUED_FRAMES = 200_000

export interface Protocol<Incoming> {
  id: string
  incoming: GenericSchema<unknown, Incoming>
  maxPayloadBytes: number
  /** Past this, reading slows down, which pushes back on the sender. */
  maxMessagesPerSecond: number
  /** The other end is known to speak it, so the first message need not wait a round trip for its word. */
  isAssumed?: boolean
}

export interface ChannelHandlers<Incoming> {
  onMessage(message: Incoming): void
  /** Bytes arrived that did not complete a message. */
  onBytes?(): void
  /** Awaited between chunks, so that a slow reader slows the sender. */
  ready?(): Promise<void> | undefined
  /** Not called after `close` or `abort`. */
  onClose?(error?: Error): void
}

/** Validated messages over one libp2p stream. Anything malformed ends this stream and nothing else. */
export class Channel<Incoming, Outgoing extends Message> {
  #urgent: Uint8Array[][] = []
  #frames: Uint8Array[][] = []
  #open = true
  #hasEnded = false
  #wake: (() => void) | undefined
  #gathering: NodeJS.Timeout | undefined
  #whenDrained: (() => void)[] = []
  #handlers: ChannelHandlers<Incoming> | undefined
  #stream: ByteStream | undefined
  #isReading = false
  readonly #finished = Promise.withResolvers<void>()

  /** Messages may be sent before the stream has opened. */
  constructor(
    readonly peerId: string,
    private readonly protocol: Protocol<Incoming>,
    private readonly opening: Promise<ByteStream>
  ) {}

  get isOpen(): boolean {
    return this.#open
  }

  /** Resolves when the stream has ended, whoever ended it. */
  get finished(): Promise<void> {
    return this.#finished.promise
  }

  /** Starts reading, or hands the rest of the stream to other handlers. */
  listen(handlers: ChannelHandlers<Incoming>): this {
    this.#handlers = handlers
    if (this.#isReading) return this
    this.#isReading = true
    this.#run().then(
      () => this.#end(),
      (error: Error) => this.#end(error)
    )
    return this
  }

  /** An urgent message has no payload, and overtakes those that wait. */
  send(message: Outgoing, urgent = false): void {
    this.#queue(message, urgent)
    this.#wake?.()
  }

  /** A small message goes with the next that is sent, or in a moment. Each write costs both ends more than its bytes. */
  sendSoon(message: Outgoing): void {
    if ((message.payload?.length ?? 0) > SMALL_BYTES) return this.send(message)
    this.#queue(message, false)
    this.#gathering ??= setTimeout(() => this.#wake?.(), GATHER_MS)
  }

  #queue(message: Outgoing, urgent: boolean): void {
    if (!this.#open) return
    if (this.#urgent.length + this.#frames.length > MAX_QUEUED_FRAMES)
      return queueMicrotask(() => this.#end(new Error('the peer reads nothing')))
    const queue = urgent ? this.#urgent : this.#frames
    for (const frame of encodeFrames(message, PIECE_BYTES)) queue.push(frame)
  }

  /** Resolves when the stream has taken all that was sent, or has ended. */
  drained(): Promise<void> {
    return this.#open && this.#frames.length > 0
      ? new Promise(resolve => this.#whenDrained.push(resolve))
      : Promise.resolve()
  }

  /** Sends what is queued, then resolves when the other end has closed too or a short time has passed. */
  close(): Promise<void> {
    if (this.#open) {
      this.#handlers = undefined
      this.#open = false
      this.#wake?.()
      const timer = setTimeout(() => this.abort(), CLOSE_MS)
      void this.#finished.promise.then(() => clearTimeout(timer))
    }
    return this.#finished.promise
  }

  /** Sends `last` in place of all that is queued, even in the middle of a payload, and closes. */
  closeWith(last: Outgoing): Promise<void> {
    if (this.#open) this.#frames = []
    this.send(last, true)
    return this.close()
  }

  abort(): void {
    this.#handlers = undefined
    this.#end(new Error('aborted'))
  }

  #end(error?: Error): void {
    const handlers = this.#handlers
    this.#handlers = undefined
    this.#open = false
    this.#hasEnded = true
    this.#frames = []
    this.#urgent = []
    clearTimeout(this.#gathering)
    this.#wake?.()
    if (error) this.#stream?.abort(error)
    for (const resolve of this.#whenDrained.splice(0)) resolve()
    this.#finished.resolve()
    handlers?.onClose?.(error)
  }

  async #run(): Promise<void> {
    const stream = await this.opening
    this.#stream = stream
    if (this.#hasEnded) return stream.abort(new Error('aborted'))
    const second = { startedAtMs: performance.now(), messages: 0 }
    const reader = new FrameReader(this.protocol.maxPayloadBytes, message => {
      second.messages++
      this.#handlers?.onMessage(validate(this.protocol.incoming, message))
    })
    pipe(this.#outgoing(), source => stream.sink(source)).catch((error: Error) => this.#end(error))
    await pipe(stream.source, async source => {
      for await (const chunks of source) {
        if (performance.now() - second.startedAtMs >= 1000)
          Object.assign(second, { startedAtMs: performance.now(), messages: 0 })
        const before = second.messages
        for (const chunk of chunks) reader.push(chunk)
        if (second.messages === before) this.#handlers?.onBytes?.()
        // yamux opens its whole window again at each read, so pausing with data unread would let more pile up each time.
        if (stream.sourceReadableLength?.()) continue
        if (second.messages > this.protocol.maxMessagesPerSecond)
          await sleep(
            (1000 * second.messages) / this.protocol.maxMessagesPerSecond - (performance.now() - second.startedAtMs)
          )
        const busy = this.#handlers?.ready?.()
        if (busy) await busy
      }
    })
  }

  /** Small messages that were sent together share one write. */
  async *#outgoing(): AsyncGenerator<Uint8Array | Uint8ArrayList> {
    for (;;) {
      this.#gathering = void clearTimeout(this.#gathering)
      const parts = this.#urgent.splice(0).flat()
      let taken = 0
      for (let bytes = 0; bytes < SMALL_BYTES && taken < this.#frames.length; taken++) {
        for (const part of this.#frames[taken]!) {
          parts.push(part)
          bytes += part.length
        }
      }
      this.#frames.splice(0, taken)
      if (parts.length > 0) {
        // yamux copies it anyway, when it adds its own header.
        yield parts.at(-1)!.length > SMALL_BYTES ? new Uint8ArrayList(...parts) : Buffer.concat(parts)
        continue
      }
      for (const resolve of this.#whenDrained.splice(0)) resolve()
      if (!this.#open) return
      await new Promise<void>(resolve => (this.#wake = resolve))
    }
  }
}
