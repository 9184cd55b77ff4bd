import { join } from 'node:path'
import { Worker } from 'node:worker_threads'
import { debugFor } from '../../base/debug.js'
import { clockMs, type Pipe, Shared } from '../pipe.js'

const debug = debugFor('worker')

/** The inputs of a shard after the one that is running. They go back to the owner when the shard takes too long. */
export interface Backlog {
  /** False if the next input has been handed back, or there is none. */
  takeNext(): boolean
  /** Returns how many were left. */
  clear(): number
}

let overrunThread: Worker | undefined

/** Shared with a thread, which hands it back even while a call blocks. A worker has one such at a time. */
export function sharedBacklog(pipe: Pipe, shard: number, start: number, count: number, budgetMs: number): Backlog {
  if (count > 1 && !overrunThread) {
    overrunThread = new Worker(join(import.meta.dirname, 'overrun-thread.js'), {
      workerData: pipe.memory,
      execArgv: [],
      env: {}
    })
    // Without it, shards are still handed back between calls.
    overrunThread.on('error', debug.swallow('the overrun thread has failed')).unref()
  }
  pipe.locked(() => {
    pipe.doubles[Shared.shard] = shard
    pipe.doubles[Shared.end] = start + count
    pipe.doubles[Shared.dueAtMs] = clockMs() + budgetMs
    Atomics.store(pipe.words, Shared.notStarted, count - 1)
    Atomics.add(pipe.words, Shared.serial, 1)
  })
  if (count > 1) Atomics.notify(pipe.words, Shared.serial)
  return {
    takeNext: () => Atomics.sub(pipe.words, Shared.notStarted, 1) > 0,
    clear: () => Atomics.exchange(pipe.words, Shared.notStarted, 0)
  }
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
