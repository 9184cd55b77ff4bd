import { ResourceExhaustedError } from '../../protocol/errors.js'
import type { Admission, Ending, Entry } from '../../protocol/messages/queue.js'
import { type Cell, unpackCells } from '../../protocol/values/cells.js'
import { OpenInputs, type Range } from '../../scheduler/owner/open-inputs.js'
import { inputsFile, type QueueFiles } from './files.js'

interface Chunk extends Range {
  /** Where its record is in the file. */
  at: number
}

/** A job whose ending is not on the disk yet. Its inputs stay there until they are sent. */
export class PendingJob {
  /** By the job's own indexes. */
  readonly unsettled = new OpenInputs()
  base: number
  done = 0
  failed = 0
  running = 0
  logBytes = 0
  ending: Ending | undefined
  #chunks: Chunk[] | undefined
  #latest: { chunk: Chunk; cells: Cell[] } | undefined

  /** Undefined if this copy lacks part of what was admitted. */
  static load(id: string, files: QueueFiles): PendingJob | undefined {
    // Where two owners both have an outcome for an input, the later term's stands.
    const journals = files.journalsOf(id).reverse()
    const firsts = journals.map(file => (files.records(file).next().value as { entry: Entry } | undefined)?.entry)
    const { admission } = firsts.find(entry => entry?.type === 'admitted') ?? {}
    if (!admission || files.sizeOf(inputsFile(id)) < admission.inputBytes) return undefined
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

  /** In the numbering of the queue's owner. */
  placed(ranges = this.unsettled.ranges()): Range[] {
    return ranges.map(({ start, end }) => ({ start: this.base + start, end: this.base + end }))
  }

  note(entry: Entry, bytes: number): void {
    if (entry.type === 'results') this.done += this.#settle(entry.start, entry.count)
    else if (entry.type === 'failure') this.failed += this.#settle(entry.index, 1)
    else if (entry.type === 'log') this.logBytes += bytes
  }

  /** `loaded` is this job with more of its journals. Returns the inputs that have turned out to be settled. */
  catchUpWith(loaded: PendingJob): Range[] {
    const gaps = [{ end: 0 }, ...loaded.unsettled.ranges()].map(({ end }, at) => ({
      start: end,
      end: loaded.unsettled.ranges()[at]?.start ?? this.admission.total
    }))
    Object.assign(this, { done: loaded.done, failed: loaded.failed })
    return gaps.filter(gap => gap.end > gap.start).flatMap(gap => this.unsettled.remove(gap))
  }

  /** From `start` to the end of the record that holds it. */
  cellsFrom(start: number, maxCount: number): Cell[] {
    if (!this.#latest || start < this.#latest.chunk.start || start >= this.#latest.chunk.end) {
      const chunk = (this.#chunks ??= this.#index()).findLast(one => one.start <= start)
      const [{ entry } = {}] =
        chunk && start < chunk.end ? this.files.records(inputsFile(this.id), { from: chunk.at }) : []
      if (entry?.type !== 'inputs')
        throw new ResourceExhaustedError(
          `the stored inputs of job ${this.id} cannot be read back from ${this.files.dir}.`
        )
      this.#latest = { chunk: chunk!, cells: unpackCells(entry.payload, entry.count) }
    }
    const from = start - this.#latest.chunk.start
    return this.#latest.cells.slice(from, from + maxCount)
  }

  /** A thousand jobs should not each hold a record in memory. */
  forgetCells(): void {
    this.#latest = undefined
  }

  #settle(start: number, count: number): number {
    const before = this.unsettled.count
    this.unsettled.remove({ start, end: start + count })
    return before - this.unsettled.count
  }

  #index(): Chunk[] {
    const chunks: Chunk[] = []
    for (const { entry, at } of this.files.records(inputsFile(this.id), { headersOnly: true })) {
      const start = chunks.at(-1)?.end ?? 0
      if (entry.type === 'inputs') chunks.push({ start, end: start + entry.count, at })
    }
    return chunks
  }
}
