import { ResourceExhaustedError } from '../../protocol/errors.js'
import { MAX_PENDING_INPUTS, MAX_SHARD_BYTES, MAX_SHARD_INPUTS, MAX_SPAWN_BYTES, MIB } from '../../protocol/limits.js'
import { type Chunk, transferable } from '../../protocol/messages/orders.js'
import type { Submission } from '../../protocol/messages/queue.js'
import { type Cell, cellBytes, packCells } from '../../protocol/values/cells.js'
import type { Refs } from '../../protocol/values/kinds.js'
import { encodeArguments, InputReader, type Inputs, type Widen } from '../job/input-reader.js'

/** A job's inputs, encoded. All are read before any is sent, so that they can be sent again to a new owner. */
export interface Parcel {
  chunks: Chunk[]
  shape: Pick<Submission, 'total' | 'single' | 'spread' | 'firstIndex'>
}

export const chunkOf = (cells: Cell[]): Chunk => ({ count: cells.length, payload: transferable(packCells(cells)) })

export async function parcelOfCall(args: unknown[], refs?: Refs): Promise<Parcel> {
  const { cell, spread } = await encodeArguments(args, refs)
  return { chunks: [chunkOf([cell])], shape: { total: 1, single: true, spread } }
}

export async function parcelOfMap(
  inputs: Inputs<unknown>,
  spread: boolean,
  refs?: Refs,
  widen?: Widen
): Promise<Parcel> {
  const reader = new InputReader(inputs, refs, spread, widen)
  const chunks: Chunk[] = []
  let cells: Cell[] = []
  let chunkBytes = 0
  let allBytes = 0
  try {
    for (let ended = false; !ended;) {
      const read = await reader.read(MAX_SHARD_INPUTS - cells.length, MAX_SHARD_BYTES - chunkBytes)
      if (read.failure) throw read.failure.error
      if (read.refusal) throw read.refusal
      const bytes = read.cells.reduce<number>((sum, cell) => sum + cellBytes(cell), 0)
      cells = cells.concat(read.cells)
      chunkBytes += bytes
      allBytes += bytes
      ended = read.ended
      if (reader.index > MAX_PENDING_INPUTS || allBytes > MAX_SPAWN_BYTES)
        throw new ResourceExhaustedError(
          `a detached job has at most ${MAX_PENDING_INPUTS.toLocaleString('en-US')} inputs and ${MAX_SPAWN_BYTES / MIB} MB of them.\nSplit it, or let each input stand for a range of the work.`
        )
      const isFull = cells.length >= MAX_SHARD_INPUTS || chunkBytes >= MAX_SHARD_BYTES
      const isLast = ended && cells.length > 0
      if (!isFull && !isLast) continue
      chunks.push(chunkOf(cells))
      cells = []
      chunkBytes = 0
    }
  } finally {
    reader.close()
  }
  return { chunks, shape: { total: reader.index, single: false, spread } }
}
