import { Major, Simple, Width } from './cbor-writer.js'

/** What a reader returns in place of a value that it leaves to cbor-x. */
export const UNREAD = Symbol('unread')

/** Up to here, a loop is quicker than a call of Node's decoder. */
const SHORT_TEXT = 12
const LONGEST_KNOWN_KEY = 64
/** Like objects repeat their keys, and a key that is known costs neither a new string nor a look-up of its name. */
const knownKeys = new Array<string>(1024).fill('')
const codesByLength = Array.from({ length: SHORT_TEXT + 1 }, (_, length) => new Array<number>(length).fill(0))

/** Reads CBOR item by item. Past the end it reads zeros, so callers check `at` afterwards. */
export class CborReader {
  at = 0
  readonly #view: DataView

  constructor(readonly bytes: Buffer) {
    this.#view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length)
  }

  /** The major type of the next item. */
  get major(): number {
    return this.bytes[this.at]! & 0xe0
  }

  /** Reads a head. Returns −1 for an argument of more than 32 bits. */
  argument(): number {
    const { bytes, at } = this
    const info = bytes[at]! & 31
    if (info < Width.one) {
      this.at = at + 1
      return info
    }
    if (info > Width.four) return -1
    const end = at + 1 + (1 << (info - Width.one))
    let argument = 0
    for (let place = at + 1; place < end; place++) argument = (argument << 8) | bytes[place]!
    this.at = end
    return argument >>> 0
  }

  /** A number, text, boolean, null or undefined, in the forms that we write. */
  primitive(): unknown {
    const { major } = this
    if (major > Major.array) return this.#simple()
    const argument = this.argument()
    if (argument < 0) return UNREAD
    if (major === Major.unsigned) return argument
    if (major === Major.negative) return -1 - argument
    return major === Major.text ? this.#text(argument) : UNREAD
  }

  key(): string | typeof UNREAD {
    if (this.major !== Major.text) return UNREAD
    const length = this.argument()
    if (length < 0) return UNREAD
    if (length > LONGEST_KNOWN_KEY) return this.#text(length)
    const { bytes, at } = this
    let hash = length
    for (let index = 0; index < length; index++) hash = (Math.imul(hash, 31) + bytes[at + index]!) | 0
    const place = hash & (knownKeys.length - 1)
    const known = knownKeys[place]!
    let isKnown = known.length === length
    for (let index = 0; isKnown && index < length; index++) isKnown = known.charCodeAt(index) === bytes[at + index]
    if (isKnown) {
      this.at = at + length
      return known
    }
    const key = this.#text(length)
    // Only in ASCII is each character the byte that stands for it.
    if (key !== UNREAD && /^[\0-\x7f]*$/.test(key)) knownKeys[place] = key
    return key
  }

  /** Little-endian, as in a packed array of numbers. */
  doubles(count: number): number[] {
    const numbers = new Array<number>(count)
    for (let index = 0; index < count; index++) numbers[index] = this.#view.getFloat64(this.at + 8 * index, true)
    this.at += 8 * count
    return numbers
  }

  #simple(): unknown {
    switch (this.bytes[this.at++]) {
      case Simple.double:
        this.at += 8
        return this.at > this.bytes.length ? UNREAD : this.#view.getFloat64(this.at - 8)
      case Simple.false:
        return false
      case Simple.true:
        return true
      case Simple.null:
        return null
      case Simple.undefined:
        return undefined
      default:
        return UNREAD
    }
  }

  #text(length: number): string | typeof UNREAD {
    const { bytes, at } = this
    this.at = at + length
    if (this.at > bytes.length) return UNREAD
    if (length <= SHORT_TEXT) {
      const codes = codesByLength[length]!
      let allBits = 0
      for (let index = 0; index < length; index++) allBits |= codes[index] = bytes[at + index]!
      if (allBits < 0x80) return String.fromCharCode(...codes)
    }
    return bytes.toString('utf8', at, this.at)
  }
}
