import { debugFor } from '../../base/debug.js'
import { decodeCbor } from '../cbor.js'
import { ProtocolError } from '../errors.js'
import { CborReader, UNREAD } from './cbor-reader.js'
import { Major, Simple, Width } from './cbor-writer.js'
import { type Cell, decodeValue } from './cells.js'
import type { Refs } from './kinds.js'
import { MAX_PLAIN_BYTES, readPlainData } from './plain-data.js'

const debug = debugFor('owner')

export const LIST_HEAD_BYTES = 5

export function writeListHead(bytes: Buffer, at: number, count: number): void {
  bytes[at] = Major.array | Width.four
  bytes.writeUInt32BE(count, at + 1)
}

const asBuffer = (bytes: Uint8Array): Buffer => Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length)

/** By the first byte of a cell: its size, 0 if its head gives a length, and −1 if no cell starts so. */
const CELL_BYTES = Int8Array.from({ length: 256 }, (_, first) => {
  const major = first & 0xe0
  const info = first & 31
  const headBytes = info < Width.one ? 1 : 1 + (1 << (info - Width.one))
  if (major <= Major.negative) return info <= Width.four + 1 ? headBytes : -1
  if (major <= Major.text) return info <= Width.four ? 0 : -1
  const isUnassigned = first === Simple.undefined + 1
  return first >= Simple.false && first <= Simple.double && !isUnassigned ? headBytes : -1
})

function skipCell(from: CborReader): void {
  const size = CELL_BYTES[from.bytes[from.at] ?? 0xff]!
  if (size < 0) throw new ProtocolError('a payload ends early, or holds what is no cell')
  const rest = size > 0 ? size : from.argument()
  from.at += rest
}

/** `cells` has no list head. */
export function countCells(cells: Uint8Array): number {
  const from = new CborReader(asBuffer(cells))
  let count = 0
  for (; from.at < cells.length; count++) skipCell(from)
  return count
}

/** The cells of a payload, left where they are. Cutting it copies and decodes nothing. */
export class CellList {
  private constructor(
    private readonly from: CborReader,
    /** Where each cell starts, and then where the last one ends. */
    private readonly starts: Uint32Array
  ) {}

  /** Throws unless the payload has exactly that many cells, with the head of a list or without. */
  static of(payload: Uint8Array, count: number): CellList {
    const from = new CborReader(asBuffer(payload))
    const declared = payload.length > 0 && from.major === Major.array ? from.argument() : count
    if (declared !== count || count > payload.length) throw new ProtocolError(`payload does not hold ${count} values`)
    const starts = new Uint32Array(count + 1)
    for (let at = 0; at < count; at++) {
      starts[at] = from.at
      skipCell(from)
    }
    starts[count] = from.at
    if (from.at !== payload.length) throw new ProtocolError(`payload does not hold ${count} values`)
    return new CellList(from, starts)
  }

  get count(): number {
    return this.starts.length - 1
  }

  /** A view, with no head. */
  get bytes(): Uint8Array {
    return this.from.bytes.subarray(this.starts[0], this.starts[this.count])
  }

  /** A copy, with a head. */
  toPayload(): Uint8Array {
    const head = Buffer.alloc(LIST_HEAD_BYTES)
    writeListHead(head, 0, this.count)
    return Buffer.concat([head, this.bytes])
  }

  slice(from: number, to: number): CellList {
    return new CellList(this.from, this.starts.subarray(from, to + 1))
  }

  bytesOf(from: number, to: number): number {
    return this.starts[to]! - this.starts[from]!
  }

  /** How many cells from the first take no more than that together. */
  countWithin(maxBytes: number): number {
    let low = 0
    let high = this.count
    while (low < high) {
      const middle = (low + high + 1) >> 1
      if (this.bytesOf(0, middle) <= maxBytes) low = middle
      else high = middle - 1
    }
    return low
  }

  cellAt(at: number): Cell {
    const { from } = this
    const end = this.starts[at + 1]!
    from.at = this.starts[at]!
    if (from.major !== Major.bytes) return this.#primitiveAt(at)
    from.argument()
    return from.bytes.subarray(from.at, end)
  }

  /** The same as `fromCell` of `cellAt`. The last value of huge results must be read last, and only once. */
  valueAt(at: number, refs: Refs | undefined): unknown {
    const { from } = this
    const end = this.starts[at + 1]!
    from.at = this.starts[at]!
    if (from.major !== Major.bytes) return this.#primitiveAt(at)
    const mayBePlain = from.argument() <= MAX_PLAIN_BYTES
    const start = from.at
    const plain = mayBePlain ? readPlainData(from, end) : UNREAD
    if (plain !== UNREAD && from.at === end) return plain
    const drains = end === from.bytes.length && (from.bytes.buffer as ArrayBuffer).resizable
    return decodeValue(from.bytes.subarray(start, end), refs, drains)
  }

  #primitiveAt(at: number): Cell {
    const value = this.from.primitive()
    return (value === UNREAD ? decodeCbor(this.slice(at, at + 1).bytes, 0) : value) as Cell
  }
}

/** Checks a payload that may be stored, and so must have its head, without decoding it. */
export function holdsCells(payload: Uint8Array, count: number): boolean {
  try {
    return CellList.of(payload, count).bytesOf(0, count) < payload.length
  } catch (error) {
    debug('a payload of %d bytes does not hold its %d values: %s', payload.length, count, error)
    return false
  }
}
