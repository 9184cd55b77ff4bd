import type { Wire } from './kinds.js'

/** The first three bits of a CBOR item, in their place. */
export const Major = { unsigned: 0x00, negative: 0x20, bytes: 0x40, text: 0x60, array: 0x80 } as const
export const Simple = { false: 0xf4, true: 0xf5, null: 0xf6, undefined: 0xf7, double: 0xfb } as const
/** The other five bits, where the argument follows in one, two or four bytes. */
export const Width = { one: 24, two: 25, four: 26 } as const

const LONGEST_HEAD = 5
const WIDTH_BY_ZERO_BYTES = [4, 4, 2, 1]
const LONGEST_NUMBER = 9
/** Up to here, a loop is quicker than a call of Node's encoder. */
const SHORT_TEXT = 48

const headBytes = (argument: number): number => (argument < 24 ? 1 : argument < 0x100 ? 2 : argument < 0x10000 ? 3 : 5)

const isNegativeInteger = (value: number): boolean => value < 0 && value >= -(2 ** 32) && Number.isInteger(value)

/** How many bytes `CborWriter.tree` writes for it. */
export function treeBytes(wire: Wire): number {
  if (typeof wire === 'number') {
    if (wire >>> 0 === wire) return headBytes(wire)
    return isNegativeInteger(wire) ? headBytes(-1 - wire) : LONGEST_NUMBER
  }
  if (typeof wire === 'string') {
    const length = Buffer.byteLength(wire)
    return headBytes(length) + length
  }
  if (typeof wire !== 'object' || wire === null) return 1
  if (wire instanceof Uint8Array) return headBytes(wire.length) + wire.length
  let bytes = headBytes(wire.length)
  for (const part of wire) bytes += treeBytes(part)
  return bytes
}

/**
 * Appends CBOR to one buffer, where cbor-x would make a buffer for each value and grow it to four times the size.
 * It MUST write the same bytes as cbor-x, since checkpoints know an input by them.
 */
export class CborWriter {
  /** Invariant: at <= bytes.length. Growing replaces `bytes`. */
  at = 0
  #view: DataView

  constructor(public bytes: Buffer) {
    this.#view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length)
  }

  /** Goes on in another buffer, from its start. */
  use(bytes: Buffer): void {
    if (bytes !== this.bytes) this.#view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length)
    this.bytes = bytes
    this.at = 0
  }

  /** If the buffer has to grow, it gets room for `spare` further bytes. */
  reserve(count: number, spare = 0): void {
    if (this.at + count > this.bytes.length) this.#grow(count + spare)
  }

  head(major: number, argument: number): void {
    this.reserve(LONGEST_HEAD)
    const { bytes, at } = this
    if (argument < 24) {
      bytes[at] = major | argument
      this.at = at + 1
      return
    }
    // One path for all widths, or V8 would compile its callers anew each time that a map's numbers outgrow one.
    const width = WIDTH_BY_ZERO_BYTES[Math.clz32(argument) >> 3]!
    bytes[at] = major | (Width.one + (width >> 1))
    this.#view.setUint32(at + 1, argument << (32 - 8 * width))
    this.at = at + 1 + width
  }

  /** `-0` becomes 0. */
  number(value: number): void {
    if (value >>> 0 === value) return this.head(Major.unsigned, value)
    if (isNegativeInteger(value)) return this.head(Major.negative, -1 - value)
    this.reserve(LONGEST_NUMBER)
    this.bytes[this.at] = Simple.double
    this.#view.setFloat64(this.at + 1, value)
    this.at += LONGEST_NUMBER
  }

  simple(value: boolean | null | undefined): void {
    this.reserve(1)
    if (typeof value === 'boolean') this.bytes[this.at++] = value ? Simple.true : Simple.false
    else this.bytes[this.at++] = value === null ? Simple.null : Simple.undefined
  }

  /** Returns false, and writes nothing, unless the text is short and ASCII. */
  shortText(text: string): boolean {
    const { length } = text
    if (length > SHORT_TEXT) return false
    this.reserve(LONGEST_HEAD + length)
    const { bytes, at: start } = this
    this.head(Major.text, length)
    let allBits = 0
    for (let index = 0; index < length; index++) {
      const code = text.charCodeAt(index)
      allBits |= code
      bytes[this.at + index] = code
    }
    const isAscii = allBits < 0x80
    this.at = isAscii ? this.at + length : start
    return isAscii
  }

  text(text: string): void {
    if (this.shortText(text)) return
    const length = Buffer.byteLength(text)
    this.head(Major.text, length)
    this.reserve(length)
    this.at += this.bytes.write(text, this.at, length)
  }

  byteString(content: Uint8Array): void {
    this.head(Major.bytes, content.length)
    this.reserve(content.length)
    this.bytes.set(content, this.at)
    this.at += content.length
  }

  tree(wire: Wire): void {
    if (typeof wire === 'number') return this.number(wire)
    if (typeof wire === 'string') return this.text(wire)
    if (typeof wire !== 'object' || wire === null) return this.simple(wire)
    if (wire instanceof Uint8Array) return this.byteString(wire)
    this.head(Major.array, wire.length)
    for (const part of wire) this.tree(part)
  }

  #grow(count: number): void {
    const { bytes, at } = this
    // The slack spares a value that fits exactly another growth for the head of its last part.
    const larger = Buffer.allocUnsafeSlow(Math.max(2 * bytes.length, at + count + 64))
    bytes.copy(larger, 0, 0, at)
    this.use(larger)
    this.at = at
  }
}
