import { Decoder, Encoder } from 'cbor-x'
import { ProtocolError } from './errors.js'
import { KIB, MIB } from './limits.js'

const encoder = new Encoder({ useRecords: false, tagUint8Array: false, variableMapSize: true })
const decoder = new Decoder({ useRecords: false, mapsAsObjects: true })

/** The bytes share a buffer with other outputs: copy them before transferring them to a thread. */
export function encodeCbor(value: unknown): Uint8Array {
  const bytes = encoder.encode(value)
  // The encoder would otherwise hold on to its largest buffer for good.
  if (bytes.buffer.byteLength > 16 * MIB)
    (encoder as Encoder & { useBuffer(buffer: Buffer): void }).useBuffer(Buffer.allocUnsafeSlow(64 * KIB))
  return bytes
}

/** Byte strings in the result are views of `bytes`. */
export function decodeCbor(bytes: Uint8Array, maxDepth: number): unknown {
  checkShape(bytes, maxDepth)
  try {
    // cbor-x caches a DataView on its input, so it gets a view of its own.
    return decoder.decode(Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length))
  } catch (cause) {
    throw new ProtocolError('CBOR cannot be decoded', { cause })
  }
}

const Major = { bytes: 2, text: 3, array: 4, map: 5, tag: 6, simple: 7 }
const SIMPLE_VALUES = new Set([20, 21, 22, 23, 25, 26, 27])

/** cbor-x trusts declared lengths, recurses without limit and builds objects from tags. This refuses all three first. */
export function checkShape(bytes: Uint8Array, maxDepth: number): { items: number; isArray: boolean } {
  const outer: number[] = []
  let itemsLeft = 1
  let items = 0
  let at = 0
  for (;;) {
    while (itemsLeft === 0 && outer.length > 0) itemsLeft = outer.pop()!
    if (itemsLeft === 0) break
    if (at >= bytes.length) throw new ProtocolError('CBOR ends early')
    itemsLeft--
    items++
    const major = bytes[at]! >> 5
    const info = bytes[at++]! & 31
    if (info > 27 || major === Major.tag || (major === Major.simple && !SIMPLE_VALUES.has(info))) {
      throw new ProtocolError('CBOR uses a tag, an indefinite length or an unassigned value')
    }
    let argument = info
    if (info >= 24) {
      argument = 0
      for (const end = at + (1 << (info - 24)); at < end; at++) argument = argument * 256 + (bytes[at] ?? 0)
    }
    if (major === Major.bytes || major === Major.text) at += argument
    else if (major === Major.array || major === Major.map) {
      if (outer.push(itemsLeft) > maxDepth) throw new ProtocolError(`CBOR nests deeper than ${maxDepth}`)
      itemsLeft = major === Major.map ? argument * 2 : argument
    }
  }
  if (at !== bytes.length) throw new ProtocolError(at > bytes.length ? 'CBOR ends early' : 'CBOR has trailing bytes')
  return { items, isArray: bytes[0]! >> 5 === Major.array }
}
