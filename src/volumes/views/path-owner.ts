// Calls that run at once in one worker share its view, so each change there has to be put down to one of them.
import type { PathOwners } from '../../protocol/messages/worker.js'
import { parentOf } from '../../protocol/volume-names.js'

/** Which changes in a view are one call's. */
export interface PathOwner {
  /** The paths that the call has asked for or written to. */
  named: string[]
  /** No other call has named any. */
  isAlone: boolean
  owns(path: string): boolean
}

export const EVERYTHING: PathOwner = { named: [], isAlone: true, owns: () => true }

/** The nearest path above or at `path` that any call has named decides whose it is. One that none has named is anyone's. */
export function ownerOfPaths(volume: string, { own, others }: PathOwners): PathOwner {
  const inVolume = (all: PathOwners['own']): Set<string> =>
    new Set(all.filter(([name]) => name === volume).map(([, path]) => path))
  const mine = inVolume(own)
  const theirs = inVolume(others)
  const owns = (path: string): boolean => {
    if (mine.has(path)) return true
    if (theirs.has(path)) return false
    return path === '' || owns(parentOf(path))
  }
  return { named: [...mine], isAlone: theirs.size === 0, owns }
}
