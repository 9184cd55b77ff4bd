/** The value under `key`, which `make` supplies if there is none yet. */
export function getOrAdd<Key, Value>(
  map: { get(key: Key): Value | undefined; set(key: Key, value: Value): unknown },
  key: Key,
  make: () => NoInfer<Value>
): Value {
  const found = map.get(key)
  if (found !== undefined) return found
  const made = make()
  map.set(key, made)
  return made
}

export function groupBy<T, Key>(items: Iterable<T>, keyOf: (item: T) => Key): Map<Key, T[]> {
  const groups = new Map<Key, T[]>()
  for (const item of items) getOrAdd(groups, keyOf(item), () => []).push(item)
  return groups
}

/** How often each key has been added and not removed. */
export class Tally<Key> {
  /** Invariant: no count is 0. */
  readonly #counts = new Map<Key, number>()

  countOf(key: Key): number {
    return this.#counts.get(key) ?? 0
  }

  has(key: Key): boolean {
    return this.#counts.has(key)
  }

  add(key: Key): void {
    this.#counts.set(key, this.countOf(key) + 1)
  }

  remove(key: Key): void {
    const count = this.countOf(key)
    if (count > 1) this.#counts.set(key, count - 1)
    else this.#counts.delete(key)
  }
}
