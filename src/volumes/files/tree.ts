import {
  chmodSync,
  closeSync,
  constants,
  mkdirSync,
  openSync,
  readdirSync,
  realpathSync,
  rmdirSync,
  type Stats
} from 'node:fs'
import { join, posix } from 'node:path'
import { yieldIfBusy } from '../../base/async.js'
import { debugFor } from '../../base/debug.js'
import { DiskNames, unfitNameIn } from '../../machine/platform/disk-names.js'
import { codeOf, ConfigurationError } from '../../protocol/errors.js'
import { isWithin, joinPath, OWN_FOLDER, parentOf } from '../../protocol/volume-names.js'
import { HAS_POSIX_FILES, OPEN_ANY_FOLDER, pathOfOpen, READ_PLAIN_FILE } from './platform.js'
import { removeEntry, replaceEntry, statEntry } from './stand-ins.js'

const debug = debugFor('volume')

const NO_FOLDER = ['ENOENT', 'ENOTDIR', 'ELOOP']
/** What `rmdir` answers for anything but an empty folder. */
const NO_EMPTY_FOLDER = [...NO_FOLDER, 'ENOTEMPTY', 'EEXIST']
const STATS_AT_ONCE = 256

export interface Found {
  path: string
  /** Undefined for a name that is not UTF-8, and so cannot be opened. */
  stats: Stats | undefined
}

/** Has the user who owns these files and folders open them, and all in them, to everyone. It never rejects. */
export type OpenUp = (files: string[]) => Promise<void>

/** Root can read and change anyone's files, and Windows has no such owners. */
export const isShutOutByModes = (): boolean => Boolean(process.getuid?.())

/** Whether it is another user's, who has not left it to everyone. Only that user can change its mode. */
function isPrivate(stats: Stats | undefined): boolean {
  if (!stats) return false
  // A rootless engine's root is our own user, who may have left a file that even we cannot read.
  if (stats.uid === process.getuid?.()) return stats.isFile() && (stats.mode & 0o400) === 0
  if (stats.isDirectory()) return (stats.mode & 0o1777) !== 0o777
  return stats.isFile() && (stats.mode & 0o666) !== 0o666
}

/**
 * A folder whose content is not trusted. Nothing here follows a symlink inside it; on Linux that also holds against a
 * container that swaps folders while we work. Names are exact: where the disk ignores case, `a` is not there if `A` is, and
 * cannot be written.
 */
export class Tree {
  readonly #names = new DiskNames()

  /** Set while a container, which may be another user, writes here. A walk then opens up what that has kept private. */
  openUp: OpenUp | undefined

  /** `folderMode` is for folders that another user must be able to write in, whatever our umask. */
  constructor(
    public dir: string,
    private readonly folderMode?: number,
    private readonly keepsEmptyFolders = false
  ) {}

  /** For a folder that the user names, which may itself be a symlink. */
  static at(dir: string): Tree {
    mkdirSync(dir, { recursive: true })
    return new Tree(realpathSync(dir))
  }

  stat(path: string): Stats | undefined {
    return path === '' ? statEntry(this.dir) : this.#beside(path, statEntry)
  }

  open(path: string): number {
    const descriptor = this.#beside(path, file => openSync(file, READ_PLAIN_FILE))
    if (descriptor !== undefined) return descriptor
    throw Object.assign(new Error(`${join(this.dir, path)} is gone`), { code: 'ENOENT' })
  }

  /** Throws unless the disk can hold a file of exactly that name. */
  checkName(path: string): void {
    this.#names.check(this.dir, path)
  }

  /** Replaces what is at `path` in one step. */
  moveIn(draft: string, path: string): void {
    this.checkName(path)
    const move = (file: string): boolean => {
      replaceEntry(draft, file)
      return true
    }
    const isMoved = this.#beside(path, move, { create: true })
    if (isMoved) return
    throw new ConfigurationError(
      `${join(this.dir, path)} cannot be written: a file or symlink is where its folder should be.`
    )
  }

