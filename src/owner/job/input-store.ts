import type { Part, Shard } from '../../protocol/messages/lease.js'
import type { CellList } from '../../protocol/values/cell-list.js'
import type { Cell } from '../../protocol/values/cells.js'
import type { Nearness } from '../../scheduler/owner/nearness.js'
import type { Range } from '../../scheduler/owner/open-inputs.js'
import type { InputSource } from '../../scheduler/owner/state.js'
import { type Giver, InputRow, type Stretch } from './input-row.js'
import { KeptCells } from './kept-cells.js'
import type { FileNearness } from './nearness.js'

/** The inputs that a caller gave in one order. */
interface Chunk<Caller extends Giver> extends Stretch<Caller> {
  kept: KeptCells
  /** How many of them have no outcome. Invariant: above 0 while the chunk is in the row. */
  unsettled: number
  /** For each cell, 1 once it has been in a shard. Shards are cut in any order, and again after a loss. */
  wasSent: Uint8Array
  /** The size of the cells that have never been in a shard. */
  unsentBytes: number
  /** No input has been sent twice or dropped. Once all have outcomes, none can then be still on its way to a node. */
  isSentOnce: boolean
}

function partOf({ count, index, caller: { method }, spread }: Stretch<Giver>): Part {
  const part: Part = { count, index }
  if (method !== undefined) part.method = method
  if (spread) part.spread = true
  return part
}

/** Keeps each input from when it is read until it has a result, since its node may be lost until then. */
export class InputStore<Caller extends Giver> implements InputSource {
  /** The size of the inputs that have never been in a shard. Invariant: it is the sum over the row's chunks. */
  unsentBytes = 0
  /** It lacks the chunks whose inputs have all been settled. */
  readonly row: InputRow<Caller, Chunk<Caller>>

  constructor(
    { isPool, isBatch }: { isPool: boolean; isBatch: boolean },
    private readonly nearness?: FileNearness
  ) {
    this.row = new InputRow<Caller, Chunk<Caller>>({
      isBatch,
      cellsOf: (chunk, from, maxCount) => chunk.kept.cells.slice(from, from + maxCount),
      partOf: isPool ? partOf : undefined
    })
  }

  /** `settled` of the cells need no call. */
  add({ start, count, caller, index, spread }: Stretch<Caller>, cells: CellList, settled: number): void {
    const unsettled = count - settled
    if (unsettled <= 0) return
    const unsentBytes = cells.bytesOf(0, count)
    const wasSent = new Uint8Array(count)
    this.row.add({
      start,
      count,
      caller,
      index,
      spread,
      kept: new KeptCells(cells),
      unsettled,
      wasSent,
      unsentBytes,
      isSentOnce: true
    })
    this.unsentBytes += unsentBytes
  }

  fit(start: number, maxCount: number): number {
    return this.row.fit(start, maxCount)
  }

  bytesOf(start: number, count: number): number {
    let bytes = 0
    for (const { block, from, to } of this.row.overlaps(start, count)) bytes += block.kept.cells.bytesOf(from, to)
    return bytes
  }

  pack(start: number, count: number): Pick<Shard, 'payload' | 'parts'> {
    const overlaps = this.row.overlaps(start, count)
    for (const { block, from, to } of overlaps) this.#markSent(block, from, to)
    const shard = this.row.pack(start, count)
    const chunk = overlaps.length === 1 ? overlaps[0]?.block : undefined
    if (!chunk?.kept.isHuge) return shard
    // Only one shard is a view of a huge chunk, so that its arrival tells when the memory may go.
    const isMostOfChunk = 2 * shard.payload.length > chunk.kept.bytes
    if (!isMostOfChunk) return { ...shard, payload: Buffer.from(shard.payload) }
    if (chunk.isSentOnce) void chunk.kept.copyToFile()
    return shard
  }

  /** A shard from that input has wholly reached its node, and is huge. */
  noteArrival(start: number): void {
    for (const { block } of this.row.overlaps(start, 1)) if (block.unsentBytes === 0) block.kept.noteArrival()
  }

  nearnessTo(node: string): ((index: number) => Nearness) | undefined {
    const { nearness } = this
    if (!nearness?.matters) return undefined
    const cellOf = (index: number): Cell =>
      this.row.overlaps(index, 1).map(({ block, from }) => block.kept.cells.cellAt(from))[0]
    return index => nearness.of(node, index, cellOf)
  }

  /** Where the caller may still have inputs with no outcome. */
  rangesOf(caller: Caller): Range[] {
    const ranges: Range[] = []
    for (const { start, count } of this.row.blocks.filter(chunk => chunk.caller === caller)) {
      const last = ranges.at(-1)
      if (last?.end === start) last.end += count
      else ranges.push({ start, end: start + count })
    }
    return ranges
  }

  /** These inputs are no longer wanted. */
  drop(start: number, count: number): void {
    for (const { block } of this.row.overlaps(start, count)) block.isSentOnce = false
    this.settle(start, count)
  }

  /** These inputs have an outcome. Each is settled or dropped only once. */
  settle(start: number, count: number): void {
    for (const { block: chunk, from, to } of this.row.overlaps(start, count)) {
      chunk.unsettled -= to - from
      if (chunk.unsettled > 0) continue
      this.unsentBytes -= chunk.unsentBytes
      this.row.remove(chunk)
      chunk.kept.release()
      if (chunk.isSentOnce) chunk.kept.free()
    }
  }

  /** The job has ended. */
  release(): void {
    for (const chunk of this.row.blocks) chunk.kept.release()
  }

  #markSent(chunk: Chunk<Caller>, from: number, to: number): void {
    let bytes = 0
    const wasSent = chunk.wasSent.subarray(0, to)
    for (let start = wasSent.indexOf(0, from); start >= 0; start = wasSent.indexOf(0, start)) {
      const nextSent = wasSent.indexOf(1, start)
      const end = nextSent < 0 ? to : nextSent
      bytes += chunk.kept.cells.bytesOf(start, end)
      wasSent.fill(1, start, end)
    }
    if (bytes < chunk.kept.cells.bytesOf(from, to)) chunk.isSentOnce = false
    chunk.unsentBytes -= bytes
    this.unsentBytes -= bytes
    if (!chunk.isSentOnce) chunk.kept.stay()
  }
}
