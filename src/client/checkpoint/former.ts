// Release 38c6b3b copied the objects that workers now make again, so its checkpoints know the same function by another key.
import { existsSync } from 'node:fs'
import { debugFor } from '../../base/debug.js'
import { type Cell, fromCell, toCell } from '../../protocol/values/cells.js'
import type { Refs } from '../../protocol/values/kinds.js'
import { captureByValue, type Captured } from '../capture/capture.js'
import type { CaptureHost } from '../capture/host.js'

const debug = debugFor('client')

/**
 * The function as that release read it, if the checkpoint at `path` may hold results that are still good.
 * Call it right after `capturing` has begun, so that both see the same variables.
 */
export async function formerOf(
  path: string | undefined,
  capturing: Captured | Promise<Captured>,
  { fn, host }: { fn: object; host: CaptureHost }
): Promise<Captured | undefined> {
  const hasOtherKey = ({ setup }: Captured): boolean => setup === 'keeps-packages'
  const mayDiffer = capturing instanceof Promise || hasOtherKey(capturing)
  if (path === undefined || !mayDiffer || !existsSync(path)) return undefined
  try {
    const [former, present] = await Promise.all([captureByValue(fn, host), capturing])
    return hasOtherKey(present) ? former : undefined
  } catch (error) {
    debug('a copy of the function is refused, so no checkpoint has results of one: %s', error)
    return undefined
  }
}

/** A result names classes by their numbers in its code. Undefined if it cannot be given the present ones. */
export function renumbered(cell: Cell, former: Refs, present: Refs): { cell: Cell } | undefined {
  try {
    const converted = toCell(fromCell(cell, former), present)
    return converted instanceof Promise ? { cell } : { cell: converted }
  } catch (error) {
    debug('a stored result is computed again: %s', error)
    return undefined
  }
}
