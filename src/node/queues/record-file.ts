import { closeSync, constants, fstatSync, ftruncateSync, mkdirSync, openSync, rmSync, writeSync } from 'node:fs'
import { dirname } from 'node:path'
import { debugFor } from '../../base/debug.js'
import { readAt } from '../../machine/disk.js'
import { writeError } from '../../machine/home/stored-file.js'
import { codeOf } from '../../protocol/errors.js'
import { KIB, MIB } from '../../protocol/limits.js'
import type { Entry } from '../../protocol/messages/queue.js'
import { decodeHeader, decodeRecord, isWholeRecord, PREFIX_BYTES, recordBytes } from '../../protocol/queues/records.js'

const debug = debugFor('queue')

export const PIECE_BYTES = 4 * MIB
const WINDOW_BYTES = 256 * KIB

/** A record, and the offsets in its file where it starts and ends. */
export interface Placed<Content = Entry> {
  entry: Content
  at: number
  end: number
}

export interface RecordFileHooks {
  /** `size` or `extent` has changed, the latter by this much. */
  onResize(file: RecordFile, grownBy: number): void
  /** Less of it is whole than was thought. */
  onDamage(file: RecordFile): void
}

/** Given a way to read the record's first bytes, and its length. Undefined if it is damaged. */
type Reader<Content> = (first: (bytes: number) => Buffer, length: number) => Content | undefined

const asEntry: Reader<Entry> = (first, length) => decodeRecord(first(length))
const asHeader: Reader<Entry> = first => decodeHeader(first(PREFIX_BYTES + first(PREFIX_BYTES).readUInt32BE()))
const asBytes: Reader<Buffer> = (first, length) => (isWholeRecord(first(length)) ? first(length) : undefined)

/**
 * One file of a job. It counts only up to its first damaged record, so a damaged copy is simply a shorter one, which
 * a merge makes whole. What follows the damage stays on the disk, and counts again once the gap is filled.
 */
export class RecordFile {
  /** How much of it is whole, as far as is known. Invariant: size <= extent. */
  size: number
  /** Until then, `size` may lie within a record. */
  #isChecked: boolean
  #isRemoved = false

  constructor(
    readonly name: string,
    readonly path: string,
    /** How long it is or has been. */
    public extent: number,
    private readonly hooks: RecordFileHooks
  ) {
    this.size = extent
    this.#isChecked = extent === 0
  }

  get isDamaged(): boolean {
    return this.size < this.extent
  }

  /** For the file's one writer. */
  append(bytes: Uint8Array): void {
    const wasWhole = !this.isDamaged
    const wasCut = this.#write(bytes, this.extent)
    const extent = this.extent + bytes.length
    this.#resize(wasWhole ? extent : this.size, extent)
    if (wasCut) this.check()
  }

  /** Adds what this copy lacks of whole records from another. False if something before them is lacking too. */
  extend(offset: number, records: Uint8Array): boolean {
    this.checkOnce()
    const known = this.size - offset
    if (known < 0) return false
    if (known >= records.length) return true
    const wasCut = this.#write(records.subarray(known), this.size)
    const end = offset + records.length
    this.#resize(this.#wholeFrom(end), Math.max(end, this.extent))
    if (wasCut) this.check()
    return this.size >= end
  }

  /** Whole records from `from`, as many as make one piece. Empty if none starts there. */
  piece(from: number, to = this.size): Buffer {
    const records: Buffer[] = []
    for (const { entry: record, end } of this.#read(asBytes, from, to)) {
      if (records.length > 0 && end - from > PIECE_BYTES) break
      records.push(record)
    }
    return Buffer.concat(records)
  }

  /** Ends before a damaged record. With `headersOnly`, it neither reads payloads nor checks anything. */
  records({ from = 0, to = this.size, headersOnly = false } = {}): Generator<Placed> {
    return this.#read(headersOnly ? asHeader : asEntry, from, to)
  }

