import { lstatSync, openSync, type Stats } from 'node:fs'
import { join } from 'node:path'
import { getOrAdd } from '../../base/collections.js'
import { debugFor } from '../../base/debug.js'
import { codeOf } from '../../protocol/errors.js'
import { type Chunked, chunkFile } from './chunks.js'
import { READ_PLAIN_FILE } from './platform.js'

const debug = debugFor('volume')

/** Other errors, such as too many open files, say nothing about the content. */
const UNREADABLE = ['EIO', 'ENOENT', 'EACCES', 'EBADMSG', 'EUCLEAN']

/** No program can set `ctimeMs`, so every write shows. */
export const lookOf = ({ ino, size, mtimeMs, ctimeMs }: Pick<Stats, 'ino' | 'size' | 'mtimeMs' | 'ctimeMs'>): string =>
  `${ino} ${size} ${mtimeMs} ${ctimeMs}`

/** Which files of a folder are known to have the right content, so that each is read once for each change on the disk. */
export class Checks {
  /** By name: how the file looked when its content was last found right. */
  readonly #sound = new Map<string, { look: string; atMs: number }>()
  /** By name: the readings at full speed that are under way. */
  readonly #readings = new Map<string, Promise<Chunked | undefined>>()

  constructor(private readonly dir: string) {}

  stateOf(name: string): 'sound' | 'changed' | 'unread' {
    const stats = this.#stat(name)
    const known = this.#sound.get(name)
    if (!stats) return 'changed'
    if (!known) return 'unread'
    return known.look === lookOf(stats) ? 'sound' : 'changed'
  }

  /** Since it was found right. Infinite unless it is sound. */
  ageMs(name: string): number {
    const known = this.#sound.get(name)
    return known && this.stateOf(name) === 'sound' ? performance.now() - known.atMs : Infinity
  }

  /** For a file that we have just written. */
  vouchFor(name: string, stats = this.#stat(name)): void {
    if (stats) this.#sound.set(name, { look: lookOf(stats), atMs: performance.now() })
  }

  /** Runs an action that changes how the file looks, but not its content. */
  changing<T>(name: string, action: () => T): T {
    const wasSound = this.stateOf(name) === 'sound'
    const result = action()
    if (wasSound) this.vouchFor(name)
    return result
  }

  forget(name: string): void {
    this.#sound.delete(name)
  }

  /** Resolves to its content if that has this hash, and to undefined if it is damaged or gone. */
  read(name: string, hash: string, pace?: (bytes: number) => Promise<void>): Promise<Chunked | undefined> {
    // Nobody else is made to wait for a slow reading.
    if (pace) return this.#read(name, hash, pace)
    return getOrAdd(this.#readings, name, () => this.#read(name, hash).finally(() => this.#readings.delete(name)))
  }

  async #read(name: string, hash: string, pace?: (bytes: number) => Promise<void>): Promise<Chunked | undefined> {
    const stats = this.#stat(name)
    let found: Chunked | undefined
    try {
      if (stats?.isFile()) {
        const descriptor = openSync(join(this.dir, name), READ_PLAIN_FILE)
        found = await chunkFile(descriptor, stats.size, (_, chunk) => pace?.(chunk.length))
      }
    } catch (error) {
      if (!UNREADABLE.includes(codeOf(error) ?? '')) throw error
      debug('cannot read %s in %s: %s', name, this.dir, error)
    }
    if (found?.hash === hash) {
      this.vouchFor(name, stats)
      return found
    }
    const isSameFile = this.#stat(name)?.ino === stats?.ino
    if (isSameFile) this.forget(name)
    return undefined
  }

  #stat(name: string): Stats | undefined {
    return lstatSync(join(this.dir, name), { throwIfNoEntry: false })
  }
}
