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
import { syncFile, syncFolder } from '../../machine/disk.js'
import { writeError } from '../../machine/home/stored-file.js'
import type { Content } from '../../protocol/messages/volume.js'
import { CHUNK_BYTES, chunkFile, type Source, writeChunk } from '../files/chunks.js'
import { draftName } from '../files/copy-in.js'
import { Download, PROVIDE_ABOVE_BYTES, type Want } from '../transfer/download.js'
import { setFileTime, SYNCS_AT_ONCE } from '../transfer/transfers.js'
import type { VolumeMesh } from '../transfer/volume-mesh.js'

const LIST_SUFFIX = '.list'

interface Draft {
  path: string
  list: Buffer
  settling?: Promise<void>
}

/** The content of files that a node has, each in a file named by its hash. One that has its name is whole on the disk. */
export class ContentStore extends EventEmitter<{ added: []; lost: [] }> {
  /** Least recently used first. */
  readonly sizes = new Map<string, number>()
  /** About to be removed. Any use spares it. */
  readonly doomed = new Set<string>()
  receivedBytes = 0
  readonly #drafts = new Map<string, Draft>()
  readonly #pins = new Map<string, number>()
  readonly #underWay = new Map<string, Promise<void>>()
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
    for (const hash of this.sizes.keys()) if (!names.has(hash) && !this.#drafts.has(hash)) this.#lose(hash)
    for (const hash of names) {
      if (!this.sizes.has(hash)) this.#notice(hash)
      await yieldIfBusy()
    }
  }

  has(hash: string): boolean {
    if (this.isShared && !this.#drafts.has(hash) && !this.#notice(hash)) this.sizes.delete(hash)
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
    const orLose = <T>(read: () => T): T => {
      try {
        return read()
      } catch (error) {
        void this.verify(hash)
        throw error
      }
    }
    return {
      bytes: this.sizes.get(hash)!,
      open: () => orLose(() => openSync(this.pathOf(hash), 'r')),
      list: () => this.#drafts.get(hash)?.list ?? orLose(() => readFileSync(this.pathOf(hash) + LIST_SUFFIX))
    }
  }

  use(hash: string): void {
    const bytes = this.sizes.get(hash)
    this.doomed.delete(hash)
    if (this.sizes.delete(hash)) this.sizes.set(hash, bytes!)
  }

  /** Keeps them, present or future, until the returned function is called. */
  pin(hashes: string[]): () => void {
    for (const hash of hashes) {
      this.use(hash)
      this.#pins.set(hash, (this.#pins.get(hash) ?? 0) + 1)
    }
    return () => {
      for (const hash of hashes.splice(0)) {
        if (this.#pins.get(hash) === 1) this.#pins.delete(hash)
        else this.#pins.set(hash, this.#pins.get(hash)! - 1)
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
      const { list, ...content } = await chunkFile(source, bytes, (index, chunk) =>
        writeChunk((target ??= openSync(draft, 'wx')), index, chunk)
      )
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
      onBytes: (bytes: number, hasTravelled: boolean) => void (this.receivedBytes += hasTravelled ? bytes : 0)
    }
    // Whoever started on one may give up, and then we go on.
    for (
      let missing;
      (missing = new Map(wants.filter(want => !this.has(want.hash)).map(want => [want.hash, want]))).size > 0;
    ) {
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
      await Promise.allSettled(others)
    }
    await this.settle(wants.map(want => want.hash))
  }

  /** Resolves when those of them that are here would outlast a power cut. */
  async settle(hashes: string[]): Promise<void> {
    const drafts = hashes.filter(hash => this.#drafts.has(hash))
    await forEachLimit(drafts, SYNCS_AT_ONCE, async hash => {
      const draft = this.#drafts.get(hash)
      if (draft) await (draft.settling ??= this.#settle(hash, draft))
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
      const {
        hash: found,
        bytes,
        list
      } = await chunkFile(openSync(this.pathOf(hash), 'r'), statSync(this.pathOf(hash)).size)
      if (found === hash && bytes > CHUNK_BYTES) writeFileSync(this.pathOf(hash) + LIST_SUFFIX, list)
      if (found === hash) return void this.sizes.set(hash, bytes)
    } catch (error) {
      if (lstatSync(this.pathOf(hash), { throwIfNoEntry: false }) && (error as { code?: string }).code !== 'EIO') return
    }
    await this.remove(hash).catch(() => {})
    this.emit('lost')
  }

  async remove(hash: string): Promise<void> {
    if (this.#drafts.get(hash)?.settling) return
    const [path, bytes = 0, doomed] = [this.pathOf(hash), this.sizes.get(hash), this.draftPath()]
    this.#drafts.delete(hash)
    this.#forget(hash)
    if (bytes <= CHUNK_BYTES) return rmSync(path, { force: true })
    // Freeing a large file takes a while, in which it may be stored again.
    rmSync(path + LIST_SUFFIX, { force: true })
    if (lstatSync(path, { throwIfNoEntry: false })) renameSync(path, doomed)
    await rm(doomed, { force: true })
  }

  #forget(hash: string): void {
    if (this.sizes.get(hash)! > PROVIDE_ABOVE_BYTES) this.volumes.mesh.dht.unprovide(hash).catch(() => {})
    this.sizes.delete(hash)
    this.doomed.delete(hash)
  }

  #lose(hash: string): void {
    this.#forget(hash)
    this.emit('lost')
  }

  #notice(hash: string): boolean {
    const stats = statSync(join(this.dir, hash), { throwIfNoEntry: false })
    if (stats && !this.sizes.has(hash)) this.sizes.set(hash, stats.size)
    return stats !== undefined
  }

  #add({ hash, bytes }: Content, path: string, list: Buffer): void {
    if (this.has(hash)) rmSync(path)
    else {
      this.#drafts.set(hash, { path, list })
      this.sizes.set(hash, bytes)
      this.emit('added')
    }
    this.use(hash)
  }

  async #settle(hash: string, { path, list }: Draft): Promise<void> {
    const [target, bytes] = [join(this.dir, hash), this.sizes.get(hash)!]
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
