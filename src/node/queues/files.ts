import { appendFileSync, closeSync, openSync, readdirSync, rmSync, statSync, truncateSync } from 'node:fs'
import { join } from 'node:path'
import { is } from 'valibot'
import { forEachLimit } from '../../base/async.js'
import { getOrAdd } from '../../base/collections.js'
import { debugFor } from '../../base/debug.js'
import { readAt, syncFile, syncFolder } from '../../machine/disk.js'
import { writeError } from '../../machine/home/stored-file.js'
import { codeOf } from '../../protocol/errors.js'
import { KIB } from '../../protocol/limits.js'
import { type Ending, type Entry, fileName } from '../../protocol/messages/queue.js'
import { decodeHeader, decodeRecord, PREFIX_BYTES, recordBytes } from '../../protocol/queues/records.js'
import type { Space } from './space.js'

const debug = debugFor('queue')

const WINDOW_BYTES = 256 * KIB
const SYNCS_AT_ONCE = 16

export const jobOfFile = (file: string): string => file.slice(0, file.indexOf('.'))
export const inputsFile = (job: string): string => `${job}.in`
export const isEnding = (file: string): boolean => file.endsWith('.end')
const isJournal = (file: string): boolean => !isEnding(file) && !file.endsWith('.in')
const termOf = (file: string): number => parseInt(file.slice(file.indexOf('.') + 1))
const byTerm = (a: string, b: string): number => termOf(a) - termOf(b) || (a < b ? -1 : 1)

/** A journal counts only once its inputs are there, and an ending only once its journals are. */
export function inOrderOfCopying(files: Iterable<string>): string[] {
  const rank = (file: string): number => {
    if (isEnding(file)) return 2
    return isJournal(file) ? 1 : 0
  }
  return [...files].sort((a, b) => rank(a) - rank(b))
}

/** A record, and the offsets in its file where it starts and ends. */
export interface Placed {
  entry: Entry
  at: number
  end: number
}

interface JobFiles {
  /** By file name. */
  sizes: Map<string, number>
  /** When the last of them was written. */
  writtenMs: number
}

/** A job or a whole replica may be removed while it waits to be synced. */
async function syncUnlessRemoved(path: string, sync: (path: string) => Promise<void>): Promise<void> {
  try {
    await sync(path)
  } catch (error) {
    if (codeOf(error) !== 'ENOENT') throw writeError(path, error)
  }
}

/** The files of one queue's jobs. Each has one writer and only grows, so two replicas differ only in how long it is. */
export class QueueFiles {
  /** By job id. Invariant: each size is that on the disk, and is counted in the node's `Space`. */
  readonly jobs = new Map<string, JobFiles>()
  /** Called after each append, while this node owns the queue. */
  onChange: ((file: string) => void) | undefined
  /** The files that have grown since the last `sync` began. */
  readonly #unsynced = new Set<string>()
  /** One of those files is new, so the folder has to be synced too. */
  #hasNewNames = false

  constructor(
    readonly dir: string,
    private readonly space: Space
  ) {}

  /** Finds what is on the disk, and cuts off whatever a power cut has torn. */
  load(): void {
    for (const file of readdirSync(this.dir).filter(name => is(fileName, name))) {
      const { size, mtimeMs } = statSync(join(this.dir, file))
      this.#resize(file, size, mtimeMs)
    }
    for (const [job, { sizes }] of this.jobs) {
      for (const file of [...sizes.keys()].filter(isEnding)) this.#repair(file)
      if (!this.hasEnded(job)) for (const file of [...sizes.keys()]) this.#repair(file)
    }
  }

  sizeOf(file: string): number {
    return this.jobs.get(jobOfFile(file))?.sizes.get(file) ?? 0
  }

  /** Without those of jobs that are still being uploaded. */
  list(): [file: string, size: number][] {
    return [...this.jobs.values()].flatMap(({ sizes }) => ([...sizes.keys()].some(isJournal) ? [...sizes] : []))
  }

  /** The earliest term first. */
  journalsOf(job: string): string[] {
    return this.#filesOf(job).filter(isJournal).sort(byTerm)
  }

  hasEnded(job: string): boolean {
    return this.#filesOf(job).some(isEnding)
  }

  endingOf(job: string): Ending | undefined {
    const file = this.#filesOf(job).filter(isEnding).sort(byTerm).at(-1)
    const entry = file === undefined ? undefined : this.entryAt(file, 0)
    return entry?.type === 'ended' ? entry.ending : undefined
  }

