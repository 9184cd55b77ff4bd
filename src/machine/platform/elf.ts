// The libraries that a compiled file names. Asking `ldd` takes a process for each file, and an environment has thousands.
import { closeSync, openSync, readSync } from 'node:fs'
import { debugFor } from '../../base/debug.js'

const debug = debugFor('machine')

/** How a file of 64 bits starts, with the low byte first. */
const MAGIC = Buffer.from('\x7fELF\x02\x01', 'latin1')
const Bytes = { header: 64, segment: 56, entry: 16, name: 256, table: 1 << 16 } as const
const SegmentType = { load: 1, dynamic: 2 } as const
const Tag = { needed: 1n, strings: 5n } as const

function read(fd: number, position: number, length: number): Buffer {
  const bytes = Buffer.alloc(Math.min(length, Bytes.table))
  return bytes.subarray(0, readSync(fd, bytes, 0, bytes.length, position))
}

const numberAt = (bytes: Buffer, at: number): number => Number(bytes.readBigUInt64LE(at))
const rowsOf = (table: Buffer, size: number): Buffer[] =>
  Array.from({ length: Math.floor(table.length / size) }, (_, row) => table.subarray(row * size))

function readNeeded(fd: number): string[] {
  const header = read(fd, 0, Bytes.header)
  if (!header.subarray(0, MAGIC.length).equals(MAGIC)) return []
  const table = read(fd, numberAt(header, 32), header.readUInt16LE(56) * Bytes.segment)
  const segments = rowsOf(table, Bytes.segment).map(row => ({
    type: row.readUInt32LE(0),
    offset: numberAt(row, 8),
    address: numberAt(row, 16),
    size: numberAt(row, 32)
  }))
  const dynamic = segments.find(({ type }) => type === SegmentType.dynamic)
  if (!dynamic) return []
  const entries = rowsOf(read(fd, dynamic.offset, dynamic.size), Bytes.entry)
  const valuesOf = (tag: bigint): number[] =>
    entries.filter(entry => entry.readBigUInt64LE(0) === tag).map(entry => numberAt(entry, 8))
  // The names are given by where they will be in memory.
  const [strings = -1] = valuesOf(Tag.strings)
  const holder = segments.find(
    ({ type, address, size }) => type === SegmentType.load && address <= strings && strings < address + size
  )
  if (!holder) return []
  return valuesOf(Tag.needed).map(at => {
    const name = read(fd, strings - holder.address + holder.offset + at, Bytes.name)
    return name.toString('utf8', 0, name.indexOf(0))
  })
}

/** Such as `libz.so.1`. Empty for a file of another kind, or one that cannot be read. */
export function librariesNamedBy(path: string): string[] {
  let fd: number | undefined
  try {
    fd = openSync(path, 'r')
    return readNeeded(fd)
  } catch (error) {
    debug('cannot read which libraries %s needs: %s', path, error)
    return []
  } finally {
    if (fd !== undefined) closeSync(fd)
  }
}
