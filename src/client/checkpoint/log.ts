import { closeSync, fstatSync, fsyncSync, mkdirSync, openSync, writeFileSync } from 'node:fs'
import { dirname } from 'node:path'
import { debugFor } from '../../base/debug.js'
import { readAt } from '../../machine/disk.js'
import { writeError } from '../../machine/home/stored-file.js'
import { ConfigurationError } from '../../protocol/errors.js'
import { checksum, CHECKSUM_BYTES } from '../../protocol/hash.js'
import { MAX_PAYLOAD_BYTES, MIB } from '../../protocol/limits.js'

const debug = debugFor('client')

const VERSION = 1
const HEADER = Buffer.from(`burla-node checkpoint ${VERSION}\n`)
/** Starts every record, so that reading can pick up again after a torn one. */
const MARK = Buffer.from('\xb7burla\x1e\n', 'latin1')
const PREFIX_BYTES = MARK.length + 4 + CHECKSUM_BYTES
const SYNC_EVERY_MS = 1000

/** A file of checksummed records. It is only ever appended to, so a crash or a second writer cannot harm what is in it. */
export class RecordLog {
  readonly #descriptor: number
  /** Set while some record has not been synced. */
  #syncTimer: NodeJS.Timeout | undefined

  constructor(private readonly path: string) {
    try {
      mkdirSync(dirname(path), { recursive: true })
      this.#descriptor = openSync(path, 'a+', 0o600)
    } catch (error) {
      throw writeError(path, error)
    }
    try {
      this.#checkHeader()
    } catch (error) {
      closeSync(this.#descriptor)
      throw error
    }
  }

  /** Every whole record, with its position. */
  *records(): Generator<[position: number, body: Buffer]> {
    const { size } = fstatSync(this.#descriptor)
    for (let position = HEADER.length; position < size;) {
      const body = this.recordAt(position)
      if (body) {
        yield [position, body]
        position += PREFIX_BYTES + body.length
      } else {
        debug('checkpoint %s: passing over a torn or damaged record at byte %d', this.path, position)
        position = this.#nextMark(position + 1, size)
      }
    }
  }

  recordAt(position: number): Buffer | undefined {
    const prefix = readAt(this.#descriptor, position, PREFIX_BYTES)
    if (prefix.length < PREFIX_BYTES || !MARK.equals(prefix.subarray(0, MARK.length))) return undefined
    const body = readAt(
      this.#descriptor,
      position + PREFIX_BYTES,
      Math.min(prefix.readUInt32BE(MARK.length), MAX_PAYLOAD_BYTES + MIB)
    )
    return checksum(body).equals(prefix.subarray(-CHECKSUM_BYTES)) ? body : undefined
  }

  /** On return, the record outlasts this process. Within a second, it outlasts a power cut. */
  append(body: Uint8Array): void {
    const length = Buffer.alloc(4)
    length.writeUInt32BE(body.length)
    this.#write(Buffer.concat([MARK, length, checksum(body), body]))
    this.#syncTimer ??= setTimeout(() => this.#sync(), SYNC_EVERY_MS).unref()
  }

  close(): void {
    if (this.#syncTimer) this.#sync()
    closeSync(this.#descriptor)
  }

  #sync(): void {
    clearTimeout(this.#syncTimer)
    this.#syncTimer = undefined
    try {
      fsyncSync(this.#descriptor)
    } catch (error) {
      // What did not reach the disk fails its checksum, and is done again.
      debug('checkpoint %s: cannot sync: %s', this.path, error)
    }
  }

  #checkHeader(): void {
    const start = readAt(this.#descriptor, 0, HEADER.length + 8)
    if (HEADER.subarray(0, start.length).equals(start)) return this.#write(HEADER.subarray(start.length))
    const version = /^burla-node checkpoint (\d+)\n/.exec(start.toString('latin1'))?.[1]
    if (version === undefined)
      throw new ConfigurationError(
        `${this.path} is not a checkpoint, so it is left as it is. Give checkpoint the path of a new file.`
      )
    if (Number(version) !== VERSION)
      throw new ConfigurationError(`${this.path} has format ${version}, from a newer burla-node. Upgrade this one.`)
  }

  #nextMark(from: number, size: number): number {
    for (let position = from; position < size; position += MIB) {
      const found = readAt(this.#descriptor, position, MIB + MARK.length).indexOf(MARK)
      if (found >= 0) return position + found
    }
    return size
  }

  #write(bytes: Uint8Array): void {
    try {
      writeFileSync(this.#descriptor, bytes)
    } catch (error) {
      throw writeError(this.path, error)
    }
  }
}
