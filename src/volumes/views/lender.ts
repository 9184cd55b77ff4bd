import {
  chmodSync,
  constants,
  copyFileSync,
  existsSync,
  linkSync,
  lstatSync,
  mkdirSync,
  readdirSync,
  renameSync,
  rmSync
} from 'node:fs'
import { copyFile } from 'node:fs/promises'
import { join } from 'node:path'
import { yieldIfBusy } from '../../base/async.js'
import { debugFor } from '../../base/debug.js'
import { codeOf } from '../../protocol/errors.js'
import type { VolumeFile } from '../../protocol/messages/volume.js'
import { CHUNK_BYTES } from '../files/chunks.js'
import { readOnlyHolds } from '../files/platform.js'
import type { ContentStore } from '../store/content-store.js'
import { setFileTime } from '../transfer/transfers.js'

const debug = debugFor('volume')

/** A file has a limit of links, some file systems have none at all, and `trim` may have removed the source. */
const CANNOT_LINK = ['EMLINK', 'EPERM', 'ENOTSUP', 'ENOENT']

/** Makes the files of workers' views out of stored content. */
export class Lender {
  /** By hash: the copies into `dir` that are under way. */
  readonly #copying = new Map<string, Promise<void>>()

  /** `dir` is for a daemon whose workers could write through a link. They get links to a copy there, and not to the store. */
  constructor(
    private readonly store: ContentStore,
    private readonly dir: string
  ) {}

  /** Returns a draft. Any user of a container may write to it. */
  async copy(file: VolumeFile, mode = file.executable ? 0o777 : 0o666): Promise<string> {
    const source = this.store.pathOf(file.hash)
    const draft = this.store.draftPath()
    try {
      if (file.bytes > CHUNK_BYTES) await copyFile(source, draft, constants.COPYFILE_FICLONE)
      else copyFileSync(source, draft)
      chmodSync(draft, mode)
      setFileTime(draft, file.modifiedMs)
      return draft
    } catch (error) {
      rmSync(draft, { force: true })
      await this.store.verify(file.hash)
      throw error
    }
  }

  /** Returns a draft that is read-only and takes no disk space, or else a copy. */
  async link(file: VolumeFile): Promise<string> {
    const { hash } = file
    const source = readOnlyHolds() ? this.store.pathOf(hash) : join(this.dir, hash)
    const needsCopy = !readOnlyHolds() && !existsSync(source)
    if (needsCopy && !this.#copying.has(hash)) {
      const copying = this.copy(file, 0o444).then(draft => {
        mkdirSync(this.dir, { recursive: true })
        renameSync(draft, source)
      })
      this.#copying.set(
        hash,
        copying.finally(() => this.#copying.delete(hash))
      )
    }
    if (this.#copying.has(hash)) await this.#copying.get(hash)
    const draft = this.store.draftPath()
    try {
      linkSync(source, draft)
      return draft
    } catch (error) {
      if (!CANNOT_LINK.includes(codeOf(error) ?? '')) throw error
      debug('cannot link to the content %s, so it is copied: %s', hash, error)
      return this.copy(file)
    }
  }

  /** Someone has written through a link to it. */
  async revoke(hash: string): Promise<void> {
    rmSync(join(this.dir, hash), { force: true })
    if (readOnlyHolds()) await this.store.verify(hash)
  }

  /** Removes the copies that no view links to. */
  async trim(): Promise<void> {
    if (!existsSync(this.dir)) return
    for (const name of readdirSync(this.dir)) {
      const copy = join(this.dir, name)
      const isUnused = lstatSync(copy, { throwIfNoEntry: false })?.nlink === 1
      if (isUnused) rmSync(copy, { force: true })
      await yieldIfBusy()
    }
  }
}
