// Which version of a file stands, and what a node owes to each.
import type { Version } from '../protocol/messages/volume.js'

export const COPIES = 2

const compare = <T>(a: T, b: T): number => (a > b ? 1 : a < b ? -1 : 0)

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

export interface Surroundings {
  self: string
  /** Whether it is in touch now. This node is. */
  isPresent(keeper: string): boolean
  /** Whether it has been away for long enough to be replaced. */
  isLost(keeper: string): boolean
}

/**
 * - `restore`: this node is a keeper and lacks the content.
 * - `copy`: it finds a second keeper.
 * - `hold`: its copy is needed.
 * - `none`: its copy, if it has one, is a cache.
 */
export type Duty = 'restore' | 'copy' | 'hold' | 'none'

export function dutyFor(keepers: string[], hasContent: boolean, around: Surroundings): Duty {
  const { self } = around
  if (!hasContent) return keepers.includes(self) ? 'restore' : 'none'
  const left = keepers.filter(keeper => !around.isLost(keeper))
  // With no keeper left, whoever has it in a cache steps in.
  if (left.length < COPIES && (left[0] ?? self) === self) return 'copy'
  return keepers.includes(self) || keepers.filter(keeper => around.isPresent(keeper)).length < COPIES ? 'hold' : 'none'
}
