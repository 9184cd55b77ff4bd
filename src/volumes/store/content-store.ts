import { EventEmitter } from 'node:events'
import {
  chmodSync,
  closeSync,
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
import { debugFor } from '../../base/debug.js'
import { present } from '../../base/invariant.js'
import { syncFile, syncFolder } from '../../machine/disk.js'
import { writeError } from '../../machine/home/stored-file.js'
import { codeOf } from '../../protocol/errors.js'
import type { Content } from '../../protocol/messages/volume.js'
import { CHUNK_BYTES, chunkFile, type Source, writeChunk } from '../files/chunks.js'
import { draftName } from '../files/copy-in.js'
import { Download, PROVIDE_ABOVE_BYTES, type Want } from '../transfer/download.js'
import { setFileTime, SYNCS_AT_ONCE } from '../transfer/transfers.js'
import type { VolumeMesh } from '../transfer/volume-mesh.js'

const debug = debugFor('volume')

const LIST_SUFFIX = '.list'

/** Content that is whole, and may not be on the disk yet. */
interface Draft {
  path: string
  bytes: number
  list: Buffer
  /** Set once it is being synced and renamed. From then on, `remove` leaves it alone. */
  settling?: Promise<void>
}

/** The content of files that a node has, each in a file named by its hash. One that has its name is whole on the disk. */
export class ContentStore extends EventEmitter<{ added: []; lost: [] }> {
  /** The bytes of all content here, drafts too, by hash. Least recently used first. */
  readonly sizes = new Map<string, number>()
  /** About to be removed. Any use spares it. */
  readonly doomed = new Set<string>()
  /** From other peers, since the node started. */
  receivedBytes = 0
  /** By hash. Invariant: each is in `sizes` too. */
  readonly #drafts = new Map<string, Draft>()
  /** How often each hash is pinned. Invariant: no count is 0. */
  readonly #pins = new Map<string, number>()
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
  }

  /** Also notices files that someone has deleted. */
  async readDisk(): Promise<void> {
    mkdirSync(this.dir, { recursive: true, mode: 0o700 })
    const names = new Set(readdirSync(this.dir).filter(name => /^[0-9a-f]{64}$/.test(name)))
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
      this.#pins.set(hash, (this.#pins.get(hash) ?? 0) + 1)
    }
    let isPinned = true
    return () => {
      if (!isPinned) return
      isPinned = false
      for (const hash of hashes) {
        const count = present(this.#pins.get(hash), 'pinned content has a count')
        if (count === 1) this.#pins.delete(hash)
        else this.#pins.set(hash, count - 1)
      }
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

  /** Gets those that are not here, and resolves when all are on the disk. Pin them first. */
  async fetch(wants: Want[], signal: AbortSignal): Promise<void> {
    const receiver = {
      draftPath: () => this.draftPath(),
      add: (want: Want, draft: string, list: Buffer) => this.#add(want, draft, list),
      onBytes: (bytes: number, hasTravelled: boolean) => {
        if (hasTravelled) this.receivedBytes += bytes
      }
    }
    // Whoever started on one may give up, and then we go on.
    for (;;) {
      const missing = new Map(wants.filter(want => !this.has(want.hash)).map(want => [want.hash, want]))
      if (missing.size === 0) break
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
    await this.settle(wants.map(want => want.hash))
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
    if (drafts.length > 0) await this.#syncNames()
  }

  /** Makes its `ageMs` start again. */
  renew(hash: string): void {
    if (this.isShared) chmodSync(this.pathOf(hash), 0o444)
  }

  /** Removes it if it is damaged. */
  async verify(hash: string): Promise<void> {
    if (!this.sizes.has(hash) || this.#drafts.has(hash)) return
    try {
      const found = await chunkFile(openSync(this.pathOf(hash), 'r'), statSync(this.pathOf(hash)).size)
      if (found.hash === hash) {
        // It may be the stored list or size that was wrong.
        if (found.bytes > CHUNK_BYTES) writeFileSync(this.pathOf(hash) + LIST_SUFFIX, found.list)
        this.sizes.set(hash, found.bytes)
        return
      }
    } catch (error) {
      debug('cannot verify the content %s: %s', hash, error)
      const isThere = lstatSync(this.pathOf(hash), { throwIfNoEntry: false }) !== undefined
      // Other errors, such as too many open files, say nothing about the content.
      if (isThere && codeOf(error) !== 'EIO') return
    }
    debug('the content %s is damaged or gone, so it is dropped', hash)
    await this.remove(hash).catch(debug.swallow('cannot remove the content %s', hash))
    this.emit('lost')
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
  }

  #lose(hash: string): void {
    debug('the content %s has been deleted from the store', hash)
    this.#forget(hash)
    this.emit('lost')
  }

  /** Takes note of the content if it is on the disk, and returns whether it is. */
  #notice(hash: string): boolean {
    const stats = statSync(join(this.dir, hash), { throwIfNoEntry: false })
    if (stats && !this.sizes.has(hash)) this.sizes.set(hash, stats.size)
    return stats !== undefined
  }

  #add({ hash, bytes }: Content, path: string, list: Buffer): void {
    if (this.has(hash)) rmSync(path)
    else {
      this.#drafts.set(hash, { path, bytes, list })
      this.sizes.set(hash, bytes)
      this.emit('added')
    }
    this.use(hash)
  }

  async #settle(hash: string, { path, bytes, list }: Draft): Promise<void> {
    const target = join(this.dir, hash)
    try {
      if (bytes > CHUNK_BYTES) {
        writeFileSync(target + LIST_SUFFIX, list)
        await syncFile(target + LIST_SUFFIX)
      }
      setFileTime(path, Date.now())
      await syncFile(path)
      chmodSync(path, 0o444)
      renameSync(path, target)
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
