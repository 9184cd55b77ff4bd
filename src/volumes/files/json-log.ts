import { createHash } from 'node:crypto'
import { appendFileSync, closeSync, mkdirSync, openSync, statSync } from 'node:fs'
import { dirname } from 'node:path'
import * as v from 'valibot'
import { coalesce } from '../../base/async.js'
import { debugFor } from '../../base/debug.js'
import { readAt, syncFile, syncFolder } from '../../machine/disk.js'
import { writeAtomically, writeError } from '../../machine/home/stored-file.js'
import { ConfigurationError } from '../../protocol/errors.js'
import { MIB } from '../../protocol/limits.js'
import { batchesOf } from './batches.js'

const debug = debugFor('volume')

const VERSION = 2
/** From format 2 on, a line starts with this many hex digits of the SHA-256 of what follows them. */
const SUM_DIGITS = 8
const SUM_OPENING = '{"sum":"'
/** Far more than a line has. */
const READ_BYTES = 16 * MIB
const NEWLINE = 10

/** Items that are only ever added, by any number of processes. A line that is torn or damaged is passed over. */
export class JsonLog<T> {
  /** How many items the file is known to have. */
  length = 0
  /** Of the file that `length` and `#offset` are about. Another one means that the file has been replaced. */
  #inode = 0
  /** How far the file has been read. */
  #offset = 0
  /** Its folder has been synced since the file was made, so its name outlasts a power cut. */
  #isNameSafe = false

  constructor(
    private readonly path: string,
    private readonly item: v.GenericSchema<unknown, T>
  ) {}

  /** What has been added since the last call, or everything if the file has been replaced. */
  *readNew(): Generator<T> {
    const stats = statSync(this.path, { throwIfNoEntry: false })
    if (!stats || (stats.ino === this.#inode && stats.size === this.#offset)) return
    const isReplaced = stats.ino !== this.#inode || stats.size < this.#offset
    if (isReplaced) {
      this.#inode = stats.ino
      this.#offset = 0
      this.length = 0
    }
    const descriptor = openSync(this.path, 'r')
    try {
      while (this.#offset < stats.size) {
        const buffer = readAt(descriptor, this.#offset, Math.min(READ_BYTES, stats.size - this.#offset))
        const end = endOfLines(buffer)
        if (end === 0) return
        for (const line of buffer.toString('utf8', 0, end).split('\n')) yield* this.#parse(line)
        this.#offset += end
      }
    } finally {
      closeSync(descriptor)
    }
  }

  /** They are safe once `sync` has resolved. */
  append(items: T[]): void {
    const text = linesOf(items)
    try {
      if (!this.#isNameSafe) mkdirSync(dirname(this.path), { recursive: true, mode: 0o700 })
      appendFileSync(this.path, text, { mode: 0o600 })
    } catch (error) {
      this.#isNameSafe = false
      throw writeError(this.path, error)
    }
    const { ino, size } = statSync(this.path)
    // Unless another process has written too, there is no need to read them back.
    const isSameFile = this.#offset === 0 || ino === this.#inode
    const isOnlyWriter = isSameFile && size === this.#offset + Buffer.byteLength(text)
    if (!isOnlyWriter) return
    this.#inode = ino
    this.#offset = size
    this.length += items.length
  }

  readonly sync = coalesce(async () => {
    if (!statSync(this.path, { throwIfNoEntry: false })) return
    await syncFile(this.path)
    if (!this.#isNameSafe) await syncFolder(dirname(this.path))
    this.#isNameSafe = true
  })

  /** What another process adds meanwhile is lost. */
  replace(items: T[]): void {
    writeAtomically(this.path, linesOf(items))
    const { ino, size } = statSync(this.path)
    this.#inode = ino
    this.#offset = size
    this.length = items.length
    this.#isNameSafe = false
  }

  #parse(line: string): T[] {
    if (line === '') return []
    let parsed: { sum?: unknown; version?: unknown; items?: unknown } | null
    try {
      parsed = JSON.parse(line) as typeof parsed
    } catch (error) {
      debug('%s: passing over a torn line: %s', this.path, error)
      return []
    }
    const needsSum = parsed?.sum !== undefined || parsed?.version === VERSION
    if (needsSum && parsed?.sum !== sumOf(line.slice(SUM_OPENING.length + SUM_DIGITS))) {
      debug('%s: passing over a damaged line', this.path)
      return []
    }
    if (typeof parsed?.version === 'number' && parsed.version > VERSION)
      throw new ConfigurationError(
        `${this.path} has format ${parsed.version}, from a newer burla-node. Upgrade this one.`
      )
    const result = v.safeParse(v.array(this.item), parsed?.items)
    if (!result.success) {
      debug('%s: passing over a line whose items are not valid', this.path)
      return []
    }
    this.length += result.output.length
    return result.output
  }
}

/** Where the last whole line ends. A full buffer with no line break is all damage, and is passed over. */
function endOfLines(buffer: Buffer): number {
  const end = buffer.lastIndexOf(NEWLINE) + 1
  return end === 0 && buffer.length === READ_BYTES ? READ_BYTES : end
}

const sumOf = (text: string): string => createHash('sha256').update(text).digest('hex').slice(0, SUM_DIGITS)

/** It also starts with a line break, which parts it from a torn one. */
function lineOf(items: unknown[]): string {
  const rest = `","version":${VERSION},"items":${JSON.stringify(items)}}`
  return `\n${SUM_OPENING}${sumOf(rest)}${rest}\n`
}

const linesOf = (items: unknown[]): string => [...batchesOf(items, () => 0)].map(lineOf).join('')
