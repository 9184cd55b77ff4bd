// What many quick calls have printed, in one message: from a worker as pieces, and from a node as one log with cuts.
import { ProtocolError } from './errors.js'
import type { Log } from './messages/lease.js'

/** A piece has its descriptor in one byte, its input as a double, the length of its text in two bytes, and the text. */
export const PIECE_HEAD_BYTES = 11

/** Returns where the piece ends. There must be room for it. */
export function writePiece(
  into: Buffer,
  at: number,
  stream: Log['stream'],
  index: number,
  text: string | Buffer
): number {
  const start = at + PIECE_HEAD_BYTES
  const length = typeof text === 'string' ? into.write(text, start) : text.copy(into, start)
  into[at] = stream === 'stdout' ? 1 : 2
  into.writeDoubleBE(index, at + 1)
  into.writeUInt16BE(length, at + 9)
  return start + length
}

export function readPieces(
  payload: Uint8Array,
  onPiece: (stream: Log['stream'], index: number, bytes: Buffer) => void
): void {
  const pieces = Buffer.from(payload.buffer, payload.byteOffset, payload.length)
  for (let at = 0; at < pieces.length;) {
    const start = at + PIECE_HEAD_BYTES
    const end = start > pieces.length ? Infinity : start + pieces.readUInt16BE(at + 9)
    const index = end > pieces.length ? NaN : pieces.readDoubleBE(at + 1)
    if (!Number.isSafeInteger(index) || index < 0) throw new ProtocolError('a piece of output cannot be read')
    onPiece(pieces[at] === 1 ? 'stdout' : 'stderr', index, pieces.subarray(start, end))
    at = end
  }
}

/** A log for each call that has a part in this one. Those before the last `most` share one, which names no input. */
export function logsByCall<Given extends Pick<Log, 'index' | 'cuts' | 'payload'>>(
  log: Given,
  most = Infinity
): Given[] {
  const { cuts, payload } = log
  if (!cuts) return [log]
  const calls = (cuts.length >> 1) + 1
  const first = Math.max(0, calls - most)
  const logs: Given[] = []
  if (first > 0)
    logs.push({ ...log, index: undefined, cuts: undefined, payload: payload.subarray(0, cuts[2 * first - 1]) })
  for (let call = first; call < calls; call++) {
    const index = call === 0 ? log.index : cuts[2 * call - 2]
    const start = call === 0 ? 0 : cuts[2 * call - 1]
    logs.push({ ...log, index, cuts: undefined, payload: payload.subarray(start, cuts[2 * call + 1]) })
  }
  return logs
}

/** The inverse of `logsByCall`, for lines of one stream. */
export function joinLogs(first: Log, others: Log[]): Log {
  if (others.length === 0) return first
  const cuts: number[] = []
  let offset = first.payload.length
  for (const { index = 0, payload } of others) {
    cuts.push(index, offset)
    offset += payload.length
  }
  return { ...first, cuts, payload: Buffer.concat([first, ...others].map(log => log.payload)) }
}
