import { randomBytes } from 'node:crypto'
import { existsSync, lstatSync, mkdirSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { debugFor } from '../../base/debug.js'
import { writeError } from '../../machine/home/stored-file.js'
import { ConfigurationError } from '../../protocol/errors.js'

const debug = debugFor('node')

/**
 * A node's folder for its workers, under the temporary one, which cleaners empty at any time. Its two marks are older
 * than all else in it, so a cleaner that takes anything by age, or takes all files or all empty folders, takes a mark.
 */
export class Scratch {
  readonly path = join(tmpdir(), `burla-node-${randomBytes(6).toString('base64url')}`)
  readonly #fileMark = join(this.path, 'file-mark')
  readonly #folderMark = join(this.path, 'folder-mark')
  #cleanings = 0

  constructor() {
    this.#make()
  }

  /** How often it has been found cleaned. What was made under a lower count may be gone. */
  get cleanings(): number {
    return this.#cleanings
  }

  /** Makes it anew if a cleaner has been there. */
  check(): void {
    if (existsSync(this.#fileMark) && existsSync(this.#folderMark)) return
    this.#make()
    this.#cleanings++
  }

  remove(): void {
    try {
      rmSync(this.path, { recursive: true, force: true })
    } catch (error) {
      // A program that a call has left may still use it, or a container may have left files that are not ours.
      debug('cannot remove %s: %s', this.path, error)
    }
  }

  #make(): void {
    try {
      mkdirSync(this.path, { recursive: true, mode: 0o700 })
      // Once the name has been seen, another user can take it after a cleaning.
      const isOurs = lstatSync(this.path).uid === (process.getuid?.() ?? 0)
      if (!isOurs) throw new ConfigurationError('it belongs to another user')
      mkdirSync(this.#folderMark, { recursive: true })
      writeFileSync(this.#fileMark, '')
    } catch (error) {
      throw writeError(this.path, error, 'TMPDIR')
    }
  }
}
