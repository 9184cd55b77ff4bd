// A node gets the inputs whose files it has, and leaves those of other nodes for last.
import type { Range } from './open-inputs.js'

/** Where most of the content is that an input names, as seen from one node. */
export type Nearness = 'here' | 'nowhere' | 'elsewhere'

/** Only so many of the lowest open inputs are chosen from, so that an ordered reader is not kept waiting for long. */
export const NEARNESS_WINDOW = 512
const BEST_FIRST: Nearness[] = ['here', 'nowhere', 'elsewhere']

/** The lowest run of inputs that are as near as any. `open` are the ranges that any node may run. */
export function nearestRun(open: Iterable<Range>, nearnessOf: (index: number) => Nearness): Range | undefined {
  let best: { run: Range; rank: number } | undefined
  let left = NEARNESS_WINDOW
  for (const range of open) {
    for (let index = range.start; index < range.end && left > 0; index++) {
      left--
      const rank = BEST_FIRST.indexOf(nearnessOf(index))
      const continues = rank === best?.rank && index === best.run.end && index > range.start
      if (best && continues) best.run.end++
      else if (best?.rank === 0) return best.run
      else if (!best || rank < best.rank) best = { run: { ...range, start: index, end: index + 1 }, rank }
    }
    if (left === 0) break
  }
  return best?.run
}
