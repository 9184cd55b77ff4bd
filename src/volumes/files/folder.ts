import type { Stats } from 'node:fs'
import { yieldIfBusy } from '../../base/async.js'
import { debugFor } from '../../base/debug.js'
import type { Content } from '../../protocol/messages/volume.js'
import { isWithin } from '../../protocol/volume-names.js'
import { CHUNK_BYTES, chunkFile } from './chunks.js'
import { isExecutable } from './copy-in.js'
import type { Found, Tree } from './tree.js'
import { Watch } from './watch.js'

const debug = debugFor('volume')

/** File times move in steps, so a write this soon after the last may leave them as they were. */
const TIME_STEP_MS = 50
/** Writes through `mmap` raise no event, so all is read whenever that takes less than a fiftieth of the time. */
const WHOLE_LOOK_SHARE = 1 / 50

/** What a file held when it looked like this. */
export interface Stamp extends Content {
  inode: number
  mtimeMs: number
  executable: boolean
  /** It may have changed without looking so. */
  isDoubtful?: boolean
  /** It is a read-only link to a file that others read too. */
  isLent?: boolean
  /** What was there before, in case whoever replaced it did not get that far. */
  earlier?: Stamp
}

export interface Differences {
  /** New or written to, and whatever is not an ordinary file. */
  changed: Found[]
  /** Known files that are no longer there. */
  missing: string[]
}

export const isLent = (stats: Stats): boolean => stats.nlink > 1 && (stats.mode & 0o222) === 0

export function stampOf({ hash, bytes }: Content, stats: Stats): Stamp {
  const isDoubtful = bytes <= CHUNK_BYTES && Math.abs(Date.now() - stats.mtimeMs) < TIME_STEP_MS
  return {
    hash,
    bytes,
    inode: stats.ino,
    mtimeMs: stats.mtimeMs,
    executable: isExecutable(stats),
    isDoubtful,
    isLent: isLent(stats)
  }
}

const looksLike = (stamp: Stamp, stats: Stats): boolean =>
  stats.isFile() &&
  stamp.bytes === stats.size &&
  Math.abs(stamp.mtimeMs - stats.mtimeMs) < 0.01 &&
  stamp.executable === isExecutable(stats)

/** A tree that programs write ordinary files in, and what we last knew of each. */
export class Folder {
  /** By path: the file as it was last put there or committed. The folder's user keeps it up to date. */
  readonly known = new Map<string, Stamp>()
  readonly #watch = new Watch()
  /** What differed at the last look. It is looked at again, since the caller need not have dealt with it. */
  #differing: string[] = []
  /** From then on, a look reads the whole tree, whatever the events say. */
  #nextWholeLookMs = 0
  /** The inode and birth time of the top folder at the last look. */
  #identity = ''

  constructor(readonly tree: Tree) {}

  /** `named` are looked at even if no event points at them. */
  async differences(named: Iterable<string> = []): Promise<Differences> {
    const touched = await this.#touched()
    const startedAtMs = performance.now()
    const isWhole = !touched || touched.has('') || startedAtMs >= this.#nextWholeLookMs
    const tops = new Set(isWhole ? [''] : [...touched, ...this.#differing])
    if (!isWhole) {
      for (const path of named) if (!this.#watch.has(path)) tops.add(path)
    }
    const wereFolders = [...tops].filter(top => top === '' || this.#watch.has(top))
    for (const top of touched ?? ['']) this.#watch.drop(top)

    const present = new Map<string, Found>()
    for (const top of tops) {
      for (const found of await this.tree.walk(top, (folder, dir) => this.#watch.add(folder, dir)))
        present.set(found.path, found)
      await yieldIfBusy()
    }
    const expected =
      wereFolders.length === 0
        ? []
        : [...this.known.keys()].filter(path => wereFolders.some(top => isWithin(top, path)))
    const missing = [...new Set([...tops, ...expected])].filter(path => this.known.has(path) && !present.has(path))
    const changed: Found[] = []
    for (const found of present.values()) {
      const isKnown = this.#isSurelyKnown(found) || (await this.#provesKnown(found))
      if (!isKnown) changed.push(found)
    }

    this.#differing = [...changed.map(found => found.path), ...missing]
    if (isWhole) this.#nextWholeLookMs = startedAtMs + (performance.now() - startedAtMs) / WHOLE_LOOK_SHARE
    return { changed, missing }
  }

  /** The stamp that the file at `path` has now, if it is as we left it. */
  stampNow(path: string, stats = this.tree.stat(path)): Stamp | undefined {
    const stamp = this.known.get(path)
    return stats && [stamp, stamp?.earlier].find(one => one?.inode === stats.ino && looksLike(one, stats))
  }

  /** Has the next look include this path. */
  suspect(path: string): void {
    this.#differing.push(path)
  }

  close(): void {
    this.#watch.close()
  }

  /** Undefined also if the folder has been deleted and made again, which no watch survives. */
  async #touched(): Promise<Set<string> | undefined> {
    const touched = await this.#watch.take()
    const before = this.#identity
    const top = this.tree.stat('')
    this.#identity = `${top?.ino} ${top?.birthtimeMs}`
    return before === this.#identity ? touched : undefined
  }

  #isSurelyKnown({ path, stats }: Found): boolean {
    const stamp = stats && this.stampNow(path, stats)
    return stamp !== undefined && !stamp.isDoubtful
  }

  /** A copy that has kept the file's time is no write, but another file of the same size and time is. */
  async #provesKnown({ path, stats }: Found): Promise<boolean> {
    const stamp = this.known.get(path)
    if (!stamp || !stats || !looksLike(stamp, stats)) return false
    const fresh = stampOf(stamp, stats)
    try {
      const { hash } = await chunkFile(this.tree.open(path), stats.size)
      if (hash !== stamp.hash) return false
    } catch (error) {
      debug('cannot read %s in %s, so it counts as changed: %s', path, this.tree.dir, error)
      return false
    }
    this.known.set(path, fresh)
    return true
  }
}
