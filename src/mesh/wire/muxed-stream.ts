import { setImmediate as nextTurn } from 'node:timers/promises'
import type {
  AbortOptions,
  Direction,
  Logger,
  ReadStatus,
  Stream,
  StreamStatus,
  StreamTimeline,
  WriteStatus
} from '@libp2p/interface'
import { Uint8ArrayList } from 'uint8arraylist'
import { debugFor } from '../../base/debug.js'
import { KIB, MIB } from '../../protocol/limits.js'

const debug = debugFor('mesh')

export const Kind = { open: 0, data: 1, credit: 2, end: 3, reset: 4 }

/** What a stream may send beyond what its reader has taken. It fills a gigabit link with a round trip of 25 ms. */
export const WINDOW_BYTES = 4 * MIB
/** Credit goes back in lumps, so that small messages need no packet in return. */
const CREDIT_BYTES = WINDOW_BYTES / 4
/** Other streams get a turn between two packets. */
const MAX_PACKET_BYTES = 256 * KIB

type Bytes = Uint8Array | Uint8ArrayList

/** What a stream needs of its connection. */
export interface Carrier {
  readonly log: Logger
  /** While it is, streams send no data. Each is told by `onRoom` when that has passed. */
  readonly isFull: boolean
  send(kind: number, id: number, count: number, parts?: Iterable<Uint8Array>): void
  forget(stream: MuxedStream): void
}

/** One libp2p stream. Each direction ends by itself, and a reset ends both. */
export class MuxedStream implements Stream {
  readonly id: string
  readonly log: Logger
  readonly timeline: StreamTimeline = { open: Date.now() }
  readonly metadata = {}
  protocol?: string
  /** Invariant: the carrier knows this stream for as long as it is 'open'. */
  status: StreamStatus = 'open'
  /** 'closed' once nothing more is added to `#unread`. */
  readStatus: ReadStatus = 'ready'
  writeStatus: WriteStatus = 'ready'
  /** libp2p replaces this and `sink` when it has agreed on a protocol. */
  source = this.#read()
  /** What the peer may still send. */
  receivableBytes = WINDOW_BYTES

  #unread = new Uint8ArrayList()
  /** Bytes that the reader has taken, for which the peer has had no credit yet. */
  #owedBytes = 0
  /** What the reader gets after `#unread`, in place of a clean end. */
  #readError: Error | undefined
  #wakeReader: (() => void) | undefined

  #sendableBytes = WINDOW_BYTES
  /** Set while `sink` holds bytes for which there is no credit or room. */
  #stall: PromiseWithResolvers<void> | undefined
  /** Set while `sink` runs. It tells the sink's source that no more is wanted. */
  #stopSource: (() => unknown) | undefined

  constructor(
    private readonly carrier: Carrier,
    readonly number: number,
    public direction: Direction
  ) {
    this.id = String(number)
    this.log = carrier.log
  }

