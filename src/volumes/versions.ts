// Which version of a file stands, and what a node owes to each.
import type { Version } from '../protocol/messages/volume.js'

export const COPIES = 2

function compare<T>(a: T, b: T): number {
  if (a > b) return 1
  return a < b ? -1 : 0
}

/** A total order, so that nodes which have seen the same versions agree, in whatever order they saw them. */
export function supersedes(a: Version, b: Version | undefined): boolean {
  if (!b) return true
  const order =
    compare(a.time, b.time) ||
    compare(a.commit, b.commit) ||
    compare(a.moves ?? 0, b.moves ?? 0) ||
    compare(a.file?.keepers.join() ?? '', b.file?.keepers.join() ?? '')
  return order > 0
}

/** What a node knows of the others. Each is named by its tag, as in `keepers`. */
export interface Surroundings {
  self: string
  /** Whether it is in touch now. This node is. */
  isPresent(tag: string): boolean
  /** Whether it has been away for long enough to be replaced. */
  isLost(tag: string): boolean
}

/**
 * - `restore`: this node is among the file's `keepers`, and lacks the content.
 * - `copy`: it finds a node for a second replica.
 * - `hold`: its replica is needed.
 * - `none`: the content, if it has it, is only in its cache.
 */
export type Duty = 'restore' | 'copy' | 'hold' | 'none'

export function dutyFor(keepers: string[], hasContent: boolean, around: Surroundings): Duty {
  const { self } = around
  const isListed = keepers.includes(self)
  if (!hasContent) return isListed ? 'restore' : 'none'
  const remaining = keepers.filter(tag => !around.isLost(tag))
  // With no replica left, whoever has the content in a cache steps in.
  const repairer = remaining[0] ?? self
  if (remaining.length < COPIES && repairer === self) return 'copy'
  if (isListed) return 'hold'
  const replicasInTouch = keepers.filter(tag => around.isPresent(tag)).length
  return replicasInTouch < COPIES ? 'hold' : 'none'
}