  /** Checks one record at each step, and yields its length. */
  *verify(): Generator<number> {
    for (const { at, end } of this.#read(asBytes, 0, this.size)) yield end - at
  }

  /** Reads all of it, to find how much is whole. */
  check(): void {
    if (this.#isRemoved) return
    const believed = this.size
    this.#isChecked = true
    this.#resize(this.#wholeFrom(0), this.extent)
    if (this.size >= believed) return
    debug('%s: only %d of its %d bytes are whole', this.path, this.size, this.extent)
    this.hooks.onDamage(this)
  }

  checkOnce(): void {
    if (!this.#isChecked) this.check()
  }

  /** For a tail that the other copy shows to be no record at all, as a power cut leaves. */
  dropTail(): void {
    const descriptor = openSync(this.path, 'r+')
    try {
      ftruncateSync(descriptor, this.size)
    } finally {
      closeSync(descriptor)
    }
    this.#resize(this.size, this.size)
  }

  remove(): void {
    this.#isRemoved = true
    this.#resize(0, 0)
    rmSync(this.path, { force: true })
  }

  #resize(size: number, extent: number): void {
    const grownBy = extent - this.extent
    this.size = size
    this.extent = extent
    this.hooks.onResize(this, grownBy)
  }

  /** Where the run of whole records that starts at `from` ends. */
  #wholeFrom(from: number): number {
    let whole = from
    for (const { end } of this.#walk(asBytes, from, this.extent)) whole = end
    return whole
  }

  /** A record that cannot be read has the file checked, since the fault may also be in `from`, which a peer gives. */
  *#read<Content>(reader: Reader<Content>, from: number, to: number): Generator<Placed<Content>> {
    const limit = Math.min(to, this.size)
    let reached = from
    for (const placed of this.#walk(reader, from, limit)) {
      reached = placed.end
      yield placed
    }
    if (reached < limit) this.check()
  }

  *#walk<Content>(reader: Reader<Content>, from: number, to: number): Generator<Placed<Content>> {
    let window = { at: from, bytes: Buffer.alloc(0) as Buffer }
    let at = from
    const first = (length: number): Buffer => {
      if (at + length > window.at + window.bytes.length)
        window = { at, bytes: this.#bytesAt(at, Math.min(to - at, Math.max(length, WINDOW_BYTES))) }
      return window.bytes.subarray(at - window.at, at - window.at + length)
    }
    while (at < to) {
      const end = at + (recordBytes(first(PREFIX_BYTES)) ?? Infinity)
      const entry = end <= to ? reader(first, end - at) : undefined
      if (entry === undefined) return
      yield { entry, at, end }
      at = end
    }
  }

  /** Nothing, if the file has been deleted or the disk has lost that part. */
  #bytesAt(offset: number, length: number): Buffer {
    let descriptor: number | undefined
    try {
      descriptor = openSync(this.path, 'r')
      return readAt(descriptor, offset, length)
    } catch (error) {
      const isLost = codeOf(error) === 'ENOENT' || codeOf(error) === 'EIO'
      if (!isLost) throw error
      debug('cannot read %s at byte %d: %s', this.path, offset, error)
      return Buffer.alloc(0)
    } finally {
      if (descriptor !== undefined) closeSync(descriptor)
    }
  }

  /** Returns whether the file ended before `position`, because something has cut or deleted it. */
  #write(bytes: Uint8Array, position: number): boolean {
    let descriptor: number | undefined
    let length: number | undefined
    try {
      descriptor = this.#openToWrite()
      length = fstatSync(descriptor).size
      for (let done = 0; done < bytes.length;)
        done += writeSync(descriptor, bytes, done, bytes.length - done, position + done)
      return length < position
    } catch (error) {
      // A full disk may have taken a part of the record.
      if (descriptor !== undefined && length !== undefined) ftruncateSync(descriptor, length)
      throw writeError(this.path, error)
    } finally {
      if (descriptor !== undefined) closeSync(descriptor)
    }
  }

  #openToWrite(): number {
    const open = (): number => openSync(this.path, constants.O_WRONLY | constants.O_CREAT, 0o600)
    try {
      return open()
    } catch (error) {
      if (codeOf(error) !== 'ENOENT') throw error
      debug('the folder of %s has been deleted, and is made again', this.path)
      mkdirSync(dirname(this.path), { recursive: true, mode: 0o700 })
      return open()
    }
  }
}
