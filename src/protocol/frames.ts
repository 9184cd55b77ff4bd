import { present } from '../base/invariant.js'
import { decodeCbor, encodeCbor } from './cbor.js'
import { ProtocolError } from './errors.js'
import { MAX_HEADER_BYTES, MAX_HEADER_DEPTH } from './limits.js'
import { allocatePayload } from './values/huge-results.js'

const PREFIX_BYTES = 8

/** `payload` travels beside the CBOR header as raw bytes, so a daemon passes it on without decoding it. */
export interface Message {
  type: string
  payload?: Uint8Array
}

function prefixed(header: Uint8Array, payloadBytes: number): Buffer {
  const frame = Buffer.allocUnsafe(PREFIX_BYTES + header.length)
  frame.writeUInt32BE(header.length, 0)
  frame.writeUInt32BE(payloadBytes, 4)
  frame.set(header, PREFIX_BYTES)
  return frame
}

/** Each frame is a list of buffers to write in a row. Messages without a payload may go between two frames. */
export function encodeFrames({ payload, ...fields }: Message, pieceBytes = Infinity): Uint8Array[][] {
  const frames: Uint8Array[][] = [[prefixed(encodeCbor(fields), payload?.length ?? 0)]]
  for (let at = 0; payload && at < payload.length; at += pieceBytes) {
    const piece = payload.subarray(at, at + pieceBytes)
    frames.push([prefixed(new Uint8Array(0), piece.length), piece])
  }
  return frames
}

/** Turns a byte stream, cut anywhere, back into messages. After it throws, the stream is beyond repair. */
export class FrameReader {
  /** What the next bytes are. */
  #part: 'prefix' | 'header' | 'piece' = 'prefix'
  readonly #prefix = Buffer.alloc(PREFIX_BYTES)
  /** Where they go. For a piece, this is a view into the payload, so that its bytes are copied only once. */
  #target: Uint8Array = this.#prefix
  /** Invariant: between calls, filled < target.length. */
  #filled = 0
  /** The message whose payload is under way. Invariant: it is set whenever `#part` is 'piece'. */
  #incomplete: { fields: object; payload: Buffer; filled: number } | undefined

  constructor(
    private readonly maxPayloadBytes: number,
    private readonly onMessage: (message: unknown) => void
  ) {}

  push(chunk: Uint8Array): void {
    for (let at = 0; at < chunk.length;) {
      const taken = chunk.subarray(at, at + this.#target.length - this.#filled)
      this.#target.set(taken, this.#filled)
      this.#filled += taken.length
      at += taken.length
      if (this.#filled < this.#target.length) return
      const whole = this.#target
      const part = this.#part
      this.#expect('prefix', this.#prefix)
      if (part === 'prefix') this.#onPrefix()
      else if (part === 'header') this.#onHeader(whole)
      else this.#onPiece(whole.length)
    }
  }

  #expect(part: 'prefix' | 'header' | 'piece', target: Uint8Array): void {
    this.#part = part
    this.#target = target
    this.#filled = 0
  }

  #onPrefix(): void {
    const headerBytes = this.#prefix.readUInt32BE(0)
    const payloadBytes = this.#prefix.readUInt32BE(4)
    if (headerBytes > MAX_HEADER_BYTES || payloadBytes > this.maxPayloadBytes)
      throw new ProtocolError('frame is too large')
    if (headerBytes > 0) return this.#expect('header', Buffer.allocUnsafe(headerBytes))
    const open = this.#incomplete
    if (!open || payloadBytes === 0 || open.filled + payloadBytes > open.payload.length) {
      throw new ProtocolError('frame continues no payload')
    }
    this.#expect('piece', open.payload.subarray(open.filled, open.filled + payloadBytes))
  }

  #onHeader(header: Uint8Array): void {
    const fields = decodeCbor(header, MAX_HEADER_DEPTH)
    if (typeof fields !== 'object' || fields === null || 'payload' in fields)
      throw new ProtocolError('frame header is no message')
    const payloadBytes = this.#prefix.readUInt32BE(4)
    if (payloadBytes === 0) return this.onMessage(fields)
    if (this.#incomplete) throw new ProtocolError('frame starts a payload inside another')
    this.#incomplete = { fields, payload: allocatePayload((fields as Message).type, payloadBytes), filled: 0 }
  }

  #onPiece(bytes: number): void {
    const open = present(this.#incomplete, 'a piece belongs to a payload')
    open.filled += bytes
    if (open.filled < open.payload.length) return
    this.#incomplete = undefined
    this.onMessage({ ...open.fields, payload: open.payload })
  }
}
