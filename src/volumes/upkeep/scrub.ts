import { setTimeout as sleep } from 'node:timers/promises'
import { yieldIfBusy } from '../../base/async.js'
import { debugFor } from '../../base/debug.js'
import { KIB, MIB } from '../../protocol/limits.js'
import type { ContentStore } from '../store/content-store.js'

const debug = debugFor('volume')

/** Slow enough for whoever sits at the machine not to notice. */
const BYTES_PER_MS = (8 * MIB) / 1000
/** A small file costs the disk about as much as one of this size. */
const LEAST_BYTES = 64 * KIB
/** A disk can lose bits without any change to the file's times. */
const READ_AGAIN_MS = 7 * 24 * 3600_000
const LEAST_PAUSE_MS = 10_000
const PAUSE_PER_FILE_MS = 3
const BUSY_PAUSE_MS = 1000

/** Reads all that a store has, slowly and while the node is idle, so that damage is found before it is needed. */
export async function scrub(store: ContentStore, isIdle: () => boolean, signal: AbortSignal): Promise<void> {
  const rest = (ms: number): Promise<void> => sleep(ms, undefined, { ref: false })
  const untilIdle = async (): Promise<void> => {
    while (!isIdle() && !signal.aborted) await rest(BUSY_PAUSE_MS)
    signal.throwIfAborted()
  }
  const pace = (bytes: number): Promise<void> => rest(Math.max(bytes, LEAST_BYTES) / BYTES_PER_MS).then(untilIdle)
  while (!signal.aborted) {
    await rest(LEAST_PAUSE_MS + PAUSE_PER_FILE_MS * store.sizes.size)
    // From a random place, since a machine that is switched off every evening may never get to the end.
    const hashes = [...store.sizes.keys()]
    const start = Math.floor(Math.random() * hashes.length)
    for (const hash of [...hashes.slice(start), ...hashes.slice(0, start)]) {
      if (signal.aborted) return
      try {
        await untilIdle()
        if (store.uncheckedMs(hash) > READ_AGAIN_MS) await store.verify(hash, pace)
      } catch (error) {
        debug('cannot scrub the content %s: %s', hash, error)
      }
      await yieldIfBusy()
    }
  }
}
