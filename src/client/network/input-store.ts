import { MAX_SHARD_BYTES } from '../../protocol/limits.js'
import { type Cell, cellBytes, packCells } from '../../protocol/values/cells.js'
import type { InputSource } from '../../scheduler/owner/state.js'

interface Chunk {
  start: number
  cells: Cell[]
  unsettled: number
}

/** Keeps each input from when it is read until it has a result, since its node may be lost until then. */
export class InputStore implements InputSource {
  /** The size of the inputs that have never been in a shard. */
  unsentBytes = 0
  #chunks: Chunk[] = []
  #sentUpTo = 0

  add(start: number, cells: Cell[], settled: number): void {
    if (cells.length > settled) this.#chunks.push({ start, cells, unsettled: cells.length - settled })
    for (const cell of cells) this.unsentBytes += cellBytes(cell)
  }

  fit(start: number, maxCount: number): number {
    let bytes = 0
    const cells = this.#slice(start, maxCount)
    const over = cells.findIndex(cell => (bytes += cellBytes(cell)) > MAX_SHARD_BYTES)
    return over < 0 ? maxCount : Math.max(1, over)
  }

  pack(start: number, count: number): Uint8Array {
    const cells = this.#slice(start, count)
    for (let at = Math.max(0, this.#sentUpTo - start); at < count; at++) this.unsentBytes -= cellBytes(cells[at])
    this.#sentUpTo = Math.max(this.#sentUpTo, start + count)
    return packCells(cells)
  }

  settle(start: number, count: number): void {
    const overlaps = this.#overlaps(start, count)
    for (const { chunk, from, to } of overlaps) chunk.unsettled -= to - from
    if (overlaps.some(({ chunk }) => chunk.unsettled === 0))
      this.#chunks = this.#chunks.filter(chunk => chunk.unsettled > 0)
  }

  #slice(start: number, count: number): Cell[] {
    return ([] as Cell[]).concat(
      ...this.#overlaps(start, count).map(({ chunk, from, to }) => chunk.cells.slice(from, to))
    )
  }

  #overlaps(start: number, count: number): { chunk: Chunk; from: number; to: number }[] {
    const overlaps = []
    for (let at = this.#chunks.findLastIndex(chunk => chunk.start <= start); at < this.#chunks.length; at++) {
      const chunk = this.#chunks[at]!
      if (chunk.start >= start + count) break
      overlaps.push({
        chunk,
        from: Math.max(0, start - chunk.start),
        to: Math.min(chunk.cells.length, start + count - chunk.start)
      })
    }
    return overlaps
  }
}