  append(file: string, bytes: Uint8Array): void {
    const path = join(this.dir, file)
    const size = this.sizeOf(file)
    try {
      appendFileSync(path, bytes, { mode: 0o600 })
    } catch (error) {
      // A full disk may have taken a part of the record.
      if (statSync(path, { throwIfNoEntry: false })) truncateSync(path, size)
      throw writeError(path, error)
    }
    if (size === 0) this.#hasNewNames = true
    this.#unsynced.add(file)
    this.#resize(file, size + bytes.length, Date.now())
    this.onChange?.(file)
  }

  /** Adds the part of a piece of another replica that this one lacks. False if that would leave a gap. */
  extend(file: string, offset: number, bytes: Uint8Array): boolean {
    const known = this.sizeOf(file) - offset
    if (known >= 0 && known < bytes.length) this.append(file, bytes.subarray(known))
    return known >= 0
  }

  read(file: string, offset: number, length: number): Buffer {
    const available = Math.min(length, this.sizeOf(file) - offset)
    if (available <= 0) return Buffer.alloc(0)
    const descriptor = openSync(join(this.dir, file), 'r')
    try {
      return readAt(descriptor, offset, available)
    } finally {
      closeSync(descriptor)
    }
  }

  /** Ends before a record that is incomplete or damaged. With `headersOnly`, it neither reads nor checks payloads. */
  *records(file: string, { from = 0, to = this.sizeOf(file), headersOnly = false } = {}): Generator<Placed> {
    let window = { at: from, bytes: Buffer.alloc(0) as Buffer }
    const view = (at: number, length: number): Buffer => {
      if (at + length > window.at + window.bytes.length)
        window = { at, bytes: this.read(file, at, Math.max(length, WINDOW_BYTES)) }
      return window.bytes.subarray(at - window.at, at - window.at + length)
    }
    for (let at = from; at < to;) {
      const prefix = view(at, PREFIX_BYTES)
      const end = at + (recordBytes(prefix) ?? Infinity)
      if (end > to) return
      const entry = headersOnly
        ? decodeHeader(view(at, PREFIX_BYTES + prefix.readUInt32BE()))
        : decodeRecord(view(at, end - at))
      if (!entry) {
        debug('%s: the record at byte %d is damaged', join(this.dir, file), at)
        return
      }
      yield { entry, at, end }
      at = end
    }
  }

  /** The entry of the record that starts at this offset. Undefined if it is incomplete or damaged. */
  entryAt(file: string, offset: number): Entry | undefined {
    const [first] = this.records(file, { from: offset })
    return first?.entry
  }

  remove(job: string): void {
    // Journals go first: without one, what is left can never be taken for a job that has yet to run.
    const files = this.#filesOf(job).sort((a, b) => Number(isJournal(b)) - Number(isJournal(a)))
    for (const file of files) this.#cut(file, 0)
    this.jobs.delete(job)
  }

  /** Resolves when all that has been appended so far outlasts a power cut. */
  async sync(): Promise<void> {
    const files = [...this.#unsynced]
    const hasNewNames = this.#hasNewNames
    this.#unsynced.clear()
    this.#hasNewNames = false
    await forEachLimit(files, SYNCS_AT_ONCE, file => syncUnlessRemoved(join(this.dir, file), syncFile))
    if (hasNewNames) await syncUnlessRemoved(this.dir, syncFolder)
  }

  #filesOf(job: string): string[] {
    return [...(this.jobs.get(job)?.sizes.keys() ?? [])]
  }

  #resize(file: string, size: number, atMs = 0): void {
    const job = getOrAdd(this.jobs, jobOfFile(file), () => ({ sizes: new Map(), writtenMs: 0 }))
    this.space.bytes += size - (job.sizes.get(file) ?? 0)
    job.sizes.set(file, size)
    job.writtenMs = Math.max(job.writtenMs, atMs)
  }

  /** A file that is cut to nothing is removed. */
  #cut(file: string, size: number): void {
    this.#resize(file, size)
    if (size > 0) return truncateSync(join(this.dir, file), size)
    this.jobs.get(jobOfFile(file))?.sizes.delete(file)
    rmSync(join(this.dir, file), { force: true })
  }

  #repair(file: string): void {
    let whole = 0
    for (const { end } of this.records(file)) whole = end
    const size = this.sizeOf(file)
    if (whole === size && size > 0) return
    debug('%s: cutting it from %d bytes back to its last whole record, at %d', join(this.dir, file), size, whole)
    this.#cut(file, whole)
  }
}
