import { decodeCbor, encodeCbor } from '../cbor.js'
import { ProtocolError } from '../errors.js'
import { MAX_VALUE_BYTES, MAX_VALUE_DEPTH } from '../limits.js'
import { CborWriter, treeBytes } from './cbor-writer.js'
import { ValueDecoder } from './decode.js'
import { type Mode, survivesCbor, tooLarge, ValueEncoder } from './encode.js'
import { whenBlobsAreRead } from './host-objects.js'
import { drainInto } from './huge-results.js'
import type { Refs, Wire } from './kinds.js'

/**
 * One input or result, fixed at the moment it was produced: a small primitive as it is, anything else as
 * bytes. Shards can then be cut and recut from cells without looking inside them.
 */
export type Cell = null | undefined | boolean | number | string | Uint8Array

/** A level of a value takes up to four levels of CBOR. */
export const MAX_WIRE_DEPTH = 4 * MAX_VALUE_DEPTH + 16
const MAX_INLINE_CHARS = 4096
export const LARGE_CELL_BYTES = 65_536
const FEW_CELLS = 256
/** CBOR's first bytes for a length of 32 bits. */
const [BYTES_HEAD, ARRAY_HEAD] = [0x5a, 0x9a]

export function encodeWire(wire: Wire): Uint8Array {
  const bytes = encodeCbor(wire)
  if (bytes.length > MAX_VALUE_BYTES) throw tooLarge()
  return bytes
}

/** A large one is copied once, into a buffer of its size. */
function encodeTree(wire: Wire): Uint8Array {
  const bytes = treeBytes(wire)
  if (bytes > MAX_VALUE_BYTES) throw tooLarge()
  if (bytes < LARGE_CELL_BYTES) return encodeCbor(wire)
  const out = new CborWriter(Buffer.alloc(0))
  out.reserve(bytes)
  out.tree(wire)
  return out.bytes.subarray(0, bytes)
}

/** Throws a `Refusal`. Returns a promise only if the value holds a Blob. */
export function encodeValue(value: unknown, mode: Mode, refs?: Refs): Uint8Array | Promise<Uint8Array> {
  return whenBlobsAreRead(() => encodeTree(new ValueEncoder(mode, refs).encode(value)))
}

/** With `drains`, the bytes are the end of a payload that can shrink, which is then of no more use. */
export function decodeValue(bytes: Uint8Array, refs?: Refs, drains = false): unknown {
  const tree = decodeCbor(bytes, MAX_WIRE_DEPTH) as Wire
  if (drains) drainInto(tree, bytes.buffer as ArrayBuffer)
  return new ValueDecoder(refs).decode(tree)
}

export function isOwnCell(value: unknown): value is Exclude<Cell, Uint8Array> {
  if (typeof value === 'number') return !Object.is(value, -0)
  if (typeof value === 'string') return value.length <= MAX_INLINE_CHARS && survivesCbor(value)
  return value === undefined || value === null || typeof value === 'boolean'
}

export function toCell(value: unknown, refs?: Refs): Cell | Promise<Cell> {
  return isOwnCell(value) ? value : encodeValue(value, 'data', refs)
}

export function fromCell(cell: Cell, refs?: Refs): unknown {
  return typeof cell === 'object' && cell !== null ? decodeValue(cell, refs) : cell
}

/** An estimate, for sizing shards and buffers. */
export function cellBytes(cell: Cell): number {
  if (cell === undefined || cell === null) return 0
  return typeof cell === 'string' || typeof cell === 'object' ? cell.length + 8 : 8
}

const isLarge = (cell: Cell): cell is Uint8Array => cell instanceof Uint8Array && cell.length >= LARGE_CELL_BYTES

function headOf(first: number, length: number): Buffer {
  const head = Buffer.alloc(5, first)
  head.writeUInt32BE(length, 1)
  return head
}

export function packCells(cells: Cell[]): Uint8Array {
  if (cells.length > FEW_CELLS || !cells.some(isLarge)) return encodeCbor(cells)
  // One copy, into a buffer of its own that a thread can take over. The encoder would grow a shared one to several times the size.
  const parts = cells.flatMap(cell => (isLarge(cell) ? [headOf(BYTES_HEAD, cell.length), cell] : [encodeCbor(cell)]))
  return Buffer.concat([headOf(ARRAY_HEAD, cells.length), ...parts])
}

/** For a payload with its head, where each cell is wanted by itself. */
export function unpackCells(payload: Uint8Array, count: number): Cell[] {
  const cells = decodeCbor(payload, 1)
  if (!Array.isArray(cells) || cells.length !== count) throw new ProtocolError(`payload does not hold ${count} values`)
  return cells as Cell[]
}
