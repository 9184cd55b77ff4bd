import { readdirSync, rmSync, type Stats, statSync } from 'node:fs'
import { dirname, join } from 'node:path'
import * as v from 'valibot'
import { debugFor } from '../../base/debug.js'
import { StoredFile } from '../../machine/home/stored-file.js'
import { contentHash } from '../../protocol/hash.js'
import { MAX_PROJECT_FILES } from '../../protocol/messages/project.js'

const debug = debugFor('volume')

/** File times move in steps, so a write this soon after the last may leave them as they were. */
const TIME_STEP_MS = 20
const KEEP_MS = 30 * 24 * 3600_000
const HASH_CHARS = 64

/** As much of a file's stats as matters here. A folder of many files would have the rest fill the heap. */
export type Facts = Pick<Stats, 'ino' | 'size' | 'mode' | 'mtimeMs' | 'ctimeMs'>

export const factsOf = ({ ino, size, mode, mtimeMs, ctimeMs }: Stats): Facts => ({ ino, size, mode, mtimeMs, ctimeMs })

type Known = [path: string, hash: string, ino: number, size: number, mtimeMs: number, ctimeMs: number]

const Stored = v.object({ files: v.custom<unknown[]>(Array.isArray) })
const isKnown = (item: unknown): item is Known =>
  Array.isArray(item) && typeof item[1] === 'string' && item[1].length === HASH_CHARS

/** The hashes that a folder's files had when they were last read, so that a second run reads only what has changed. */
export class KnownHashes {
  readonly #file: StoredFile<{ files: unknown[] }>
  /** By path. The latest to be read is last. */
  readonly #known = new Map<string, Known>()
  #hasNews = false

  constructor(home: string, root: string) {
    this.#file = new StoredFile(join(home, 'projects', `${contentHash(root).slice(0, 32)}.json`), 1, Stored, '')
    for (const item of this.#file.readIfIntact()?.files ?? []) if (isKnown(item)) this.#known.set(item[0], item)
  }

  get(path: string, now: Facts): string | undefined {
    const [, hash, ino, size, mtimeMs, ctimeMs] = this.#known.get(path) ?? []
    return ino === now.ino && size === now.size && mtimeMs === now.mtimeMs && ctimeMs === now.ctimeMs ? hash : undefined
  }

  /** `readAtMs` is when the reading began. */
  set(path: string, facts: Facts, hash: string, readAtMs: number): void {
    const { ino, size, mtimeMs, ctimeMs } = facts
    const isDoubtful = Math.abs(readAtMs - ctimeMs) < TIME_STEP_MS
    if (isDoubtful || this.get(path, facts) === hash) return
    this.#known.delete(path)
    this.#known.set(path, [path, hash, ino, size, mtimeMs, ctimeMs])
    this.#hasNews = true
  }

  save(): void {
    if (!this.#hasNews) return
    this.#hasNews = false
    this.#file.writeIfPossible({ files: [...this.#known.values()].slice(-MAX_PROJECT_FILES) })
    this.#forgetOldFolders()
  }

  #forgetOldFolders(): void {
    const dir = dirname(this.#file.path)
    try {
      for (const name of readdirSync(dir)) {
        if (Date.now() - statSync(join(dir, name)).mtimeMs > KEEP_MS) rmSync(join(dir, name))
      }
    } catch (error) {
      debug('cannot tidy %s: %s', dir, error)
    }
  }
}