  sink = async (source: AsyncIterable<Bytes> | Iterable<Bytes>): Promise<void> => {
    if (this.writeStatus !== 'ready') throw new Error(`the stream cannot be written: it is ${this.writeStatus}`)
    this.writeStatus = 'writing'
    const writes = Symbol.asyncIterator in source ? source[Symbol.asyncIterator]() : source[Symbol.iterator]()
    this.#stopSource = () => writes.return?.()
    try {
      let isDone = false
      while (!isDone && this.#isWriting) isDone = await this.#sendNext(writes)
      this.#stopSource = undefined
      this.#endWriting()
    } catch (error) {
      this.abort(error as Error)
      throw error
    }
  }

  async close(options?: AbortOptions): Promise<void> {
    await this.closeWrite(options)
    await this.closeRead()
  }

  /** Bytes that were written a moment ago may still be in libp2p's wrappers of `sink`, so it waits for those. */
  async closeWrite({ signal }: AbortOptions = {}): Promise<void> {
    const giveUp = (): void => this.abort(new Error('the stream took too long to close'))
    signal?.addEventListener('abort', giveUp)
    if (this.#isWriting) await nextTurn()
    while (this.#stall) {
      await this.#stall.promise
      await nextTurn()
    }
    signal?.removeEventListener('abort', giveUp)
    this.#endWriting()
  }

  closeRead(): Promise<void> {
    this.#takeUnread()
    this.#endReading()
    return Promise.resolve()
  }

  abort(error: Error): void {
    if (this.status !== 'open') return
    this.carrier.send(Kind.reset, this.number, 0)
    this.#unread = new Uint8ArrayList()
    this.#breakOff('aborted', error)
  }

  /** The reader is woken once for a whole packet, and not for each TLS record of it. */
  onData(bytes: Uint8Array, endsPacket: boolean): void {
    this.receivableBytes -= bytes.length
    if (this.readStatus === 'closed') return this.#credit(bytes.length)
    this.#unread.append(bytes)
    if (endsPacket) this.#wakeReader?.()
  }

  onCredit(count: number): void {
    this.#sendableBytes += count
    this.onRoom()
  }

  onRoom(): void {
    this.#stall?.resolve()
  }

  onEnd(): void {
    this.#endReading()
  }

  /** The reader still gets what came before. */
  onReset(error: Error): void {
    this.#breakOff('reset', error)
  }

  get #isWriting(): boolean {
    return this.writeStatus === 'writing'
  }

  async *#read(): AsyncGenerator<Uint8ArrayList> {
    try {
      for (;;) {
        if (this.#unread.length > 0) yield this.#takeUnread()
        else if (this.#readError) throw this.#readError
        else if (this.readStatus === 'closed') return
        else
          await new Promise<void>(resolve => {
            this.#wakeReader = resolve
          })
      }
    } finally {
      await this.closeRead()
    }
  }

  #takeUnread(): Uint8ArrayList {
    const taken = this.#unread
    this.#unread = new Uint8ArrayList()
    this.#credit(taken.length)
    return taken
  }

  #credit(count: number): void {
    this.#owedBytes += count
    if (this.#owedBytes < CREDIT_BYTES || this.status !== 'open') return
    this.carrier.send(Kind.credit, this.number, this.#owedBytes)
    this.receivableBytes += this.#owedBytes
    this.#owedBytes = 0
  }

  /** Sends at most one packet. Returns the bytes that are left, if any are. */
  #sendSome(bytes: Bytes): Bytes | undefined {
    if (!this.#isWriting || bytes.length === 0) return undefined
    if (!this.#maySend) return bytes
    const list = bytes instanceof Uint8Array ? new Uint8ArrayList(bytes) : bytes
    const count = Math.min(list.length, this.#sendableBytes, MAX_PACKET_BYTES)
    const isAll = count === list.length
    this.#sendableBytes -= count
    this.carrier.send(Kind.data, this.number, count, isAll ? list : list.sublist(0, count))
    return isAll ? undefined : list.sublist(count)
  }

  get #maySend(): boolean {
    return this.#sendableBytes > 0 && !this.carrier.isFull
  }

  /** Resolves to whether the source has ended. It is a call of its own, so that nothing keeps a write alive after it. */
  async #sendNext(writes: AsyncIterator<Bytes> | Iterator<Bytes>): Promise<boolean> {
    const next = await writes.next()
    if (next.done) return true
    for (let rest = this.#sendSome(next.value); rest; rest = this.#sendSome(rest)) {
      if (this.#maySend) continue
      this.#stall = Promise.withResolvers()
      await this.#stall.promise
      this.#stall = undefined
    }
    return false
  }

  #endWriting(): void {
    if (this.writeStatus === 'closed') return
    this.carrier.send(Kind.end, this.number, 0)
    this.#stopWriting()
    if (this.readStatus === 'closed') this.#finish('closed')
  }

  #endReading(): void {
    if (this.readStatus === 'closed') return
    this.#stopReading()
    if (this.writeStatus === 'closed') this.#finish('closed')
  }

  #breakOff(status: 'aborted' | 'reset', error: Error): void {
    if (this.readStatus !== 'closed') this.#readError = error
    this.#stopReading()
    this.#stopWriting()
    this.#finish(status)
  }

  #stopReading(): void {
    this.readStatus = 'closed'
    this.#wakeReader?.()
  }

  #stopWriting(): void {
    this.writeStatus = 'closed'
    this.onRoom()
    Promise.resolve(this.#stopSource?.()).catch(debug.swallow('the source of stream %s did not stop', this.id))
    this.#stopSource = undefined
  }

  #finish(status: StreamStatus): void {
    this.status = status
    this.timeline.close = Date.now()
    this.carrier.forget(this)
  }
}
