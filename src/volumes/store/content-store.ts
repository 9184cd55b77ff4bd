import { EventEmitter } from 'node:events'
import {
  chmodSync,
  closeSync,
  existsSync,
  linkSync,
  lstatSync,
  mkdirSync,
  openSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  statSync,
  writeFileSync
} from 'node:fs'
import { rm } from 'node:fs/promises'
import { join } from 'node:path'
import { yieldIfBusy, forEachLimit, coalesce, Mutex } from '../../base/async.js'
import { Tally } from '../../base/collections.js'
import { debugFor } from '../../base/debug.js'
import { present } from '../../base/invariant.js'
import { replaceFile, syncFile, syncFolder } from '../../machine/disk.js'
import { writeError } from '../../machine/home/stored-file.js'
import type { Content } from '../../protocol/messages/volume.js'
import { Checks } from '../files/checks.js'
import { CHUNK_BYTES, chunkFile, type Source, writeChunk } from '../files/chunks.js'
import { draftName } from '../files/copy-in.js'
import { Download, PROVIDE_ABOVE_BYTES, type Want } from '../transfer/download.js'
import { SYNCS_AT_ONCE } from '../transfer/transfers.js'
import type { VolumeMesh } from '../transfer/volume-mesh.js'

const debug = debugFor('volume')

const LIST_SUFFIX = '.list'
/** Of a copy that has been set aside. It may be the only one, and most of it may be right. */
const DAMAGED_SUFFIX = '.damaged'
const KEEP_DAMAGED_MS = 30 * 24 * 3600_000
const CHECKS_AT_ONCE = 2

function mendList(path: string, list: Buffer): void {
  const isRight = existsSync(path) && readFileSync(path).equals(list)
  if (!isRight) writeFileSync(path, list)
}

/** Content that is whole, and may not be on the disk yet. */
interface Draft {
  path: string
  bytes: number
  list: Buffer
  /** Set once it is being synced and renamed. From then on, `remove` leaves it alone. */
  settling?: Promise<void>
}

interface FetchOptions {
  /** Otherwise they need not outlast a power cut, and nobody waits for the disk. */
  isDurable?: boolean
  onBytes?: (bytes: number) => void
}

interface StoreEvents {
  added: []
  unpinned: []
  /** For whatever reason. */
  gone: [hash: string]
  lost: []
  damaged: [setAsideAt: string]
}

/**
 * The content of files that a node has, each in a file named by its hash. It knows nothing of what the content is for.
 * Workers get copies of its files, or read-only links, and a change through one of those shows as damage.
 */
export class ContentStore extends EventEmitter<StoreEvents> {
  /** The bytes of all content here, drafts too, by hash. Least recently used first. */
  readonly sizes = new Map<string, number>()
  /** About to be removed. Any use spares it. */
  readonly doomed = new Set<string>()
  /** From other peers, since the node started. */
  receivedBytes = 0
  /** By hash. Invariant: each is in `sizes` too. */
  readonly #drafts = new Map<string, Draft>()
  /** Content that has its name, and that nobody has waited for the disk to take. None of it is a draft. */
  readonly #unsynced = new Set<string>()
  readonly #pins = new Tally<string>()
  readonly #checks: Checks
  /** By hash: the download that is fetching it. There is one at most. */
  readonly #underWay = new Map<string, Promise<void>>()
  /** The DHT is told of one file at a time. */
  readonly #announcements = new Mutex()
  readonly #syncNames = coalesce(() => syncFolder(this.dir))

  /** `draftDir` is on the same file system. With `isShared`, other processes use the same folder. */
  constructor(
    readonly dir: string,
    private readonly draftDir: string,
    private readonly volumes: VolumeMesh,
    private readonly isShared: boolean
  ) {
    super()
    this.#checks = new Checks(dir)
  }

  /** Someone who clears a disk may have deleted them. */
  makeFolders(): void {
    for (const dir of [this.dir, this.draftDir]) mkdirSync(dir, { recursive: true, mode: 0o700 })
  }

