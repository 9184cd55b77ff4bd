import { setImmediate as nextTurn } from 'node:timers/promises'

const TURN_MS = 8
let turnBeganMs = 0

/** Await it in a long run of synchronous file calls, so that heartbeats and leases go on. */
export function yieldIfBusy(): Promise<unknown> | undefined {
  if (performance.now() - turnBeganMs < TURN_MS) return undefined
  return nextTurn().then(() => (turnBeganMs = performance.now()))
}

/** After an error no more are started, and it is thrown once those under way have ended. */
export async function forEachLimit<T>(
  items: Iterable<T>,
  most: number,
  action: (item: T) => Promise<unknown>
): Promise<void> {
  const left = [...items].reverse()
  const errors: unknown[] = []
  const lane = async (): Promise<void> => {
    while (left.length > 0 && errors.length === 0)
      await action(left.pop()!).catch((error: unknown) => errors.push(error))
  }
  await Promise.all(Array.from({ length: Math.min(most, left.length) }, lane))
  if (errors.length > 0) throw errors[0]
}

const BATCH = { files: 1000, bytes: 128 * 2 ** 20 }

/** Runs of files that are worth one request. A large file is a run of its own. */
export function* batchesOf<T>(items: Iterable<T>, bytesOf: (item: T) => number): Generator<T[]> {
  let [batch, bytes]: [T[], number] = [[], 0]
  for (const item of items) {
    if (batch.length >= BATCH.files || (batch.length > 0 && bytes + bytesOf(item) > BATCH.bytes)) {
      yield batch
      ;[batch, bytes] = [[], 0]
    }
    batch.push(item)
    bytes += bytesOf(item)
  }
  if (batch.length > 0) yield batch
}

export function groupBy<T, Key>(items: Iterable<T>, keyOf: (item: T) => Key): Map<Key, T[]> {
  const groups = new Map<Key, T[]>()
  for (const item of items) {
    const key = keyOf(item)
    if (groups.has(key)) groups.get(key)!.push(item)
    else groups.set(key, [item])
  }
  return groups
}

/** Runs actions one after another. */
export class Mutex {
  #last: Promise<unknown> = Promise.resolve()

  run<T>(action: () => Promise<T>): Promise<T> {
    const outcome = this.#last.then(action)
    this.#last = outcome.catch(() => {})
    return outcome
  }
}

/** Each caller gets a run of `action` that began after it asked. Those who ask during one run share the next. */
export function coalesce<T>(action: () => Promise<T>): () => Promise<T> {
  const mutex = new Mutex()
  let next: Promise<T> | undefined
  return () =>
    (next ??= mutex.run(() => {
      next = undefined
      return action()
    }))
}
