import { BurlaError } from '../../protocol/errors.js'
import type { Admission, Ending, Entry } from '../../protocol/messages/queue.js'
import { CellList } from '../../protocol/values/cell-list.js'
import { OpenInputs, type Range } from '../../scheduler/owner/open-inputs.js'
import { inputsFile, isEnding, type QueueFiles } from './files.js'

/** The inputs in one record of a job's inputs file. */
interface Chunk extends Range {
  /** Where its record is in the file. */
  at: number
}

interface ReadChunk extends Range {
  cells: CellList
}

/** A job whose ending is not on the disk yet. Its inputs stay there until they are sent. */
export class PendingJob {
  /** The inputs with no outcome, by the job's own indexes. Invariant until it ends: count + done + failed = total. */
  readonly unsettled = new OpenInputs()
  /** The number that the queue's owner has for its first input. It does not change once the job is in the ledger. */
  base: number
  done = 0
  failed = 0
  /** How many calls were at work on it at the last report. */
  running = 0
  /** The size of the log records in its journals. */
  logBytes = 0
  /** Set as soon as it has ended, which is before that is written. Nothing is recorded afterwards. */
  ending: Ending | undefined
  /** All records of its inputs file, from when the first input is read. */
  #chunks: Chunk[] | undefined
  /** The record that was read last, since the next shard is mostly from the same. */
  #latest: ReadChunk | undefined

  /** Undefined if this replica lacks its admission. */
  static load(id: string, files: QueueFiles): PendingJob | undefined {
    // Where two owners both have an outcome for an input, the later term's stands.
    const journals = files.journalsOf(id).reverse()
    const admission = journals.map(file => files.entryAt(file, 0)).find(entry => entry?.type === 'admitted')?.admission
    if (!admission) return undefined
    const job = new PendingJob(id, admission, files)
    for (const file of journals)
      for (const { entry, at, end } of files.records(file, { headersOnly: true })) job.note(entry, end - at)
    return job
  }

  constructor(
    readonly id: string,
    readonly admission: Admission,
    private readonly files: QueueFiles
  ) {
    this.base = admission.base
    this.unsettled.add({ start: 0, end: admission.total })
  }

  get lacksInputs(): boolean {
    return this.files.sizeOf(inputsFile(this.id)) < this.admission.inputBytes
  }

  /** A job with a damaged ending may have been cancelled, so it must not run either. */
  get isDamaged(): boolean {
    return this.lacksInputs || this.files.of(this.id).some(file => isEnding(file.name) && file.isDamaged)
  }

  get method(): string | undefined {
    return this.admission.method
  }

  /** The number that its caller has for its first input, which is above 0 for a later part of a stream. */
  get firstIndex(): number {
    return this.admission.firstIndex ?? 0
  }

  /** In the numbering of the queue's owner. */
  placed(ranges = this.unsettled.ranges()): Range[] {
    return ranges.map(({ start, end }) => ({ start: this.base + start, end: this.base + end }))
  }

  /** Counts a record of a journal. Only the first outcome of each input counts. */
  note(entry: Entry, bytes: number): void {
    if (entry.type === 'results') this.done += this.#settle(entry.start, entry.count)
    else if (entry.type === 'failure') this.failed += this.#settle(entry.index, 1)
    else if (entry.type === 'log') this.logBytes += bytes
  }

  /** `loaded` is this job with more of its journals. Returns the inputs that have turned out to be settled. */
  catchUpWith(loaded: PendingJob): Range[] {
    this.done = loaded.done
    this.failed = loaded.failed
    return loaded.#settledRanges().flatMap(range => this.unsettled.remove(range))
  }

  /** From `start` to the end of the record that holds it. */
  cellsFrom(start: number, maxCount: number): CellList {
    if (!this.#latest || !holds(this.#latest, start)) this.#latest = this.#readChunk(start)
    const from = start - this.#latest.start
    return this.#latest.cells.slice(from, from + maxCount)
  }

  forgetCells(): void {
    this.#latest = undefined
  }

  /** Returns how many of these inputs had no outcome before. */
  #settle(start: number, count: number): number {
    const before = this.unsettled.count
    this.unsettled.remove({ start, end: start + count })
    return before - this.unsettled.count
  }

  #settledRanges(): Range[] {
    const ranges: Range[] = []
    let start = 0
    for (const open of this.unsettled.ranges()) {
      ranges.push({ start, end: open.start })
      start = open.end
    }
    ranges.push({ start, end: this.admission.total })
    return ranges.filter(range => range.end > range.start)
  }

  #readChunk(index: number): ReadChunk {
    this.#chunks ??= this.#listChunks()
    const chunk = this.#chunks.find(one => holds(one, index))
    const entry = chunk && this.files.entryAt(inputsFile(this.id), chunk.at)
    if (!chunk || entry?.type !== 'inputs')
      throw new BurlaError(`the stored inputs of job ${this.id} cannot be read back from ${this.files.dir}.`)
    return { start: chunk.start, end: chunk.end, cells: CellList.of(entry.payload, entry.count) }
  }

  #listChunks(): Chunk[] {
    const chunks: Chunk[] = []
    for (const { entry, at } of this.files.records(inputsFile(this.id), { headersOnly: true })) {
      const start = chunks.at(-1)?.end ?? 0
      if (entry.type === 'inputs') chunks.push({ start, end: start + entry.count, at })
    }
    // Headers are read unchecked, and one wrong count would shift all later inputs.
    if (chunks.at(-1)?.end === this.admission.total) return chunks
    this.files.get(inputsFile(this.id))?.check()
    return []
  }
}

function holds({ start, end }: Range, index: number): boolean {
  return start <= index && index < end
}