  /** In one descent, where its folder is there and nothing else is. Returns how it looks there, if it has been moved. */
  moveInIfFree(draft: string, path: string): Stats | undefined {
    this.checkName(path)
    return this.#beside(path, file => {
      if (statEntry(file)) return undefined
      replaceEntry(draft, file)
      return statEntry(file)
    })
  }

  /** With those above it. Nothing happens where a file or symlink is in the way. */
  makeFolder(folder: string): void {
    this.checkName(folder)
    this.#inside(folder, () => {}, true)
  }

  /** Removes a file, and the folders that it leaves empty. */
  removeFile(path: string): void {
    if (this.stat(path)?.isDirectory() === false) this.#beside(path, removeEntry)
    if (this.keepsEmptyFolders) return
    for (let folder = parentOf(path); folder; folder = parentOf(folder)) {
      if (!this.removeIfEmpty(folder)) return
    }
  }

  /** Returns whether it has removed the folder. */
  removeIfEmpty(folder: string): boolean {
    const remove = (dir: string): boolean => {
      rmdirSync(dir)
      return true
    }
    try {
      return this.#beside(folder, remove) ?? false
    } catch (error) {
      if (!NO_EMPTY_FOLDER.includes(codeOf(error) ?? '')) debug('cannot remove the folder %s: %s', folder, error)
      return false
    }
  }

  /** All but folders, at or under `path`. `onFolder` gets a path that is good only during that call, before it is read. */
  async walk(path: string, onFolder?: (folder: string, opened: string) => void): Promise<Found[]> {
    // A file event may point at our own folder.
    if (isWithin(OWN_FOLDER, path)) return []
    const [{ stats: top } = {}] = await this.#opened(() => [{ path, stats: this.stat(path) }])
    if (!top?.isDirectory()) return top ? [{ path, stats: top }] : []
    this.#reopen(path, top)
    const found: Found[] = []
    const unread = [path]
    for (let folder = unread.pop(); folder !== undefined; folder = unread.pop()) {
      const names = this.#namesIn(folder, onFolder)
      for (let at = 0; at < names.length; at += STATS_AT_ONCE) {
        const some = names.slice(at, at + STATS_AT_ONCE)
        for (const child of await this.#opened(this.#statAll.bind(this, folder, some))) {
          if (!child.stats?.isDirectory()) {
            found.push(child)
            continue
          }
          this.#reopen(child.path, child.stats)
          unread.push(child.path)
        }
        await yieldIfBusy()
      }
    }
    return found
  }

  /** What `look` finds, once nothing of that is private. */
  async #opened(look: () => Found[]): Promise<Found[]> {
    const found = look()
    if (!this.openUp) return found
    const closed = found.filter(({ stats }) => isPrivate(stats))
    if (closed.length === 0) return found
    await this.openUp(closed.map(({ path }) => join(this.dir, path)))
    return look()
  }

  #namesIn(folder: string, onFolder?: (folder: string, opened: string) => void): string[] {
    const read = (dir: string): string[] => {
      onFolder?.(folder, dir)
      return readdirSync(dir)
    }
    return this.#inside(folder, read) ?? []
  }

  /** Leaves out our own folder, and what has gone since its name was read. */
  #statAll(folder: string, names: string[]): Found[] {
    const children: Found[] = []
    this.#inside(folder, dir => {
      for (const name of names) {
        const path = joinPath(folder, name)
        const stats = statEntry(`${dir}/${name}`)
        // Node puts this character for bytes that are not UTF-8, and then finds no file of that name.
        const isThere = stats !== undefined || name.includes('\uFFFD')
        if (isThere && path !== OWN_FOLDER) children.push({ path, stats })
      }
    })
    return children
  }

  /** Runs `action` on a safe way to `path`. Undefined if the folder of `path` is not there. */
  #beside<T>(path: string, action: (file: string) => T, { create = false } = {}): T | undefined {
    if (this.#names.rivalOf(this.dir, path) !== undefined) return undefined
    try {
      return this.#inside(parentOf(path), dir => action(`${dir}/${posix.basename(path)}`), create)
    } catch (error) {
      throw unfitNameIn(error, path, create) ?? error
    }
  }

  /** Undefined if there is no such folder. */
  #inside<T>(folder: string, action: (dir: string) => T, create = false): T | undefined {
    const descriptors: number[] = []
    const enter = (dir: string): string | undefined => {
      if (create && !statEntry(dir)) this.#makeFolder(dir)
      if (!pathOfOpen) return statEntry(dir)?.isDirectory() ? dir : undefined
      try {
        const descriptor = openSync(dir, constants.O_DIRECTORY | constants.O_NOFOLLOW)
        descriptors.push(descriptor)
        return pathOfOpen(descriptor)
      } catch (error) {
        if (NO_FOLDER.includes(codeOf(error) ?? '')) return undefined
        throw error
      }
    }
    try {
      let dir = enter(this.dir)
      for (const name of folder ? folder.split('/') : []) dir &&= enter(`${dir}/${name}`)
      return dir === undefined ? undefined : action(dir)
    } catch (error) {
      // The user knows the folder by its name, and not by its descriptor.
      if (error instanceof Error)
        error.message = error.message.replace(/\/proc\/self\/fd\/\d+/g, () => join(this.dir, folder))
      throw error
    } finally {
      for (const descriptor of descriptors) closeSync(descriptor)
    }
  }

  #makeFolder(dir: string): void {
    mkdirSync(dir, { recursive: true })
    this.#resetMode(dir)
  }

  /** A folder that a program has closed would keep out both us and the next program, which on Linux may be a container's user. */
  #reopen(folder: string, stats: Stats): void {
    const needed = pathOfOpen ? 0o777 : 0o700
    const isClosed = HAS_POSIX_FILES && this.folderMode !== undefined && (stats.mode & needed) !== needed
    if (!isClosed) return
    try {
      if (folder === '') this.#resetMode(this.dir)
      else this.#beside(folder, dir => this.#resetMode(dir))
    } catch (error) {
      debug('cannot open up the folder %s: %s', folder, error)
    }
  }

  #resetMode(dir: string): void {
    if (this.folderMode === undefined) return
    if (!pathOfOpen) return chmodSync(dir, this.folderMode)
    const descriptor = openSync(dir, OPEN_ANY_FOLDER)
    try {
      chmodSync(pathOfOpen(descriptor), this.folderMode)
    } finally {
      closeSync(descriptor)
    }
  }
}
