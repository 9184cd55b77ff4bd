// Calls that run at once in one worker share its view, so each change there has to be put down to one of them.
import type { NamedPath, PathOwners } from '../../protocol/messages/worker.js'
import { parentOf } from '../../protocol/volume-names.js'

/** Which changes in a view are one call's to commit or to undo. */
export interface PathOwner {
  /** The paths that the call has asked for or written to. */
  named: string[]
  /** No other call can be about to write. */
  isAlone: boolean
  owns(path: string): boolean
}

export const EVERYTHING: PathOwner = { named: [], isAlone: true, owns: () => true }

/** `unclear` if no call has named the path, or if this one and another have an equal right to it. */
type Whose = 'own' | 'others' | 'unclear'

const NAMED = 1
const WRITTEN = 2

function rightsIn(volume: string, paths: NamedPath[]): Map<string, number> {
  const rights = new Map<string, number>()
  for (const [name, path, isWritten] of paths) {
    if (name === volume) rights.set(path, Math.max(rights.get(path) ?? 0, isWritten ? WRITTEN : NAMED))
  }
  return rights
}

/**
 * The nearest path above or at a change that any call has named decides whose it is, and writing goes before naming.
 * An unclear change is committed by whichever call succeeds, so it is undone only when no call that may succeed is left.
 * With `looked`, any other change is left alone, since it may be of a call that `others` does not have yet.
 */
export function ownerOfPaths(
  volume: string,
  { own, others, beside, succeeded = true }: PathOwners & { succeeded?: boolean },
  looked?: ReadonlySet<string>
): PathOwner & { leavesUnclear(): boolean } {
  const mine = rightsIn(volume, own)
  const theirs = rightsIn(volume, others)
  const whose = (path: string): Whose => {
    const lead = (mine.get(path) ?? 0) - (theirs.get(path) ?? 0)
    if (lead !== 0) return lead > 0 ? 'own' : 'others'
    return path === '' || mine.has(path) ? 'unclear' : whose(parentOf(path))
  }
  const takesUnclear = succeeded || !beside?.hasNeighbours
  const owns = (path: string): boolean => {
    if (looked && !looked.has(path)) return false
    const owner = whose(path)
    return owner === 'own' || (owner === 'unclear' && takesUnclear)
  }
  return {
    named: [...mine.keys()],
    isAlone: !beside,
    owns,
    leavesUnclear: () => !takesUnclear && [...(looked ?? [])].some(path => whose(path) === 'unclear')
  }
}
