import { present } from '../../base/invariant.js'
import { MAX_BATCH_BYTES, MAX_RECORD_INPUTS, MAX_SHARD_BYTES, MAX_SHARD_PARTS } from '../../protocol/limits.js'
import type { Part, Shard } from '../../protocol/messages/lease.js'
import { CellList } from '../../protocol/values/cell-list.js'
import { type Cell, packCells } from '../../protocol/values/cells.js'

/** Whoever gave some inputs, and gets their outcomes: a caller in a script, or a job of a queue. */
export interface Giver {
  readonly method: string | undefined
}

/** Inputs of one caller that are consecutive both in the row and as that caller numbers them. */
export interface Stretch<Caller extends Giver> {
  /** The row's number for the first. */
  start: number
  count: number
  caller: Caller
  /** The caller's number for the first. */
  index: number
  /** Each input is a list of arguments. */
  spread: boolean
}

/** The inputs of `block` from the offset `from` up to but not including `to`. Invariant: from < to. */
export interface Overlap<Block> {
  block: Block
  from: number
  to: number
}

export interface RowRules<Caller extends Giver, Block> {
  /** Each shard is one call, and so of one method. */
  isBatch: boolean
  /** At least one and at most `maxCount` of a block's cells, from the offset `from`. Undefined if they cannot be read. */
  cellsOf(block: Block, from: number, maxCount: number): CellList | undefined
  /** Not given for a map, whose shards need no parts. */
  partOf: ((stretch: Stretch<Caller>) => Part) | undefined
}

/**
 * Numbers the inputs of any number of callers in one row, which is how a job's owner knows them. It cuts shards from
 * the row in any order, and splits their results by caller. A block is a stretch that is added and removed as a whole.
 */
export class InputRow<Caller extends Giver, Block extends Stretch<Caller> = Stretch<Caller>> {
  /** Invariant: they are in the order of their starts and do not overlap. A removed one leaves a gap. */
  readonly #blocks: Block[] = []

  constructor(private readonly rules: RowRules<Caller, Block>) {}

  get blocks(): readonly Block[] {
    return this.#blocks
  }

  add(block: Block): void {
    const before = this.#blocks.findLastIndex(other => other.start <= block.start)
    this.#blocks.splice(before + 1, 0, block)
  }

  remove(block: Block): void {
    const at = this.#blocks.indexOf(block)
    if (at >= 0) this.#blocks.splice(at, 1)
  }

  /** The blocks that hold any of these inputs, in order. */
  overlaps(start: number, count: number): Overlap<Block>[] {
    const end = start + count
    const overlaps: Overlap<Block>[] = []
    for (let at = this.#firstEndingAfter(start); ; at++) {
      const block = this.#blocks[at]
      if (!block || block.start >= end) return overlaps
      const from = Math.max(0, start - block.start)
      const to = Math.min(block.count, end - block.start)
      if (from < to) overlaps.push({ block, from, to })
    }
  }

  /** Whose inputs these are, in as few stretches as can be. Those in gaps are not listed. */
  stretches(start: number, count: number): Stretch<Caller>[] {
    const stretches: Stretch<Caller>[] = []
    for (const { block, from, to } of this.overlaps(start, count)) {
      const { caller, spread } = block
      const last = stretches.at(-1)
      if (last && continues(last, block)) last.count += to - from
      else stretches.push({ start: block.start + from, count: to - from, caller, index: block.index + from, spread })
    }
    return stretches
  }

  /** How many inputs from `start` make one shard: at least one, at most `maxCount`. */
  fit(start: number, maxCount: number): number {
    const { isBatch } = this.rules
    const most = this.#fitParts(start, isBatch ? Math.min(maxCount, MAX_RECORD_INPUTS) : maxCount)
    let bytesLeft = isBatch ? MAX_BATCH_BYTES : MAX_SHARD_BYTES
    let count = 0
    for (const cells of this.#cells(start, most)) {
      const fitting = cells.countWithin(bytesLeft)
      count += fitting
      if (fitting < cells.count) break
      bytesLeft -= cells.bytesOf(0, fitting)
    }
    return Math.max(1, count)
  }

  /** Inputs of one block are not copied: the payload is a view of it. */
  pack(start: number, count: number): Pick<Shard, 'payload' | 'parts'> {
    const lists = [...this.#cells(start, count)]
    const [first] = lists
    const found = lists.reduce((sum, cells) => sum + cells.count, 0)
    if (!first || found < count) return unrunnableShard(count)
    const payload = lists.length === 1 ? first.bytes : Buffer.concat(lists.map(cells => cells.bytes))
    const { partOf } = this.rules
    return partOf ? { payload, parts: this.stretches(start, count).map(partOf) } : { payload }
  }

  /** Each stretch of these inputs, with its own packed results. A payload that is all for one is not decoded. */
  splitResults(start: number, count: number, payload: Uint8Array): [stretch: Stretch<Caller>, payload: Uint8Array][] {
    let cells: CellList | undefined
    return this.stretches(start, count).map(stretch => {
      if (stretch.count === count) return [stretch, payload]
      cells ??= CellList.of(payload, count)
      const from = stretch.start - start
      return [stretch, cells.slice(from, from + stretch.count).toPayload()]
    })
  }

  /** How many inputs from `start` may share a shard, whatever their sizes. */
  #fitParts(start: number, maxCount: number): number {
    if (!this.rules.partOf) return maxCount
    const stretches = this.stretches(start, maxCount)
    const method = stretches[0]?.caller.method
    const firstLeftOut = stretches.find(({ caller }, at) => {
      const needsAnotherCall = this.rules.isBatch && caller.method !== method
      return at === MAX_SHARD_PARTS || needsAnotherCall
    })
    return firstLeftOut ? firstLeftOut.start - start : maxCount
  }

  /** The cells of these inputs, a list at a time, up to the first that cannot be read. */
  *#cells(start: number, count: number): Generator<CellList> {
    for (const { block, from, to } of this.overlaps(start, count)) {
      for (let at = from; at < to;) {
        const cells = this.rules.cellsOf(block, at, to - at)
        if (!cells) return
        yield cells
        at += cells.count
      }
    }
  }

  /** The place of the first block that holds `start` or any later input. */
  #firstEndingAfter(start: number): number {
    let low = 0
    let high = this.#blocks.length
    while (low < high) {
      const middle = (low + high) >> 1
      const block = present(this.#blocks[middle], 'a search stays within the row')
      if (block.start + block.count <= start) low = middle + 1
      else high = middle
    }
    return low
  }
}

function continues(stretch: Stretch<Giver>, next: Stretch<Giver>): boolean {
  const isAlike = stretch.caller === next.caller && stretch.spread === next.spread
  return isAlike && stretch.start + stretch.count === next.start && stretch.index + stretch.count === next.index
}

/** Inputs that cannot be read end their job, which cuts their shard short. No function must get them meanwhile. */
function unrunnableShard(count: number): Pick<Shard, 'payload' | 'parts'> {
  const undecodable = new Array<Cell>(count).fill(new Uint8Array(0))
  return { payload: packCells(undecodable), parts: [{ count, index: 0 }] }
}
