import {
  chmodSync,
  constants,
  copyFileSync,
  existsSync,
  linkSync,
  lstatSync,
  mkdirSync,
  renameSync,
  rmSync
} from 'node:fs'
import { copyFile } from 'node:fs/promises'
import { EventEmitter } from 'node:events'
import { join } from 'node:path'
import { yieldIfBusy } from '../../base/async.js'
import { getOrAdd, Tally } from '../../base/collections.js'
import { debugFor } from '../../base/debug.js'
import { codeOf, FileNotFoundError } from '../../protocol/errors.js'
import type { Content, VolumeFile } from '../../protocol/messages/volume.js'
import { Checks } from '../files/checks.js'
import { CHUNK_BYTES } from '../files/chunks.js'
import { HAS_POSIX_FILES } from '../files/platform.js'
import { fileTimeOf, setFileTime } from '../files/times.js'
import type { ContentStore } from '../store/content-store.js'
import type { Quota } from '../store/quota.js'

const debug = debugFor('volume')

/** A file has a limit of links, some file systems have none at all, and `trim` may have removed the source. */
const CANNOT_LINK = ['EMLINK', 'EPERM', 'ENOTSUP', 'ENOENT']
const LENT_MODE = 0o444
const MAX_REMEMBERED_EDITS = 10_000

/** Any user of a container may write to a view's own files. */
export const modeOf = ({ executable }: { executable?: boolean }): number => (executable ? 0o777 : 0o666)

/** A copy that several views link to. */
interface Loan {
  /** In the lender's folder. Links share their time, so each time of a content has a copy. */
  name: string
  hash: string
  modifiedMs: number
}

/**
 * Makes the files of workers' views out of stored content. A view gets a copy of its own as far as there is room, so
 * that any program can change it in place. Beyond that, views share a read-only copy. None is a link to the store.
 */
export class Lender extends EventEmitter<{ spoilt: [inode: number] }> {
  /** By inode. Invariant: each is a file in `dir`, unless a call has removed it there. */
  readonly #loans = new Map<number, Loan>()
  /** By name: the loans that are being made. */
  readonly #making = new Map<string, Promise<void>>()
  readonly #checks: Checks
  /** By hash: the copies that `grant` has allowed. */
  readonly #granted = new Tally<string>()
  /** Invariant: the size of all of `#granted` but the first of each hash. */
  #repeatedBytes = 0
  /** The hashes of shared copies that a call has changed. The next call that tries gets a copy of its own. */
  readonly #edited = new Set<string>()
  /** Whether the file system makes copies that take no room until they are changed. Undefined until one is tried. */
  #canClone: boolean | undefined

  constructor(
    private readonly store: ContentStore,
    private readonly quota: Quota,
    private readonly dir: string
  ) {
    super()
    this.setMaxListeners(0)
    this.#checks = new Checks(dir)
  }

  /**
   * Whether a view may have a copy of its own; if so, it calls `takeBack` once it no longer does. `laterBytes` are to
   * stay free, for shared copies of the files that follow.
   */
  grant({ hash, bytes }: Content, laterBytes: number): boolean {
    const repeatedBytes = this.#granted.has(hash) ? bytes : 0
    const isWithinCap = repeatedBytes === 0 || this.#repeatedBytes + repeatedBytes <= this.quota.cacheBytes
    const fits = (): boolean => this.quota.freeBytes >= bytes + laterBytes
    const isGranted = this.#clones(hash) || this.#edited.has(hash) || (isWithinCap && fits())
    if (!isGranted) return false
    this.#granted.add(hash)
    this.#repeatedBytes += repeatedBytes
    return true
  }

