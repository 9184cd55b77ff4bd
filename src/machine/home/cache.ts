import { createHash, randomBytes } from 'node:crypto'
import {
  createReadStream,
  mkdirSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  statSync,
  utimesSync,
  writeFileSync
} from 'node:fs'
import { type FileHandle, open, rm } from 'node:fs/promises'
import { uptime } from 'node:os'
import { join } from 'node:path'
import { debugFor } from '../../base/debug.js'
import { codeOf, ProtocolError } from '../../protocol/errors.js'
import { MIB } from '../../protocol/limits.js'
import type { BlobRef } from '../../protocol/messages/lease.js'
import { replaceFile } from '../disk.js'
import { writeError } from './stored-file.js'

const debug = debugFor('machine')

export const DEFAULT_CACHE_GB = 5
const SIZE_FILE = '.bytes'
/** In a folder whose files may not be on the disk yet. Syncing thousands of them one by one would take minutes. */
const FRESH_FILE = '.fresh'
const WRITEBACK_MS = 60_000
const DRAFT = 'draft-'
const ABANDONED_DRAFT_MS = 24 * 3600_000
/** Other processes cannot see our pins, so in a shared cache recent use has to do. */
const SHARED_GRACE_MS = 3600_000

/** A blob on its way into the cache. */
class BlobDraft {
  readonly #hash = createHash('sha256')
  #bytes = 0

  constructor(
    private readonly cache: Cache,
    private readonly path: string,
    private readonly file: FileHandle,
    private readonly expected?: BlobRef
  ) {}

