import { setImmediate as nextTurn } from 'node:timers/promises'
import { debugFor } from './debug.js'

const debug = debugFor('base')

const TURN_MS = 8
let turnBeganMs = 0

/** Await it in a long run of synchronous file calls, so that heartbeats and leases go on. */
export function yieldIfBusy(): Promise<void> | undefined {
  if (performance.now() - turnBeganMs < TURN_MS) return undefined
  return nextTurn().then(() => {
    turnBeganMs = performance.now()
  })
}

/** Runs at most `limit` actions at once. After an error no more start, and it is thrown once the others have ended. */
export async function forEachLimit<T>(
  items: Iterable<T>,
  limit: number,
  action: (item: T) => Promise<unknown>
): Promise<void> {
  const all = [...items]
  // The lanes share one iterator, so each item goes to one of them.
  const remaining = all.values()
  const errors: unknown[] = []
  const lane = async (): Promise<void> => {
    for (const item of remaining) {
      if (errors.length > 0) return
      await action(item).catch((error: unknown) => errors.push(error))
    }
  }
  await Promise.all(Array.from({ length: Math.min(limit, all.length) }, lane))
  for (const later of errors.slice(1)) debug('another action failed after the first: %s', later)
  if (errors.length > 0) throw errors[0]
}

/** Runs actions one after another. */
export class Mutex {
  /** Resolves when the latest action has ended, in either way. Its error goes to its own caller. */
  #last: Promise<unknown> = Promise.resolve()

  run<T>(action: () => Promise<T>): Promise<T> {
    const outcome = this.#last.then(action)
    this.#last = Promise.allSettled([outcome])
    return outcome
  }
}

/** Each caller gets a run of `action` that began after it asked. Those who ask during one run share the next. */
export function coalesce<T>(action: () => Promise<T>): () => Promise<T> {
  const mutex = new Mutex()
  /** The run that has been asked for and has not begun. */
  let next: Promise<T> | undefined
  return () => {
    next ??= mutex.run(() => {
      next = undefined
      return action()
    })
    return next
  }
}