  takeBack({ hash, bytes }: Content): void {
    this.#granted.remove(hash)
    if (this.#granted.has(hash)) this.#repeatedBytes -= bytes
  }

  /** Hands `place` a draft that is the view's own. One that `isOwed` may take the room that the node would leave spare. */
  async copy(
    file: VolumeFile,
    place: (draft: string) => void,
    { mode = modeOf(file), isOwed = false } = {}
  ): Promise<void> {
    const { store, quota } = this
    const source = store.pathOf(file.hash)
    const draft = store.draftPath()
    const copyLarge = async (): Promise<void> => {
      const bytes = this.#clones(file.hash) ? 0 : file.bytes
      if (isOwed) await quota.makeWay(bytes)
      await quota.makeRoom(isOwed ? 0 : bytes, () => copyFile(source, draft, constants.COPYFILE_FICLONE))
    }
    try {
      try {
        if (file.bytes <= CHUNK_BYTES) copyFileSync(source, draft, constants.COPYFILE_FICLONE)
        else await copyLarge()
      } catch (error) {
        await store.verify(file.hash)
        if (store.has(file.hash)) throw error
      }
      if (!store.isSound(file.hash)) throw new FileNotFoundError(`the content ${file.hash} changed as it was copied.`)
      chmodSync(draft, mode)
      setFileTime(draft, file.modifiedMs)
      place(draft)
    } finally {
      // It is mostly gone, and the error that `rm` would make of that costs more than the copy.
      if (existsSync(draft)) rmSync(draft)
    }
  }

  /** Hands `place` a read-only link to the shared copy, or else a draft of the view's own. */
  async link(file: VolumeFile, place: (draft: string) => void): Promise<void> {
    if (!HAS_POSIX_FILES) return this.copy(file, place)
    const name = `${file.hash}-${file.modifiedMs}`
    await getOrAdd(this.#making, name, () => this.#makeLoan(name, file).finally(() => this.#making.delete(name)))
    const draft = this.store.draftPath()
    try {
      this.#checks.changing(name, () => linkSync(join(this.dir, name), draft))
    } catch (error) {
      if (!CANNOT_LINK.includes(codeOf(error) ?? '')) throw error
      debug('cannot link to the content %s, so it is copied: %s', file.hash, error)
      return this.copy(file, place)
    }
    try {
      this.#checks.changing(name, () => place(draft))
    } finally {
      rmSync(draft, { force: true })
    }
  }

  isLent(inode: number): boolean {
    return this.#loans.has(inode)
  }

  /** Whether the shared copy with that inode is as it was lent. If it is not, every view is told. */
  async inspect(inode: number): Promise<boolean> {
    const loan = this.#loans.get(inode)
    if (!loan) return false
    const { name, hash, modifiedMs } = loan
    if (this.#checks.stateOf(name) === 'sound') return true
    const stats = lstatSync(join(this.dir, name), { throwIfNoEntry: false })
    const looksRight = stats?.ino === inode && (stats.mode & 0o777) === LENT_MODE && fileTimeOf(stats) === modifiedMs
    if (looksRight && (await this.#checks.read(name, hash))) return true
    if (this.#loans.get(inode) !== loan) return false
    debug('a call has changed the shared copy of %s', hash)
    this.#end(inode, loan)
    if (this.#edited.size >= MAX_REMEMBERED_EDITS) this.#edited.clear()
    this.#edited.add(hash)
    this.emit('spoilt', inode)
    return false
  }

  /** Removes the copies that no view links to, and inspects the others. */
  async trim(): Promise<void> {
    for (const [inode, loan] of this.#loans) {
      const isUnused = lstatSync(join(this.dir, loan.name), { throwIfNoEntry: false })?.nlink === 1
      if (isUnused) this.#end(inode, loan)
      else await this.inspect(inode)
      await yieldIfBusy()
    }
  }

  async #makeLoan(name: string, file: VolumeFile): Promise<void> {
    const path = join(this.dir, name)
    const stats = lstatSync(path, { throwIfNoEntry: false })
    if (stats && (await this.inspect(stats.ino))) return
    const lend = (draft: string): void => {
      mkdirSync(this.dir, { recursive: true })
      renameSync(draft, path)
      this.#checks.vouchFor(name)
      this.#loans.set(lstatSync(path).ino, { name, hash: file.hash, modifiedMs: file.modifiedMs })
    }
    await this.copy(file, lend, { mode: LENT_MODE })
  }

  #end(inode: number, { name }: Loan): void {
    this.#loans.delete(inode)
    this.#checks.forget(name)
    rmSync(join(this.dir, name), { force: true })
  }

  #clones(hash: string): boolean {
    if (this.#canClone !== undefined) return this.#canClone
    const draft = this.store.draftPath()
    try {
      copyFileSync(this.store.pathOf(hash), draft, constants.COPYFILE_FICLONE_FORCE)
      this.#canClone = true
    } catch (error) {
      debug('copies on the disk of %s take room of their own: %s', this.dir, error)
      this.#canClone = false
    } finally {
      rmSync(draft, { force: true })
    }
    return this.#canClone
  }
}
