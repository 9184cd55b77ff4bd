import { pipe } from 'it-pipe'
import type { GenericSchema } from 'valibot'
import { debugFor } from '../base/debug.js'
import type { Message } from '../protocol/frames.js'
import type { ByteStream } from './loopback.js'
import { decodeFrames, deliverTo, limitRate, type Receiver, validateMessages } from './pipeline/reading.js'
import { joinParts, Outbox } from './pipeline/writing.js'

const debug = debugFor('mesh')

const CLOSE_MS = 2000
/** Senders bound their bytes themselves; this is for a peer that keeps asking and never reads the answers. */
const MAX_WAITING_FRAMES = 200_000

export interface Protocol<Incoming> {
  id: string
  incoming: GenericSchema<unknown, Incoming>
  maxPayloadBytes: number
  /** Past this, reading slows down, which pushes back on the sender. */
  maxMessagesPerSecond: number
  /** The other end is known to speak it, so the first message need not wait a round trip for its word. */
  isAssumed?: boolean
}

export interface ChannelHandlers<Incoming> extends Receiver<Incoming> {
  /** Not called after `close` or `abort`. */
  onClose?(error?: Error): void
}

/** Validated messages over one libp2p stream. Anything malformed ends this stream and nothing else. */
export class Channel<Incoming, Outgoing extends Message> {
  readonly #outbox = new Outbox()
  /** Undefined before `listen`, and once the channel is closing or has ended. */
  #handlers: ChannelHandlers<Incoming> | undefined
  /** Undefined until it has opened. */
  #stream: ByteStream | undefined
  #hasStarted = false
  /** Invariant: the outbox is then closed and empty. */
  #hasEnded = false
  readonly #finished = Promise.withResolvers<void>()

  /** Messages may be sent before the stream has opened. */
  constructor(
    readonly peerId: string,
    private readonly protocol: Protocol<Incoming>,
    private readonly opening: Promise<ByteStream>
  ) {}

  get isOpen(): boolean {
    return this.#outbox.isOpen
  }

  /** Resolves when the stream has ended, whoever ended it. */
  get finished(): Promise<void> {
    return this.#finished.promise
  }

  /** Starts reading and writing, or hands the rest of the stream to other handlers. */
  listen(handlers: ChannelHandlers<Incoming>): this {
    this.#handlers = handlers
    if (this.#hasStarted) return this
    this.#hasStarted = true
    this.#run().then(
      () => this.#end(),
      (error: Error) => this.#fail(error)
    )
    return this
  }

  /** An urgent message has no payload, and overtakes those that wait. */
  send(message: Outgoing, urgent = false): void {
    if (this.#isClogged) this.#failAsClogged()
    else this.#outbox.add(message, urgent)
  }

  /** A small message goes with the next that is sent, or in a moment. Each write costs both ends more than its bytes. */
  sendSoon(message: Outgoing): void {
    if (this.#isClogged) this.#failAsClogged()
    else this.#outbox.addSoon(message)
  }

  /** Resolves when the stream has taken all that was sent, or has ended. */
  drained(): Promise<void> {
    return this.#outbox.drained()
  }

  /** Sends what waits, then resolves when the other end has closed too or a short time has passed. */
  close(): Promise<void> {
    if (this.isOpen) {
      this.#outbox.close()
      this.#awaitOtherEnd()
    }
    return this.finished
  }

  /** Sends `last` in place of all that waits, even in the middle of a payload, and closes. */
  closeWith(last: Outgoing): Promise<void> {
    if (this.isOpen) {
      this.#outbox.closeWith(last)
      this.#awaitOtherEnd()
    }
    return this.finished
  }

  abort(): void {
    this.#handlers = undefined
    this.#end(new Error('aborted'))
  }

  async #run(): Promise<void> {
    const stream = await this.opening
    this.#stream = stream
    if (this.#hasEnded) return stream.abort(new Error('aborted'))
    this.#write(stream).catch((error: Error) => this.#fail(error))
    await this.#read(stream)
  }

  #write(stream: ByteStream): Promise<void> {
    return pipe(this.#outbox, joinParts, writes => stream.sink(writes))
  }

  #read(stream: ByteStream): Promise<void> {
    const { incoming, maxPayloadBytes, maxMessagesPerSecond } = this.protocol
    return pipe(
      stream.source,
      decodeFrames(maxPayloadBytes),
      limitRate(maxMessagesPerSecond),
      validateMessages(incoming, () => this.#handlers !== undefined),
      deliverTo(() => this.#handlers)
    )
  }

  get #isClogged(): boolean {
    return this.isOpen && this.#outbox.waitingFrames > MAX_WAITING_FRAMES
  }

  /** Not at once, since the sender does not expect `onClose` in the middle of its call. */
  #failAsClogged(): void {
    queueMicrotask(() => this.#fail(new Error('the peer reads nothing')))
  }

  #awaitOtherEnd(): void {
    this.#handlers = undefined
    const timer = setTimeout(() => {
      debug('%s has not closed its end of stream %s', this.peerId, this.protocol.id)
      this.abort()
    }, CLOSE_MS)
    void this.finished.then(() => clearTimeout(timer))
  }

  #fail(error: Error): void {
    // After the end, an error is only the echo of it from one of the pipelines.
    if (!this.#hasEnded) {
      const outcome = this.#stream ? 'ended' : 'did not open'
      debug('stream %s with %s %s: %s', this.protocol.id, this.peerId, outcome, error)
    }
    this.#end(error)
  }

  #end(error?: Error): void {
    const handlers = this.#handlers
    this.#handlers = undefined
    this.#hasEnded = true
    this.#outbox.discard()
    if (error) this.#stream?.abort(error)
    this.#finished.resolve()
    handlers?.onClose?.(error)
  }
}
