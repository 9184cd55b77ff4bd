// A decoded Buffer must own all of its memory, so it cannot be a view of its payload. For a huge one, the payload is
// in memory that can shrink, and gives up each piece as that is copied: the value is never held twice.
import { MIB } from '../limits.js'
import type { Wire } from './kinds.js'

export const HUGE_BYTES = 32 * MIB
const PIECE_BYTES = 8 * MIB

/** Bytes that nothing else refers to, so a decoder need not copy them. */
export class OwnBytes extends Uint8Array<ArrayBuffer> {}

/** Room for the payload of a message of that type. */
export function allocatePayload(type: unknown, bytes: number): Buffer {
  const mayShrink = type === 'results' && bytes >= HUGE_BYTES
  return mayShrink
    ? Buffer.from(new ArrayBuffer(bytes, { maxByteLength: bytes }), 0, bytes)
    : Buffer.allocUnsafeSlow(bytes)
}

function moveOut(payload: ArrayBuffer, start: number, length: number): OwnBytes {
  const own = new OwnBytes(new ArrayBuffer(length))
  for (let end = length; end > 0; end -= PIECE_BYTES) {
    const from = Math.max(0, end - PIECE_BYTES)
    own.set(new Uint8Array(payload, start + from, end - from), from)
    payload.resize(start + from)
  }
  return own
}

/** Gives the tree's byte strings memory of their own, from the last to the first. Its payload is then of no more use. */
export function drainInto(tree: Wire, payload: ArrayBuffer): void {
  if (!Array.isArray(tree)) return
  for (let at = tree.length - 1; at >= 0; at--) {
    const part = tree[at]
    if (part instanceof Uint8Array) tree[at] = moveOut(payload, part.byteOffset, part.length)
    else drainInto(part, payload)
  }
}
