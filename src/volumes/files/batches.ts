import { MIB } from '../../protocol/limits.js'

const MAX_BATCH_FILES = 1000
const MAX_BATCH_BYTES = 128 * MIB

/** Groups of files that are worth one request. A large file is a batch of its own. */
export function* batchesOf<T>(items: Iterable<T>, bytesOf: (item: T) => number): Generator<T[]> {
  let batch: T[] = []
  let bytes = 0
  for (const item of items) {
    const isFull = batch.length >= MAX_BATCH_FILES || bytes + bytesOf(item) > MAX_BATCH_BYTES
    if (isFull && batch.length > 0) {
      yield batch
      batch = []
      bytes = 0
    }
    batch.push(item)
    bytes += bytesOf(item)
  }
  if (batch.length > 0) yield batch
}