  /** Also notices files that someone has deleted. */
  async readDisk(): Promise<void> {
    this.makeFolders()
    const all = readdirSync(this.dir)
    for (const name of all.filter(one => one.endsWith(DAMAGED_SUFFIX))) {
      if (this.ageMs(name) > KEEP_DAMAGED_MS) rmSync(join(this.dir, name), { force: true })
    }
    const names = new Set(all.filter(name => /^[0-9a-f]{64}$/.test(name)))
    for (const hash of this.sizes.keys()) {
      const isDeleted = !names.has(hash) && !this.#drafts.has(hash)
      if (isDeleted) this.#lose(hash)
    }
    for (const hash of names) {
      if (!this.sizes.has(hash)) this.#notice(hash)
      await yieldIfBusy()
    }
  }

  has(hash: string): boolean {
    // Another process may have stored it, or removed it.
    if (this.isShared && !this.#drafts.has(hash)) {
      const isOnDisk = this.#notice(hash)
      if (!isOnDisk) this.sizes.delete(hash)
    }
    return this.sizes.has(hash)
  }

  /** Good once `settle` has resolved for it. */
  pathOf(hash: string): string {
    return this.#drafts.get(hash)?.path ?? join(this.dir, hash)
  }

  draftPath(): string {
    return join(this.draftDir, draftName())
  }

  /** Since it was stored, or last asked to be kept. */
  ageMs(hash: string): number {
    return Date.now() - (lstatSync(this.pathOf(hash), { throwIfNoEntry: false })?.ctimeMs ?? 0)
  }

  find(hash: string): Source | undefined {
    if (!this.has(hash)) return undefined
    const orVerify = <T>(read: () => T): T => {
      try {
        return read()
      } catch (error) {
        this.verify(hash).catch(debug.swallow('cannot verify the content %s', hash))
        throw error
      }
    }
    return {
      bytes: present(this.sizes.get(hash), 'content in the store has a size'),
      open: () => orVerify(() => openSync(this.pathOf(hash), 'r')),
      list: () => this.#drafts.get(hash)?.list ?? orVerify(() => readFileSync(this.pathOf(hash) + LIST_SUFFIX))
    }
  }

  /** Makes it the most recently used. */
  use(hash: string): void {
    this.doomed.delete(hash)
    const bytes = this.sizes.get(hash)
    if (bytes === undefined) return
    this.sizes.delete(hash)
    this.sizes.set(hash, bytes)
  }

  /** Keeps them, present or future, until the returned function is first called. */
  pin(hashes: string[]): () => void {
    for (const hash of hashes) {
      this.use(hash)
      this.#pins.add(hash)
    }
    let isPinned = true
    return () => {
      if (!isPinned) return
      isPinned = false
      for (const hash of hashes) this.#pins.remove(hash)
      if (hashes.length > 0) this.emit('unpinned')
    }
  }

  isPinned(hash: string): boolean {
    return this.#pins.has(hash)
  }

  /** Copies a file that a call has written, and closes it. A copy, since the call may still have it open. */
  async takeIn(source: number, bytes: number): Promise<Content> {
    const draft = this.draftPath()
    let target: number | undefined
    try {
      const { list, ...content } = await chunkFile(source, bytes, (index, chunk) => {
        // Opened in here, so that `chunkFile` closes `source` if that fails.
        target ??= openSync(draft, 'wx')
        return writeChunk(target, index, chunk)
      })
      this.#add(content, draft, list)
      return content
    } catch (error) {
      rmSync(draft, { force: true })
      throw writeError(this.dir, error)
    } finally {
      if (target !== undefined) closeSync(target)
    }
  }