  async write(piece: Uint8Array): Promise<void> {
    this.#bytes += piece.length
    if (this.#bytes > (this.expected?.bytes ?? Infinity))
      throw new ProtocolError('the blob is longer than it was said to be')
    this.#hash.update(piece)
    await this.file.writeFile(piece).catch((error: unknown) => Promise.reject(writeError(this.cache.dir, error)))
  }

  async commit(): Promise<BlobRef> {
    const hash = this.#hash.digest('hex')
    if (this.expected && this.expected.hash !== hash) throw new ProtocolError('the blob does not match its hash')
    await this.file.sync()
    await this.file.close()
    replaceFile(this.path, this.cache.pathOf(hash))
    return { hash, bytes: this.#bytes }
  }

  /** Does nothing after `commit`. */
  async discard(): Promise<void> {
    await this.file.close()
    await rm(this.path, { force: true })
  }
}

/** Blobs, and folders made from them, by name. Anything in it can be made again, so the least recently used goes. */
export class Cache {
  readonly dir: string
  readonly #pins = new Map<string, number>()

  constructor(
    root: string,
    private readonly options: { maxGb: number; shared: boolean; onEvict?(name: string): void }
  ) {
    this.dir = join(root, 'cache-1')
    if (options.shared)
      setInterval(() => [...this.#pins.keys()].forEach(name => this.touch(name)), SHARED_GRACE_MS / 4).unref()
  }

  pathOf(name: string): string {
    return join(this.dir, name)
  }

  names(): string[] {
    return statSync(this.dir, { throwIfNoEntry: false }) ? readdirSync(this.dir) : []
  }

  /** Marks the entry as just used, and returns whether it is there. */
  touch(name: string): boolean {
    try {
      utimesSync(this.pathOf(name), new Date(), new Date())
      return true
    } catch (error) {
      if (codeOf(error) !== 'ENOENT') debug('cannot mark %s as used: %s', this.pathOf(name), error)
      return false
    }
  }

  source(hash: string): { bytes: number; read(): AsyncIterable<Uint8Array> } | undefined {
    if (!this.touch(hash)) return undefined
    return {
      bytes: statSync(this.pathOf(hash)).size,
      read: () => createReadStream(this.pathOf(hash), { highWaterMark: MIB })
    }
  }

  /** Keeps the entry, present or future, until the returned function is called. */
  pin(name: string): () => void {
    this.#pins.set(name, (this.#pins.get(name) ?? 0) + 1)
    return () => {
      const left = this.#pins.get(name)! - 1
      if (left > 0) this.#pins.set(name, left)
      else this.#pins.delete(name)
    }
  }

  async draftBlob(expected?: BlobRef): Promise<BlobDraft> {
    const path = this.#draftPath()
    return new BlobDraft(
      this,
      path,
      await open(path, 'wx', 0o600).catch((error: unknown) => Promise.reject(writeError(this.dir, error))),
      expected
    )
  }

  /** Like `touch`, but first removes a folder that a power cut may have left with empty files. */
  hasFolder(name: string): boolean {
    const madeAtMs = statSync(join(this.pathOf(name), FRESH_FILE), { throwIfNoEntry: false })?.mtimeMs ?? Infinity
    if (madeAtMs < Date.now() - uptime() * 1000) this.#remove(name)
    return this.touch(name)
  }

  /** `fill` returns how many bytes it wrote. The folder appears under its name whole or not at all. */
  async addFolder(name: string, fill: (draft: string) => Promise<number>): Promise<void> {
    const draft = this.#draftPath()
    try {
      mkdirSync(draft)
      writeFileSync(join(draft, FRESH_FILE), '')
      writeFileSync(join(draft, SIZE_FILE), String(await fill(draft)))
      replaceFile(draft, this.pathOf(name))
      const mark = join(this.pathOf(name), FRESH_FILE)
      setTimeout(() => void rm(mark).catch(debug.swallow('cannot remove %s', mark)), WRITEBACK_MS).unref()
    } catch (error) {
      await rm(draft, { recursive: true, force: true })
      // Another process may have made the same folder meanwhile.
      if (!this.touch(name)) throw (error as { syscall?: string }).syscall ? writeError(this.dir, error) : error
      debug('cannot make %s, which is there all the same: %s', this.pathOf(name), error)
    }
  }

  trim(): void {
    const entries = this.names()
      .flatMap(name => this.#describe(name) ?? [])
      .sort((a, b) => a.usedAtMs - b.usedAtMs)
    let bytes = entries.reduce((sum, entry) => sum + entry.bytes, 0)
    for (const { name, usedAtMs, bytes: size } of entries) {
      const ageMs = Date.now() - usedAtMs
      const overCap =
        bytes > this.options.maxGb * 1024 * MIB &&
        !this.#pins.has(name) &&
        !(this.options.shared && ageMs < SHARED_GRACE_MS)
      if (!(name.startsWith(DRAFT) ? ageMs > ABANDONED_DRAFT_MS : overCap)) continue
      if (!this.#remove(name)) continue
      bytes -= size
      this.options.onEvict?.(name)
    }
  }

  /** Renames first, so that nobody finds half a folder under its name. */
  #remove(name: string): boolean {
    try {
      const doomed = this.#draftPath()
      renameSync(this.pathOf(name), doomed)
      rmSync(doomed, { recursive: true, force: true })
      return true
    } catch (error) {
      debug('cannot remove %s: %s', this.pathOf(name), error)
      return false
    }
  }

  #describe(name: string): { name: string; bytes: number; usedAtMs: number } | undefined {
    try {
      const stats = statSync(this.pathOf(name))
      const isWholeFolder = stats.isDirectory() && !name.startsWith(DRAFT)
      return {
        name,
        usedAtMs: stats.mtimeMs,
        bytes: isWholeFolder ? Number(readFileSync(join(this.pathOf(name), SIZE_FILE), 'utf8')) || 0 : stats.size
      }
    } catch (error) {
      debug('cannot measure %s: %s', this.pathOf(name), error)
      return undefined
    }
  }

  #draftPath(): string {
    try {
      mkdirSync(this.dir, { recursive: true, mode: 0o700 })
    } catch (error) {
      throw writeError(this.dir, error)
    }
    return this.pathOf(DRAFT + randomBytes(8).toString('hex'))
  }
}
