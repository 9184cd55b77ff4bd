// Many streams on one socket. It reads and writes the socket itself, so no byte is copied or awaited on the way.
import { once } from 'node:events'
import type { Duplex } from 'node:stream'
import type { AbortOptions, Direction, Logger, Stream, StreamMuxer, StreamMuxerInit } from '@libp2p/interface'
import { debugFor } from '../../base/debug.js'
import { ProtocolError } from '../../protocol/errors.js'
import { type Carrier, Kind, MuxedStream, WINDOW_BYTES } from './muxed-stream.js'
import { SocketWriter } from './socket-writer.js'

const debug = debugFor('mesh')

export const MUXER_PROTOCOL = '/burla/streams/1'
export const HEADER_BYTES = 9
export const MAX_INBOUND_STREAMS = 4096
const MAX_STREAM_ID = 2 ** 32 - 1

/** libp2p pipes a connection through its muxer. Ours has the socket itself, so both ends of that pipe are idle. */
export const NO_BYTES = {
  source: (async function* (): AsyncGenerator<Uint8Array> {})(),
  sink: (): Promise<void> => Promise.resolve()
}

export class Muxer implements StreamMuxer, Carrier {
  readonly protocol = MUXER_PROTOCOL
  readonly source = NO_BYTES.source
  readonly sink = NO_BYTES.sink
  /** By id. The dialer's ids are odd and the listener's even. */
  readonly #streams = new Map<number, MuxedStream>()
  readonly #writer: SocketWriter
  #nextId: number
  /** Invariant: how many of `#streams` the peer has opened. */
  #inboundCount = 0
  #init: StreamMuxerInit = {}
  /** Why the connection is over. Invariant: once it is set, `#streams` is empty. */
  #endedBy: Error | undefined

  readonly #header = Buffer.alloc(HEADER_BYTES)
  /** Invariant: between chunks, less than HEADER_BYTES, and 0 while `#dataLeft` is not. */
  #headerFilled = 0
  /** The bytes of the current data packet that are yet to come. */
  #dataLeft = 0
  /** Whose they are. Undefined if that stream is over. */
  #receiver: MuxedStream | undefined

  constructor(
    private readonly socket: Duplex,
    direction: Direction,
    readonly log: Logger
  ) {
    this.#nextId = direction === 'outbound' ? 1 : 2
    this.#writer = new SocketWriter(socket, () => this.#streams.forEach(stream => stream.onRoom()))
    socket.on('error', error => this.abort(error))
    socket.on('end', () => this.abort(new Error('the peer closed the connection')))
    socket.on('close', () => this.abort(new Error('the connection is closed')))
  }

  /** Nothing is read before this. */
  start(init: StreamMuxerInit = {}): this {
    // libp2p would never learn of an end that came before it had the connection.
    if (this.socket.destroyed) throw new Error('the connection is closed')
    this.#init = init
    this.socket.on('data', (chunk: Buffer) => {
      try {
        this.#read(chunk)
      } catch (error) {
        debug('ending a connection: %s', error)
        this.abort(error as Error)
      }
    })
    this.socket.resume()
    return this
  }

  get streams(): Stream[] {
    return [...this.#streams.values()]
  }

  newStream(): Stream {
    if (this.#nextId > MAX_STREAM_ID) this.abort(new Error('the connection has used up its stream ids'))
    if (this.#endedBy) throw this.#endedBy
    const stream = new MuxedStream(this, this.#nextId, 'outbound')
    this.#streams.set(stream.number, stream)
    this.#nextId += 2
    this.send(Kind.open, stream.number, 0)
    return stream
  }

  /** Sends what the streams have written, and ends them with an error. */
  async close({ signal }: AbortOptions = {}): Promise<void> {
    if (this.#endedBy) return
    this.#endStreams(new Error('the connection is closed'))
    this.#writer.end()
    await Promise.race([once(this.socket, 'finish', { signal }), once(this.socket, 'close')])
    this.socket.destroy()
  }

  abort(error: Error): void {
    this.#endStreams(error)
    this.socket.destroy()
  }

  get isFull(): boolean {
    return this.#writer.isFull
  }

  send(kind: number, id: number, count: number, parts: Iterable<Uint8Array> = []): void {
    if (this.#endedBy) return
    const header = Buffer.allocUnsafe(HEADER_BYTES)
    header[0] = kind
    header.writeUInt32BE(id, 1)
    header.writeUInt32BE(count, 5)
    this.#writer.add(header)
    for (const part of parts) this.#writer.add(part)
  }

  forget(stream: MuxedStream): void {
    const wasKnown = this.#streams.delete(stream.number)
    if (wasKnown && stream.direction === 'inbound') this.#inboundCount--
  }

  #endStreams(error: Error): void {
    this.#endedBy ??= error
    for (const stream of this.#streams.values()) stream.onReset(error)
  }

  #read(chunk: Buffer): void {
    let at = 0
    while (at < chunk.length && !this.#endedBy) {
      if (this.#dataLeft > 0) {
        const count = Math.min(this.#dataLeft, chunk.length - at)
        this.#dataLeft -= count
        this.#receiver?.onData(count === chunk.length ? chunk : chunk.subarray(at, at + count), this.#dataLeft === 0)
        at += count
        continue
      }
      this.#header[this.#headerFilled] = chunk.readUInt8(at)
      this.#headerFilled++
      at++
      if (this.#headerFilled < HEADER_BYTES) continue
      this.#headerFilled = 0
      this.#onHeader(this.#header.readUInt8(0), this.#header.readUInt32BE(1), this.#header.readUInt32BE(5))
    }
  }

  /** A packet for an unknown stream is no fault: it may have crossed that stream's end. */
  #onHeader(kind: number, id: number, count: number): void {
    const stream = this.#streams.get(id)
    switch (kind) {
      case Kind.open:
        return this.#onOpen(id)
      case Kind.data:
        if (count > (stream?.receivableBytes ?? WINDOW_BYTES)) throw new ProtocolError('a stream exceeds its window')
        // Its sender would otherwise wait for credit for good.
        if (!stream) this.send(Kind.reset, id, 0)
        this.#receiver = stream
        this.#dataLeft = count
        return
      case Kind.credit:
        return stream?.onCredit(count)
      case Kind.end:
        return stream?.onEnd()
      case Kind.reset:
        return stream?.onReset(new Error('the peer reset the stream'))
      default:
        throw new ProtocolError(`a packet is of the unknown kind ${kind}`)
    }
  }

  #onOpen(id: number): void {
    const isOurs = id % 2 === this.#nextId % 2
    if (isOurs || this.#streams.has(id)) throw new ProtocolError('a stream is opened under an id that is not free')
    if (this.#inboundCount >= MAX_INBOUND_STREAMS) return this.send(Kind.reset, id, 0)
    const stream = new MuxedStream(this, id, 'inbound')
    this.#streams.set(id, stream)
    this.#inboundCount++
    this.#init.onIncomingStream?.(stream)
  }
}
