import type { Stats } from 'node:fs'
import { yieldIfBusy } from '../../base/async.js'
import { debugFor } from '../../base/debug.js'
import type { Content, VolumeFile } from '../../protocol/messages/volume.js'
import { isWithin } from '../../protocol/volume-names.js'
import { CHUNK_BYTES, chunkFile } from './chunks.js'
import { hasModeOf, isExecutable } from './copy-in.js'
import { fileTimeOf } from './times.js'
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
  /** No program can set it, so it shows a write that keeps size and time. Without it, the content has to be read. */
  ctimeMs?: number
  executable: boolean
  /** It may have changed without looking so. */
  isDoubtful?: boolean
  /** It is a read-only link to a file that others read too. Their links change its `ctimeMs`. */
  isLent?: boolean
  /** What was there before, in case whoever replaced it did not get that far. */
  earlier?: Stamp
}

export interface Differences {
  /** New or written to, and whatever is not an ordinary file. */
  changed: Found[]
  /** Known files that are no longer there. */
  missing: string[]
  /** Known files that looked otherwise, but have the same content. They have new stamps. */
  proven: string[]
  /** Those that no earlier look has found. */
  newFolders: string[]
}

export const pathsIn = ({ changed, missing }: Pick<Differences, 'changed' | 'missing'>): string[] => [
  ...changed.map(found => found.path),
  ...missing
]

export function stampOf({ hash, bytes }: Content, stats: Stats): Stamp {
  const isDoubtful = bytes <= CHUNK_BYTES && Math.abs(Date.now() - stats.ctimeMs) < TIME_STEP_MS
  return {
    hash,
    bytes,
    inode: stats.ino,
    mtimeMs: stats.mtimeMs,
    ctimeMs: stats.ctimeMs,
    executable: isExecutable(stats),
    isDoubtful
  }
}

/** Whether it is that file of a volume, with the same time too. */
export const isStampOf = (stamp: Stamp, file: VolumeFile): boolean =>
  stamp.hash === file.hash && hasModeOf(stamp.executable, file) && fileTimeOf(stamp) === file.modifiedMs

const looksLike = (stamp: Stamp, stats: Stats): boolean =>
  stats.isFile() &&
  stamp.bytes === stats.size &&
  Math.abs(stamp.mtimeMs - stats.mtimeMs) < 0.01 &&
  stamp.executable === isExecutable(stats)

/** A tree that programs write ordinary files in, and what we last knew of each. */
export class Folder {
  /** By path: the file as it was last put there or committed. The folder's user keeps it up to date. */
  readonly known = new Map<string, Stamp>()
  /** The folders that were there when a look last read them, below the top. */
  readonly folders = new Set<string>()
  readonly #watch = new Watch()
  /** What differed at the last look. It is looked at again, since the caller need not have dealt with it. */
  #differing: string[] = []
  /** From then on, a look reads the whole tree, whatever the events say. */
  #nextWholeLookMs = 0
  /** The inode and birth time of the top folder at the last look. */
  #identity = ''

  /** `isIntact` says whether the file behind a lent stamp still has its content. `isOurs` finds what is there in a file's place. */
  constructor(
    readonly tree: Tree,
    private readonly isIntact?: (lent: Stamp) => Promise<boolean>,
    private readonly isOurs?: (found: Found) => boolean
  ) {}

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
    const read = new Set<string>()
    const onFolder = (folder: string, dir: string): void => {
      this.#watch.add(folder, dir)
      if (folder !== '') read.add(folder)
    }
    // A folder comes before what is in it, since a walk opens up one that a program has closed.
    for (const top of [...tops].sort()) {
      for (const found of await this.tree.walk(top, onFolder)) present.set(found.path, found)
      await yieldIfBusy()
    }
    const newFolders = [...read].filter(folder => !this.folders.has(folder))
    if (isWhole) this.folders.clear()
    for (const top of tops) this.folders.delete(top)
    for (const folder of read) this.folders.add(folder)
    const expected =
      wereFolders.length === 0
        ? []
        : [...this.known.keys()].filter(path => wereFolders.some(top => isWithin(top, path)))
    const missing = [...new Set([...tops, ...expected])].filter(path => this.known.has(path) && !present.has(path))
    const changed: Found[] = []
    const proven: string[] = []
    for (const found of present.values()) {
      if (this.isOurs?.(found) || this.#isSurelyKnown(found)) continue
      if (await this.#provesKnown(found)) proven.push(found.path)
      else changed.push(found)
      await yieldIfBusy()
    }

    this.#differing = pathsIn({ changed, missing })
    if (isWhole) this.#nextWholeLookMs = startedAtMs + (performance.now() - startedAtMs) / WHOLE_LOOK_SHARE
    return { changed, missing, proven, newFolders }
  }

  /** The stamp that the file at `path` has now, if it is as we left it. */
  stampNow(path: string, stats = this.tree.stat(path)): Stamp | undefined {
    const stamp = this.known.get(path)
    if (!stats) return undefined
    const matches = (one: Stamp | undefined): boolean =>
      one?.inode === stats.ino && looksLike(one, stats) && (one.isLent || one.ctimeMs === stats.ctimeMs)
    return [stamp, stamp?.earlier].find(matches)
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
    return stamp !== undefined && !stamp.isDoubtful && stamp.ctimeMs === stats?.ctimeMs
  }

  /** A copy that has kept the file's time is no write, but another file of the same size and time is. */
  async #provesKnown({ path, stats }: Found): Promise<boolean> {
    const latest = this.known.get(path)
    const alike = [latest, latest?.earlier].flatMap(stamp => (stamp && stats && looksLike(stamp, stats) ? stamp : []))
    const [first] = alike
    if (!first || !stats) return false
    const isLent = first.isLent === true && first.inode === stats.ino
    // Whether it is doubtful depends on when the reading begins.
    const fresh = { ...stampOf(first, stats), isLent }
    try {
      if (isLent && !(await this.isIntact?.(first))) return false
      const { hash } = isLent ? first : await chunkFile(this.tree.open(path), stats.size)
      if (!alike.some(stamp => stamp.hash === hash)) return false
      this.known.set(path, { ...fresh, hash })
      return true
    } catch (error) {
      debug('cannot read %s in %s, so it counts as changed: %s', path, this.tree.dir, error)
      return false
    }
  }
}