  /** Gets those that are not here or are damaged, and resolves when all are sound on the disk. Pin them first. */
  async fetch(wants: Want[], signal: AbortSignal, { isDurable = true, onBytes }: FetchOptions = {}): Promise<void> {
    const receiver = {
      draftPath: () => this.draftPath(),
      add: (want: Want, draft: string, list: Buffer) => this.#add(want, draft, list),
      onBytes: (bytes: number, hasTravelled: boolean) => {
        if (hasTravelled) this.receivedBytes += bytes
        onBytes?.(bytes)
      }
    }
    const doubtful = wants.filter(({ hash }) => this.has(hash) && !this.isSound(hash))
    await forEachLimit(doubtful, CHECKS_AT_ONCE, ({ hash }) => this.verify(hash))
    // Whoever started on one may give up, and then we go on.
    for (;;) {
      const missing = new Map(wants.filter(want => !this.has(want.hash)).map(want => [want.hash, want]))
      if (missing.size === 0) break
      this.makeFolders()
      const others = [...missing.keys()].flatMap(hash => this.#underWay.get(hash) ?? [])
      const own = [...missing.values()].filter(want => !this.#underWay.has(want.hash))
      const fetching = new Download(this.volumes, receiver, signal).run(own).finally(() => {
        for (const { hash } of own) this.#underWay.delete(hash)
      })
      for (const { hash } of own) this.#underWay.set(hash, fetching)
      await fetching.catch(async (error: unknown) => {
        await this.settle(own.map(want => want.hash))
        throw error
      })
      // Their errors go to those who started them.
      await Promise.allSettled(others)
    }
    if (isDurable) await this.settle(wants.map(want => want.hash))
  }

  /** Resolves when those of them that are here would outlast a power cut. */
  async settle(hashes: string[]): Promise<void> {
    const drafts = hashes.filter(hash => this.#drafts.has(hash))
    await forEachLimit(drafts, SYNCS_AT_ONCE, async hash => {
      const draft = this.#drafts.get(hash)
      if (!draft) return
      draft.settling ??= this.#settle(hash, draft)
      await draft.settling
    })
    const unsynced = hashes.filter(hash => this.#unsynced.has(hash))
    await forEachLimit(unsynced, SYNCS_AT_ONCE, async hash => {
      const path = this.pathOf(hash)
      if ((this.sizes.get(hash) ?? 0) > CHUNK_BYTES) await syncFile(path + LIST_SUFFIX)
      await syncFile(path, 'r')
      this.#unsynced.delete(hash)
    })
    if (drafts.length + unsynced.length > 0) await this.#syncNames()
  }

  /** Makes `target` a read-only name of the content, unless it is one. That is on the same file system. */
  async link(hash: string, target: string, isExecutable: boolean): Promise<void> {
    await this.#drafts.get(hash)?.settling
    const draft = this.#drafts.get(hash)
    // Only content with its name is watched for changes. After a power cut, it is read before it is used.
    if (draft) this.#placeUnsynced(hash, draft)
    const path = this.pathOf(hash)
    const { ino, mode } = statSync(path)
    const there = lstatSync(target, { throwIfNoEntry: false })
    if (isExecutable && !(mode & 0o100)) this.#checks.changing(hash, () => chmodSync(path, 0o555))
    if (there?.ino === ino) return
    if (there) rmSync(target, { recursive: true })
    this.#checks.changing(hash, () => linkSync(path, target))
  }

  /** Removes a name that `link` has made. */
  unlink(hash: string, target: string): void {
    this.#checks.changing(hash, () => rmSync(target, { force: true }))
  }

  /** Makes its `ageMs` start again. */
  renew(hash: string): void {
    const path = this.pathOf(hash)
    if (this.isShared) this.#checks.changing(hash, () => chmodSync(path, statSync(path).mode & 0o555))
  }

  /** Whether it is here, and has not changed on the disk since its content was last found right. */
  isSound(hash: string): boolean {
    return this.#drafts.has(hash) || (this.has(hash) && this.#checks.stateOf(hash) === 'sound')
  }

  /** Whether it is here, as far as that can be told without reading all that has not been read since the start. */
  async holds(hash: string): Promise<boolean> {
    const hasChanged = !this.#drafts.has(hash) && this.has(hash) && this.#checks.stateOf(hash) === 'changed'
    if (hasChanged) await this.verify(hash)
    return this.has(hash)
  }

  /** Since its content was last found right. Infinite if it has changed since, or has not been read since the start. */
  uncheckedMs(hash: string): number {
    return this.#drafts.has(hash) ? 0 : this.#checks.ageMs(hash)
  }

  /** Reads it, and sets it aside if it is damaged. `pace` is awaited after each chunk. */
  async verify(hash: string, pace?: (bytes: number) => Promise<void>): Promise<void> {
    if (!this.sizes.has(hash) || this.#drafts.has(hash)) return
    const found = await this.#checks.read(hash, hash, pace)
    // A sound copy may have come meanwhile.
    if (!this.sizes.has(hash) || this.#drafts.has(hash)) return
    const path = this.pathOf(hash)
    if (found) {
      // It may be the stored list or size that was wrong.
      if (found.bytes > CHUNK_BYTES) mendList(path + LIST_SUFFIX, found.list)
      this.sizes.set(hash, found.bytes)
      return
    }
    if (this.isSound(hash)) return
    if (existsSync(path)) {
      replaceFile(path, path + DAMAGED_SUFFIX)
      this.emit('damaged', path + DAMAGED_SUFFIX)
    }
    this.#lose(hash)
  }

  async remove(hash: string): Promise<void> {
    if (this.#drafts.get(hash)?.settling) return
    const path = this.pathOf(hash)
    const bytes = this.sizes.get(hash) ?? 0
    this.#drafts.delete(hash)
    this.#forget(hash)
    if (bytes <= CHUNK_BYTES) return rmSync(path, { force: true })
    // Freeing a large file takes a while, in which it may be stored again.
    rmSync(path + LIST_SUFFIX, { force: true })
    const aside = this.draftPath()
    if (lstatSync(path, { throwIfNoEntry: false })) renameSync(path, aside)
    await rm(aside, { force: true })
  }

  #forget(hash: string): void {
    const mayBeProvided = (this.sizes.get(hash) ?? 0) > PROVIDE_ABOVE_BYTES
    if (mayBeProvided) this.volumes.mesh.dht.unprovide(hash).catch(debug.swallow('cannot stop providing %s', hash))
    this.sizes.delete(hash)
    this.doomed.delete(hash)
    this.#unsynced.delete(hash)
    this.#checks.forget(hash)
    this.emit('gone', hash)
  }

  #lose(hash: string): void {
    debug('the content %s is damaged, or has been deleted from the store', hash)
    this.#forget(hash)
    this.emit('lost')
  }

  /** Takes note of the content if it is on the disk, and returns whether it is. */
  #notice(hash: string): boolean {
    const stats = statSync(join(this.dir, hash), { throwIfNoEntry: false })
    // An empty hash, which stands for no content, names the store's own folder.
    if (!stats?.isFile()) return false
    if (!this.sizes.has(hash)) this.sizes.set(hash, stats.size)
    return true
  }

  #add({ hash, bytes }: Content, path: string, list: Buffer): void {
    if (this.isSound(hash)) rmSync(path)
    else {
      this.#drafts.set(hash, { path, bytes, list })
      this.sizes.set(hash, bytes)
      this.emit('added')
    }
    this.use(hash)
  }

  #place(hash: string, draft: string): void {
    const target = join(this.dir, hash)
    chmodSync(draft, 0o444)
    replaceFile(draft, target)
    this.#checks.vouchFor(hash)
    if (existsSync(target + DAMAGED_SUFFIX)) rmSync(target + DAMAGED_SUFFIX)
  }

  #placeUnsynced(hash: string, { path, bytes, list }: Draft): void {
    if (bytes > CHUNK_BYTES) writeFileSync(join(this.dir, hash) + LIST_SUFFIX, list)
    this.#place(hash, path)
    this.#drafts.delete(hash)
    this.#unsynced.add(hash)
  }

  async #settle(hash: string, { path, bytes, list }: Draft): Promise<void> {
    const target = join(this.dir, hash)
    try {
      if (bytes > CHUNK_BYTES) {
        writeFileSync(target + LIST_SUFFIX, list)
        await syncFile(target + LIST_SUFFIX)
      }
      await syncFile(path)
      this.#place(hash, path)
    } catch (error) {
      rmSync(path, { force: true })
      this.#forget(hash)
      throw writeError(this.dir, error)
    } finally {
      this.#drafts.delete(hash)
    }
    if (bytes > PROVIDE_ABOVE_BYTES && !this.isShared)
      void this.#announcements.run(() => this.volumes.mesh.dht.provide(hash))
  }
}
