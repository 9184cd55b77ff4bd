import type { Pipe } from '../pipe.js'

/** The inputs of a shard after the one that is running. They go back to the owner when the shard takes too long. */
export interface Backlog {
  /** False if the next input has been handed back, or there is none. */
  takeNext(): boolean
  /** Returns how many were left. */
  clear(): number
}

/** For shards that run side by side, whose calls wait rather than block. */
export function timedBacklog(pipe: Pipe, shard: number, start: number, count: number, budgetMs: number): Backlog {
  let left = count - 1
  const clear = (): number => {
    const before = left
    left = 0
    clearTimeout(timer)
    return before
  }
  const handBack = (): void => {
    if (left > 0) pipe.send({ type: 'return', shard, from: start + count - clear(), reason: 'overrun' })
  }
  const timer = left > 0 ? setTimeout(handBack, budgetMs) : undefined
  return { takeNext: () => left-- > 0, clear }
}
