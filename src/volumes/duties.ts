// What a node owes to each piece of content, and which it lets go of first.
import { type Entry, currentOf, isInHistory, isWritten } from './versions.js'
import type { Content } from '../protocol/messages/volume.js'

export const COPIES = 2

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

/**
 * Why a node has some content, from the weakest reason to the strongest.
 * - `waste`: nothing needs it any more.
 * - `cache`: other nodes have it too.
 * - `history`: it is a replica of a version that can be restored, and stays as room allows.
 * - `replica`: it stays.
 */
const NEEDS = ['waste', 'cache', 'history', 'replica'] as const

export interface Claim extends Content {
  need: (typeof NEEDS)[number]
  /** Of history, the lowest goes first. */
  rank: number[]
}

const byRank = (a: Claim, b: Claim): number =>
  a.rank.reduce((order, value, at) => order || value - (b.rank[at] ?? 0), 0)

/** The claims of one path's versions on the content that this node has. */
export function* claimsOf(
  entry: Entry,
  has: (hash: string) => boolean,
  around: Surroundings,
  nowMs: number
): Generator<Claim> {
  const current = currentOf(entry)
  for (const version of entry) {
    if (!isWritten(version) || !has(version.file.hash)) continue
    const { hash, bytes, keepers } = version.file
    const needOf = (): Claim['need'] => {
      if (version !== current && !isInHistory(version, nowMs)) return 'waste'
      if (dutyFor(keepers, true, around) === 'none') return 'cache'
      return version === current ? 'replica' : 'history'
    }
    // A head may come to stand again, so it goes after all that is replaced.
    const rank = [Number(!version.isReplaced), version.keptUntilMs ?? 0, version.time]
    yield { hash, bytes, need: needOf(), rank }
  }
}

/** By hash. */
export function strongestOf(claims: Iterable<Claim>): Map<string, Claim> {
  const strongest = new Map<string, Claim>()
  for (const claim of claims) {
    const other = strongest.get(claim.hash)
    const order = other ? NEEDS.indexOf(claim.need) - NEEDS.indexOf(other.need) || byRank(claim, other) : 1
    if (order > 0) strongest.set(claim.hash, claim)
  }
  return strongest
}

export interface Room {
  /** The most that the cache may take. */
  cacheBytes: number
  /** The most that history may take. */
  historyBytes: number
  /** How much more of the disk has to be free. */
  shortBytes: number
  /** Whether history may go to free it, and not only the cache. */
  isHistoryAtStake: boolean
}

export const bytesOf = (contents: Iterable<Content>): number => [...contents].reduce((sum, one) => sum + one.bytes, 0)

/** Takes from the front until no more than `mostBytes` are left. */
function overflowOf(claims: Claim[], mostBytes: number): Claim[] {
  const taken: Claim[] = []
  let leftBytes = bytesOf(claims)
  for (const claim of claims) {
    if (leftBytes <= mostBytes) break
    taken.push(claim)
    leftBytes -= claim.bytes
  }
  return taken
}

/** What a node removes: all waste, then of the cache, then of history. `claims` has one for each hash, in order of use. */
export function collect(claims: Claim[], room: Room): Claim[] {
  const withNeed = (need: Claim['need']): Claim[] => claims.filter(claim => claim.need === need)
  const waste = withNeed('waste')
  const cache = withNeed('cache')
  const history = withNeed('history').sort(byRank)
  const shortBytes = room.shortBytes - bytesOf(waste)
  const evicted = overflowOf(cache, Math.min(room.cacheBytes, bytesOf(cache) - shortBytes))
  const stillShortBytes = room.isHistoryAtStake ? shortBytes - bytesOf(evicted) : 0
  const forgotten = overflowOf(history, Math.min(room.historyBytes, bytesOf(history) - stillShortBytes))
  return [...waste, ...evicted, ...forgotten]
}

/**
 * The `keepers` of a version once a node that is leaving has passed it on. `holders` stay, and have the content.
 * Where they are too few, those that kept it before fill the list, since they may come back.
 */
export function keepersAfterLeaving(before: string[], holders: string[], self: string, isForGood: boolean): string[] {
  const listedFirst = [...before.filter(tag => holders.includes(tag)), ...holders]
  const others = before.filter(tag => tag !== self)
  const fallbacks = isForGood ? [...others, self] : [self, ...others]
  return [...new Set([...listedFirst, ...fallbacks])].slice(0, COPIES)
}
