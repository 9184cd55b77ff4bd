import {
  chmodSync,
  closeSync,
  constants,
  lstatSync,
  mkdirSync,
  openSync,
  readdirSync,
  realpathSync,
  renameSync,
  rmdirSync,
  type Stats,
  unlinkSync
} from 'node:fs'
import { join, posix } from 'node:path'
import { yieldIfBusy } from '../../base/async.js'
import { codeOf, ConfigurationError } from '../../protocol/errors.js'
import { joinPath, OWN_FOLDER, parentOf } from '../../protocol/volume-names.js'
import { pathOfOpen, READ_PLAIN_FILE } from './platform.js'

const NO_FOLDER = ['ENOENT', 'ENOTDIR', 'ELOOP']
const STATS_AT_ONCE = 256

export interface Found {
  path: string
  /** Undefined for a name that is not UTF-8, and so cannot be opened. */
  stats: Stats | undefined
}

const statOf = (path: string): Stats | undefined => lstatSync(path, { throwIfNoEntry: false })

/**
 * A folder whose content is not trusted. Nothing here follows a symlink inside it; on Linux that also holds against a
 * container that swaps folders while we work.
 */
export class Tree {
  /** `folderMode` is for folders that another user must be able to write in, whatever our umask. */
  constructor(
    public dir: string,
    private readonly folderMode?: number
  ) {}

  /** For a folder that the user names, which may itself be a symlink. */
  static at(dir: string): Tree {
    mkdirSync(dir, { recursive: true })
    return new Tree(realpathSync(dir))
  }

  stat(path: string): Stats | undefined {
    return path === '' ? statOf(this.dir) : this.#beside(path, statOf)
  }

  open(path: string): number {
    const descriptor = this.#beside(path, file => openSync(file, READ_PLAIN_FILE))
    if (descriptor !== undefined) return descriptor
    throw Object.assign(new Error(`${join(this.dir, path)} is gone`), { code: 'ENOENT' })
  }

  /** Replaces what is at `path` in one step. */
  moveIn(draft: string, path: string): void {
    if (this.#beside(path, file => (renameSync(draft, file), true), true)) return
    throw new ConfigurationError(
      `${join(this.dir, path)} cannot be written: a file or symlink is where its folder should be.`
    )
  }

  /** Removes a file, and the folders that it leaves empty. */
  removeFile(path: string): void {
    if (this.stat(path)?.isDirectory() === false) this.#beside(path, unlinkSync)
    for (let folder = parentOf(path); folder && this.removeIfEmpty(folder);) folder = parentOf(folder)
  }

  removeIfEmpty(folder: string): boolean {
    try {
      return this.#beside(folder, dir => (rmdirSync(dir), true)) ?? false
    } catch {
      return false
    }
  }

  /** All but folders, at or under `path`. `onFolder` gets a path that is good only during that call, before it is read. */
  async walk(path: string, onFolder?: (folder: string, opened: string) => void): Promise<Found[]> {
    const top = this.stat(path)
    if (!top?.isDirectory()) return top ? [{ path, stats: top }] : []
    const found: Found[] = []
    for (const folders = [path]; folders.length > 0;) {
      const folder = folders.pop()!
      const names = this.#inside(folder, dir => (onFolder?.(folder, dir), readdirSync(dir))) ?? []
      for (let at = 0; at < names.length; at += STATS_AT_ONCE, await yieldIfBusy()) {
        this.#inside(folder, dir => {
          for (const name of names.slice(at, at + STATS_AT_ONCE)) {
            const [child, stats] = [joinPath(folder, name), statOf(`${dir}/${name}`)]
            if (child === OWN_FOLDER) continue
            if (stats?.isDirectory()) folders.push(child)
            else if (stats ?? name.includes('\uFFFD')) found.push({ path: child, stats })
          }
        })
      }
    }
    return found
  }

  #beside<T>(path: string, action: (file: string) => T, create = false): T | undefined {
    return this.#inside(parentOf(path), dir => action(`${dir}/${posix.basename(path)}`), create)
  }

  /** Undefined if there is no such folder. */
  #inside<T>(folder: string, action: (dir: string) => T, create = false): T | undefined {
    const descriptors: number[] = []
    const enter = (dir: string): string | undefined => {
      if (create && !statOf(dir)) this.#makeFolder(dir)
      if (!pathOfOpen) return statOf(dir)?.isDirectory() ? dir : undefined
      try {
        descriptors.push(openSync(dir, constants.O_DIRECTORY | constants.O_NOFOLLOW))
        return pathOfOpen(descriptors.at(-1)!)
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
      if (error instanceof Error)
        error.message = error.message.replace(/\/proc\/self\/fd\/\d+/g, () => join(this.dir, folder))
      throw error
    } finally {
      for (const descriptor of descriptors) closeSync(descriptor)
    }
  }

  #makeFolder(dir: string): void {
    mkdirSync(dir, { recursive: true })
    if (this.folderMode === undefined) return
    if (!pathOfOpen) return chmodSync(dir, this.folderMode)
    const descriptor = openSync(dir, constants.O_DIRECTORY | constants.O_NOFOLLOW)
    try {
      chmodSync(pathOfOpen(descriptor), this.folderMode)
    } finally {
      closeSync(descriptor)
    }
  }
}
