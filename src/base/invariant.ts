// Checks of what our own code guarantees. Input from a user, a peer or a disk gets an error of its own instead.

export class InvariantError extends Error {
  override name = 'InvariantError'

  constructor(claim: string) {
    super(`burla-node has a bug: it should hold that ${claim}.`)
  }
}

/** `claim` says what always holds, such as "a running slot has a lease". */
export function invariant(condition: unknown, claim: string): asserts condition {
  if (!condition) throw new InvariantError(claim)
}

/** In place of `value!`, where `claim` is the reason that the value is there. */
export function present<T>(value: T | null | undefined, claim: string): T {
  if (value === undefined || value === null) throw new InvariantError(claim)
  return value
}
