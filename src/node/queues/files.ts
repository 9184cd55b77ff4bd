import { readdirSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { is } from 'valibot'
import { forEachLimit } from '../../base/async.js'
import { getOrAdd } from '../../base/collections.js'
import { syncFile, syncFolder } from '../../machine/disk.js'
import { writeError } from '../../machine/home/stored-file.js'
import { codeOf } from '../../protocol/errors.js'
import { type Ending, type Entry, fileName } from '../../protocol/messages/queue.js'
import { type Placed, RecordFile, type RecordFileHooks } from './record-file.js'
import type { Space } from './space.js'

const SYNCS_AT_ONCE = 16

export const jobOfFile = (file: string): string => file.slice(0, file.indexOf('.'))
export const inputsFile = (job: string): string => `${job}.in`
export const isEnding = (file: string): boolean => file.endsWith('.end')
export const isJournal = (file: string): boolean => !isEnding(file) && !file.endsWith('.in')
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

interface JobFiles {
  /** By file name. */
  files: Map<string, RecordFile>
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

/** The files of one queue's jobs. Each has one writer and only grows, so two replicas differ only in how much of it is whole. */
export class QueueFiles {
  /** By job id. Invariant: each file's extent is counted in the node's `Space`. */
  readonly jobs = new Map<string, JobFiles>()
  /** The names of the files that are known to be damaged. */
  readonly damaged = new Set<string>()
  /** When any file last grew, by the wall clock. */
  writtenMs = 0
  /** Called after a file has grown, while this node owns the queue. */
  onChange: ((file: string) => void) | undefined
  /** Called in the middle of whatever has come across the damage. */
  onDamage: ((file: string) => void) | undefined
  /** The files that have grown since the last `sync` began. */
  readonly #unsynced = new Set<string>()
  /** One of those files is new, so the folder has to be synced too. */
  #hasNewNames = false
  readonly #hooks: RecordFileHooks = {
    onResize: (file, grownBy) => {
      this.space.bytes += grownBy
      if (file.isDamaged) this.damaged.add(file.name)
      else this.damaged.delete(file.name)
    },
    onDamage: file => this.onDamage?.(file.name)
  }

  constructor(
    readonly dir: string,
    private readonly space: Space
  ) {}

  /** Finds what is on the disk. The files of jobs that have ended are checked only when they are used or scrubbed. */
  load(): void {
    for (const name of readdirSync(this.dir).filter(name => is(fileName, name))) {
      const { size, mtimeMs } = statSync(join(this.dir, name))
      // An empty ending still shows that the job has ended, so it counts as damaged and not as absent.
      const extent = isEnding(name) ? Math.max(1, size) : size
      this.space.bytes += extent
      this.#add(name, extent)
      this.#noteWrite(name, mtimeMs)
    }
    for (const job of this.jobs.keys()) {
      for (const file of this.of(job)) if (isEnding(file.name)) file.check()
      if (!this.hasEnded(job)) for (const file of this.of(job)) file.checkOnce()
    }
  }

  get(file: string): RecordFile | undefined {
    return this.jobs.get(jobOfFile(file))?.files.get(file)
  }

  of(job: string): RecordFile[] {
    return [...(this.jobs.get(job)?.files.values() ?? [])]
  }

  all(): RecordFile[] {
    return [...this.jobs.keys()].flatMap(job => this.of(job))
  }

  /** How much of it is whole, as far as is known. */
  sizeOf(file: string): number {
    return this.get(file)?.size ?? 0
  }

  /** Without those of jobs that are still being uploaded. */
  list(): [file: string, size: number][] {
    const admitted = [...this.jobs.keys()].filter(job => this.wasAdmitted(job))
    return admitted.flatMap(job => this.of(job).map((file): [string, number] => [file.name, file.size]))
  }

  /** It has more than its inputs, whole or not. */
  wasAdmitted(job: string): boolean {
    return this.of(job).some(file => file.name !== inputsFile(job) && file.extent > 0)
  }

  /** The earliest term first. */
  journalsOf(job: string): string[] {
    return this.#namesOf(job).filter(isJournal).sort(byTerm)
  }

  /** The highest that any file was written under; 0 for none. */
  latestTerm(): number {
    return this.all().reduce((latest, file) => Math.max(latest, termOf(file.name) || 0), 0)
  }

  hasEnded(job: string): boolean {
    return this.of(job).some(file => isEnding(file.name) && file.size > 0)
  }

  isDamaged(job: string): boolean {
    return this.damaged.size > 0 && this.of(job).some(file => file.isDamaged)
  }

  /** That of the latest term that can be read. */
  endingOf(job: string): Ending | undefined {
    for (const file of this.#namesOf(job).filter(isEnding).sort(byTerm).reverse()) {
      const entry = this.entryAt(file, 0)
      if (entry?.type === 'ended') return entry.ending
    }
    return undefined
  }

  append(name: string, bytes: Uint8Array): void {
    this.#grow(name, file => file.append(bytes))
  }

  /** Adds what this replica lacks of whole records from another. False if something before them is lacking too. */
  extend(name: string, offset: number, records: Uint8Array): boolean {
    if (offset > 0 && !this.get(name)) return false
    return this.#grow(name, file => file.extend(offset, records))
  }

  records(file: string, range?: Parameters<RecordFile['records']>[0]): Iterable<Placed> {
    return this.get(file)?.records(range) ?? []
  }

  /** The entry of the record that starts at this offset. Undefined if it is damaged. */
  entryAt(file: string, offset: number): Entry | undefined {
    const [first] = this.records(file, { from: offset })
    return first?.entry
  }

  remove(job: string): void {
    // Journals go first: without one, what is left can never be taken for a job that has yet to run.
    const files = this.of(job).sort((a, b) => Number(isJournal(b.name)) - Number(isJournal(a.name)))
    for (const file of files) file.remove()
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

  #namesOf(job: string): string[] {
    return this.of(job).map(file => file.name)
  }

  #jobOf(name: string): JobFiles {
    return getOrAdd(this.jobs, jobOfFile(name), () => ({ files: new Map(), writtenMs: 0 }))
  }

  #add(name: string, extent: number): RecordFile {
    const file = new RecordFile(name, join(this.dir, name), extent, this.#hooks)
    this.#jobOf(name).files.set(name, file)
    return file
  }

  #noteWrite(name: string, atMs: number): void {
    const job = this.#jobOf(name)
    job.writtenMs = Math.max(job.writtenMs, atMs)
    this.writtenMs = Math.max(this.writtenMs, atMs)
  }

  #grow<Outcome>(name: string, write: (file: RecordFile) => Outcome): Outcome {
    const file = this.get(name) ?? this.#add(name, 0)
    if (file.size === 0) this.#hasNewNames = true
    const outcome = write(file)
    this.#unsynced.add(name)
    this.#noteWrite(name, Date.now())
    this.onChange?.(name)
    return outcome
  }
}
