import { getHeapStatistics, setFlagsFromString } from 'node:v8'
import { MIB } from '../../protocol/limits.js'

const ROOM_MB = 80
const LOOK_EVERY_MS = 5000
/** Flags are part of the key of the code cache, which is saved in the first moments. */
const START_AFTER_MS = 1000

/**
 * V8 counts the buffers that pass through a process against its heap, and lets a small heap grow by only 8 MB. A daemon that
 * moves data would then collect all its garbage twenty times a second. This gives the heap a fixed room to grow in.
 * It acts on the whole process, so it is not for the library.
 */
export function giveHeapRoom(): void {
  let current = 0
  const adjust = (): void => {
    const percent = Math.floor((ROOM_MB * MIB) / getHeapStatistics().used_heap_size) * 100
    if (percent !== current) setFlagsFromString(`--heap-growing-percent=${(current = percent)}`)
  }
  setTimeout(adjust, START_AFTER_MS).unref()
  setInterval(adjust, LOOK_EVERY_MS).unref()
}
