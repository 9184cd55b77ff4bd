// Gathers files of this machine into a listing. A symlink stands for its target, wherever that is.
import { type Dirent, lstatSync, readdirSync, readFileSync, realpathSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { yieldIfBusy } from '../../base/async.js'
import { debugFor } from '../../base/debug.js'
import { codeOf } from '../../protocol/errors.js'
import { mirrored } from '../../protocol/messages/environment.js'
import { faultOfPath } from '../../protocol/volume-names.js'
import { factsOf } from '../../volumes/project/hashes.js'
import { type OfferedFile, offeredFile } from '../../volumes/project/selection.js'
import { Snapshot } from '../../volumes/project/snapshot.js'
import type { Found } from '../../volumes/project/survey.js'

const debug = debugFor('owner')

/** A shared library, or a compiled module. */
export const NATIVE_FILE = /\.(so(\.\d[\d.]*)?|pyd|dylib|dll)$/

/** In order. Empty if it cannot be read. */
export function entriesOf(dir: string): Dirent[] {
  try {
    return readdirSync(dir, { withFileTypes: true }).sort((a, b) => (a.name < b.name ? -1 : 1))
  } catch (error) {
    if (codeOf(error) !== 'ENOENT') debug('cannot list %s: %s', dir, error)
    return []
  }
}

/** Empty if it cannot be read. */
export function textOf(path: string): string {
  try {
    return readFileSync(path, 'utf8')
  } catch (error) {
    if (codeOf(error) !== 'ENOENT') debug('cannot read %s: %s', path, error)
    return ''
  }
}

/** Only the last part of `real` is sure to be no symlink. */
export function look(path: string): Found | undefined {
  try {
    const own = lstatSync(path, { throwIfNoEntry: false })
    if (!own) return undefined
    const real = own.isSymbolicLink() ? realpathSync.native(path) : path
    const stats = own.isSymbolicLink() ? statSync(real) : own
    const kind = stats.isDirectory() ? 'folder' : 'other'
    return { real, stats: factsOf(stats), kind: stats.isFile() ? 'file' : kind }
  } catch (error) {
    debug('cannot look at %s: %s', path, error)
    return undefined
  }
}

export class Gathering {
  readonly #files = new Map<string, OfferedFile>()
  readonly #folders = new Set<string>()

  get files(): OfferedFile[] {
    return [...this.#files.values()]
  }

  get count(): number {
    return this.#files.size + this.#folders.size
  }

  get snapshot(): Snapshot<OfferedFile> {
    return new Snapshot('/', this.#files, this.#folders)
  }

  /** Undefined if no file is there, or none that a listing can name. It is eager unless the caller says otherwise. */
  addFile(path: string, found = look(path), listedAs = mirrored(path)): OfferedFile | undefined {
    if (found?.kind !== 'file' || faultOfPath(listedAs)) return undefined
    const file = { ...offeredFile(listedAs, found), isEager: true }
    this.#files.set(listedAs, file)
    return file
  }

  addFolder(path: string): void {
    if (!faultOfPath(mirrored(path))) this.#folders.add(mirrored(path))
  }

  /** A file, or all under a folder. What Python has compiled is left out, since it goes by this machine's file times. */
  async addTree(path: string, skips?: (path: string, name: string) => boolean, way: number[] = []): Promise<void> {
    const found = look(path)
    if (found?.kind !== 'folder') {
      this.addFile(path, found)
      return
    }
    if (way.includes(found.stats.ino)) return debug('%s leads in a circle', path)
    const entries = entriesOf(path)
    if (entries.length === 0) this.addFolder(path)
    for (const { name } of entries) {
      const inner = join(path, name)
      if (name !== '__pycache__' && !skips?.(inner, name)) await this.addTree(inner, skips, [...way, found.stats.ino])
    }
    await yieldIfBusy()
  }
}
