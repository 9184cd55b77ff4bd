import { MAX_BATCH_BYTES, MAX_SHARD_BYTES, MAX_SHARD_PARTS } from '../../protocol/limits.js'
import type { Shard } from '../../protocol/messages/lease.js'
import { type Cell, cellBytes, packCells } from '../../protocol/values/cells.js'
import type { Range } from '../../scheduler/owner/open-inputs.js'
import type { InputSource } from '../../scheduler/owner/state.js'

/** Consecutive inputs of a job that one caller gave, and that it numbers from `index`. */
export interface Stretch<Caller> {
  start: number
  count: number
  caller: Caller
  index: number
  spread: boolean
}

interface Chunk<Caller> extends Stretch<Caller> {
  cells: Cell[]
  unsettled: number
  /** How many of its cells no longer count as unsent. */
  sent: number
}

/** Keeps each input from when it is read until it has a result, since its node may be lost until then. */
export class InputStore<Caller extends { method: string | undefined }> implements InputSource {
  /** The size of the inputs that have never been in a shard. */
  unsentBytes = 0
  readonly #chunks: Chunk<Caller>[] = []

  constructor(private readonly job: { isPool: boolean; isBatch: boolean }) {}

  add(stretch: Stretch<Caller>, cells: Cell[], settled: number): void {
    if (cells.length > settled) this.#chunks.push({ ...stretch, cells, unsettled: cells.length - settled, sent: 0 })
    for (const cell of cells) this.unsentBytes += cellBytes(cell)
  }

  fit(start: number, maxCount: number): number {
    const { isPool, isBatch } = this.job
    const stretches = isPool ? this.stretches(start, maxCount) : []
    // A batch is one call, and so of one method.
    const beyond = stretches.find(
      ({ caller }, at) => at === MAX_SHARD_PARTS || (isBatch && caller.method !== stretches[0]!.caller.method)
    )
    const cells = this.#slice(start, beyond ? beyond.start - start : maxCount)
    let bytes = 0
    const over = cells.findIndex(cell => (bytes += cellBytes(cell)) > (isBatch ? MAX_BATCH_BYTES : MAX_SHARD_BYTES))
    return over < 0 ? cells.length : Math.max(1, over)
  }

  bytesOf(start: number, count: number): number {
    let bytes = 0
    for (const { chunk, from, to } of this.#overlaps(start, count))
      for (let at = from; at < to; at++) bytes += cellBytes(chunk.cells[at])
    return bytes
  }

  pack(start: number, count: number): Pick<Shard, 'payload' | 'parts'> {
    for (const { chunk, to } of this.#overlaps(start, count)) this.#uncount(chunk, to)
    const payload = packCells(this.#slice(start, count))
    if (!this.job.isPool) return { payload }
    const parts = this.stretches(start, count).map(({ count, index, caller, spread }) => ({
      count,
      index,
      ...(caller.method !== undefined && { method: caller.method }),
      ...(spread && { spread })
    }))
    return { payload, parts }
  }

  /** Whose inputs these are. Those that have all been settled are not listed. */
  stretches(start: number, count: number): Stretch<Caller>[] {
    const stretches: Stretch<Caller>[] = []
    for (const { chunk, from, to } of this.#overlaps(start, count)) {
      const { caller, spread } = chunk
      const last = stretches.at(-1)
      if (last?.caller === caller && last.spread === spread && last.index + last.count === chunk.index) last.count += to
      else stretches.push({ start: chunk.start + from, count: to - from, caller, index: chunk.index + from, spread })
    }
    return stretches
  }

  /** Where the caller may still have inputs with no outcome. */
  rangesOf(caller: Caller): Range[] {
    const ranges: Range[] = []
    for (const { start, count } of this.#chunks.filter(chunk => chunk.caller === caller)) {
      if (ranges.at(-1)?.end === start) ranges.at(-1)!.end += count
      else ranges.push({ start, end: start + count })
    }
    return ranges
  }

  settle(start: number, count: number): void {
    for (const { chunk, from, to, at } of this.#overlaps(start, count).reverse()) {
      chunk.unsettled -= to - from
      if (chunk.unsettled > 0) continue
      this.#uncount(chunk, chunk.count)
      this.#chunks.splice(at, 1)
    }
  }

  #uncount(chunk: Chunk<Caller>, to: number): void {
    for (; chunk.sent < to; chunk.sent++) this.unsentBytes -= cellBytes(chunk.cells[chunk.sent])
  }

  #slice(start: number, count: number): Cell[] {
    return ([] as Cell[]).concat(
      ...this.#overlaps(start, count).map(({ chunk, from, to }) => chunk.cells.slice(from, to))
    )
  }

  #overlaps(start: number, count: number): { chunk: Chunk<Caller>; at: number; from: number; to: number }[] {
    const chunks = this.#chunks
    let at = 0
    for (let above = chunks.length; at < above;) {
      const middle = (at + above) >> 1
      if (chunks[middle]!.start + chunks[middle]!.count <= start) at = middle + 1
      else above = middle
    }
    const overlaps = []
    for (let chunk; (chunk = chunks[at]) && chunk.start < start + count; at++)
      overlaps.push({
        chunk,
        at,
        from: Math.max(0, start - chunk.start),
        to: Math.min(chunk.count, start + count - chunk.start)
      })
    return overlaps
  }
}
