import { closeSync, fstatSync, openSync, type Stats } from 'node:fs'
import { forEachLimit, yieldIfBusy } from '../../base/async.js'
import { getOrAdd } from '../../base/collections.js'
import { debugFor } from '../../base/debug.js'
import { MIB } from '../../protocol/limits.js'
import { lookOf } from '../files/checks.js'
import { CHUNK_BYTES, chunkFile, type Source } from '../files/chunks.js'
import { pathOfOpen, READ_PLAIN_FILE } from '../files/platform.js'
import type { KnownHashes } from './hashes.js'
import type { OfferedFile } from './selection.js'
import { UNREAD } from './snapshot.js'

const debug = debugFor('volume')

const READS_AT_ONCE = 4
/** Of replaced files, which take a descriptor and their room on the disk until the job ends. */
const MAX_HELD_FILES = 500
const MAX_HELD_BYTES = 1024 * MIB

/** Reads the files of a script's folder as they were in a snapshot, or not at all. */
export class Originals {
  /** The chunk lists of large files, while they are being made and afterwards. Undefined if the file has changed. */
  readonly #lists = new WeakMap<OfferedFile, Promise<Buffer | undefined>>()
  /** By how it looked: a descriptor of each file that an output has replaced. */
  readonly #held = new Map<string, number>()
  #heldBytes = 0

  constructor(readonly hashes: KnownHashes) {}

  /** Gives each its hash, unless it has changed or cannot be read. */
  async hash(files: OfferedFile[], signal: AbortSignal): Promise<void> {
    const unread = files.filter(({ file }) => file.hash === UNREAD)
    await forEachLimit(unread, READS_AT_ONCE, async one => {
      signal.throwIfAborted()
      await this.#listOf(one)
      await yieldIfBusy()
    })
  }

  /** For a file that has its hash. Undefined if it has changed. */
  async sourceOf(one: OfferedFile): Promise<Source | undefined> {
    const { bytes } = one.file
    // Nobody asks for the list of a single chunk.
    const list = bytes <= CHUNK_BYTES ? Buffer.alloc(0) : await this.#listOf(one)
    return list && { bytes, open: () => this.#open(one), list: () => list }
  }

  /** Before an output replaces a file that later calls may still read as it was. */
  hold(real: string, stats: Stats): void {
    const fits = this.#held.size < MAX_HELD_FILES && this.#heldBytes + stats.size <= MAX_HELD_BYTES
    if (!pathOfOpen || !fits) return
    try {
      this.#held.set(lookOf(stats), openSync(real, READ_PLAIN_FILE))
      this.#heldBytes += stats.size
    } catch (error) {
      debug('cannot hold on to %s: %s', real, error)
    }
  }

  letGo(): void {
    for (const descriptor of this.#held.values()) closeSync(descriptor)
    this.#held.clear()
    this.#heldBytes = 0
  }

  #open({ real, stats, file }: OfferedFile): number {
    const held = this.#held.get(lookOf(stats))
    if (held !== undefined && pathOfOpen) return openSync(pathOfOpen(held), 'r')
    const descriptor = openSync(real, READ_PLAIN_FILE)
    // Whoever reads it checks that against the hash, which a log that has only grown passes.
    if (file.hash !== UNREAD) return descriptor
    const now = fstatSync(descriptor)
    // Its `ctime` also moves when it gets another link.
    if (now.ino === stats.ino && now.size === stats.size && now.mtimeMs === stats.mtimeMs) return descriptor
    closeSync(descriptor)
    throw new Error('it has changed')
  }

  #listOf(one: OfferedFile): Promise<Buffer | undefined> {
    return getOrAdd(this.#lists, one, () => this.#read(one).catch(debug.swallow('cannot read %s', one.real)))
  }

  async #read(one: OfferedFile): Promise<Buffer> {
    const readAtMs = Date.now()
    const { hash, list } = await chunkFile(this.#open(one), one.file.bytes)
    closeSync(this.#open(one))
    if (one.file.hash !== UNREAD && one.file.hash !== hash) throw new Error('it has changed')
    one.file.hash = hash
    this.hashes.set(one.path, one.stats, hash, readAtMs)
    return list
  }
}
