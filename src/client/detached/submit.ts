import { ResourceExhaustedError } from '../../protocol/errors.js'
import { MAX_PENDING_INPUTS, MAX_SHARD_BYTES, MAX_RECORD_INPUTS, MAX_SPAWN_BYTES, MIB } from '../../protocol/limits.js'
import type { Chunk } from '../../protocol/messages/orders.js'
import type { Submission } from '../../protocol/messages/queue.js'
import { CellWriter } from '../../protocol/values/cell-writer.js'
import type { Refs } from '../../protocol/values/kinds.js'
import { encodeArguments, InputReader, type Inputs, type Widen } from '../job/input-reader.js'

/** A job's inputs, encoded. All are read before any is sent, so that they can be sent again to a new owner. */
export interface Parcel {
  chunks: Chunk[]
  shape: Pick<Submission, 'total' | 'single' | 'spread' | 'firstIndex'>
}

export const chunkOf = (cells: CellWriter): Chunk => ({ count: cells.count, payload: cells.take() })

export async function parcelOfCall(args: unknown[], refs?: Refs): Promise<Parcel> {
  const { cell, spread } = await encodeArguments(args, refs)
  const cells = new CellWriter()
  cells.addCell(cell)
  return { chunks: [chunkOf(cells)], shape: { total: 1, single: true, spread } }
}

export async function parcelOfMap(
  inputs: Inputs<unknown>,
  spread: boolean,
  refs?: Refs,
  widen?: Widen
): Promise<Parcel> {
  const reader = new InputReader(inputs, refs, spread, widen)
  const chunks: Chunk[] = []
  const cells = new CellWriter()
  let chunkedBytes = 0
  try {
    for (let ended = false; !ended;) {
      const read = await reader.read(MAX_RECORD_INPUTS, MAX_SHARD_BYTES, cells)
      if (read.failure) throw read.failure.error
      if (read.refusal) throw read.refusal
      ended = read.ended
      if (reader.index > MAX_PENDING_INPUTS || chunkedBytes + cells.bytes > MAX_SPAWN_BYTES)
        throw new ResourceExhaustedError(
          `a detached job has at most ${MAX_PENDING_INPUTS.toLocaleString('en-US')} inputs and ${MAX_SPAWN_BYTES / MIB} MB of them.\nSplit it, or let each input stand for a range of the work.`
        )
      const isFull = cells.count >= MAX_RECORD_INPUTS || cells.bytes >= MAX_SHARD_BYTES
      const isLast = ended && cells.count > 0
      if (!isFull && !isLast) continue
      chunkedBytes += cells.bytes
      chunks.push(chunkOf(cells))
    }
  } finally {
    reader.close()
  }
  return { chunks, shape: { total: reader.index, single: false, spread } }
}
