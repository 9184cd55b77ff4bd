// The versions of one path: which of them stands, and how a new one is made. spec/volumes.md has the rules.
import { type Change, MAX_ANCESTORS, type Version, type VolumeFile } from '../protocol/messages/volume.js'

const HOUR_MS = 3600_000
export const KEEP_HISTORY_DAYS = 7
/** Of one path. Every node has them all in memory. */
export const MAX_HISTORY = 1000

/**
 * What a node knows of one path. Its **heads** are the versions that no other replaces; one of them stands.
 * Invariant: that one is first, and the others follow from newest to oldest.
 */
export type Entry = readonly Version[]

export interface Written {
  path: string
  file: VolumeFile
}

export const isWritten = <T extends Change>(change: T): change is T & Written => change.file !== undefined

const idOf = ({ time, commit }: Version): string => `${time} ${commit}`
export const headsOf = (entry: Entry): Version[] => entry.filter(version => !version.isReplaced)
export const currentOf = ([first]: Entry): Version | undefined => (first?.isReplaced ? undefined : first)

/** Whether it has lost the name, and its time in the history has not run out. */
export const isInHistory = ({ keptUntilMs = 0 }: Version, nowMs: number): boolean => keptUntilMs > nowMs

/** Whether another head is in conflict with the one that stands. The next version of the path settles that. */
export const hasRival = (entry: Entry, nowMs: number): boolean =>
  entry.some(version => version.isConflict && !version.isReplaced && isInHistory(version, nowMs))

export function isSameContent({ file: a }: Change, { file: b }: Change): boolean {
  return a?.hash === b?.hash && Boolean(a?.executable) === Boolean(b?.executable)
}

function compare<T>(a: T, b: T): number {
  if (a > b) return 1
  return a < b ? -1 : 0
}

export const newestFirst = (a: Version, b: Version): number => compare(b.time, a.time) || compare(b.commit, a.commit)

/** A version of format 1 replaces all before it. */
const horizonOf = ({ replaces, horizon = 0, time }: Version): number => (replaces ? horizon : time - 1)

/** For two heads. It is transitive, so a node needs none of the versions between them. */
function isReplacedBy(earlier: Version, later: Version): boolean {
  if (!later.replaces) return !earlier.replaces && newestFirst(later, earlier) < 0
  return earlier.time <= horizonOf(later) || later.replaces.includes(earlier.time)
}

type Marks = Pick<Version, 'isReplaced' | 'isConflict' | 'keptUntilMs'>

/** The same object if it has those marks already. */
function marked(version: Version, { isReplaced, isConflict, keptUntilMs }: Marks): Version {
  const isSame =
    version.isReplaced === isReplaced && version.isConflict === isConflict && version.keptUntilMs === keptUntilMs
  if (isSame) return version
  const { path, file, time, commit, moves, replaces, horizon } = version
  // Whatever replaces it names its ancestors too.
  const ancestry = isReplaced ? {} : { replaces, horizon }
  return { path, file, time, commit, moves, ...ancestry, isReplaced, isConflict, keptUntilMs }
}

/** Two accounts of one version. It is `known` itself unless `other` adds to it. */
function joined(known: Version, other: Version): Version {
  const order =
    compare(other.moves ?? 0, known.moves ?? 0) || compare(other.file?.keepers.join(), known.file?.keepers.join())
  return marked(order > 0 ? other : known, {
    isReplaced: known.isReplaced ?? other.isReplaced,
    isConflict: known.isConflict ?? other.isConflict,
    keptUntilMs: Math.max(known.keptUntilMs ?? 0, other.keptUntilMs ?? 0) || undefined
  })
}

/** In whole hours, so that nodes which hear of a commit at about the same time agree without asking each other. */
const endOfKeeping = (nowMs: number): number => (Math.ceil(nowMs / HOUR_MS) + KEEP_HISTORY_DAYS * 24) * HOUR_MS

/**
 * Nodes that have merged the same versions have the same heads, in whatever order they saw them. A version that has
 * not changed stays the same object. Without `nowMs`, as when a log is read back, no history begins or ends.
 */
export function merged(entry: Entry, news: Iterable<Version>, nowMs?: number): Entry {
  const byId = new Map(entry.map(version => [idOf(version), version]))
  for (const version of news) {
    const known = byId.get(idOf(version))
    byId.set(idOf(version), known ? joined(known, version) : version)
  }
  const all = [...byId.values()].sort(newestFirst)
  const candidates = headsOf(all)
  const heads = candidates.filter(version => !candidates.some(other => isReplacedBy(version, other)))
  // A removal that is a head beside a write had not seen that write.
  const current = heads.find(isWritten) ?? heads[0]

  const result = current ? [marked(current, {})] : []
  for (const [at, version] of all.entries()) {
    if (version === current) continue
    const keptUntilMs = version.keptUntilMs ?? (nowMs === undefined ? undefined : endOfKeeping(nowMs))
    if (current && heads.includes(version)) {
      const isConflict = isSameContent(version, current) ? version.isConflict : true
      result.push(marked(version, { isConflict, keptUntilMs }))
      continue
    }
    const next = all[at - 1]
    const isRepeated = next !== undefined && isSameContent(version, next)
    const isOver = (keptUntilMs ?? 0) <= (nowMs ?? 0) || result.length > MAX_HISTORY
    if (isRepeated || isOver) continue
    result.push(marked(version, { isReplaced: true, isConflict: version.isConflict, keptUntilMs }))
  }
  return result
}

/** What all versions of one commit are made with. */
export interface CommitStamp {
  nowMs: number
  /** From 0 to 999. As the last digits of its times, it sets them apart from another commit's in the same millisecond. */
  lot: number
  commit: string
}

function successorOf(heads: Version[], { path, file }: Change, { nowMs, lot, commit }: CommitStamp): Version {
  const times = new Set(heads.flatMap(head => [head.time, ...(head.replaces ?? [])]))
  const latestFirst = [...times].sort((a, b) => b - a)
  const horizon = Math.max(latestFirst[MAX_ANCESTORS] ?? 0, ...heads.map(horizonOf))
  const afterHeadsMs = Math.floor((latestFirst[0] ?? 0) / 1000) + 1
  const time = Math.max(nowMs, afterHeadsMs) * 1000 + lot
  const replaces = latestFirst.filter(earlier => earlier > horizon)
  return { path, file, time, commit, replaces, horizon: horizon || undefined }
}

/** A change whose writer had not seen the file that it met. It `overwrote` that, or as a removal, it `spared` it. */
export type Clash = 'overwrote' | 'spared'

/**
 * The versions that commit these changes to one path, in their order. `known` are that path's heads on any nodes.
 * A node must get them all at once.
 */
export function versionsFor(
  known: Version[],
  changes: Change[],
  stamp: CommitStamp
): { versions: Version[]; clash: Clash | undefined } {
  let heads = headsOf(merged([], known))
  let latest: Version[] = []
  const earlier: Version[] = []
  let clash: Clash | undefined
  for (const change of changes) {
    const [current] = heads
    if (!change.file && !current?.file) continue
    const isUnseen = current?.file !== undefined && change.seen?.includes(current.file.hash) === false
    const isConflict = isUnseen && !isSameContent(change, current)
    if (isConflict) clash ??= change.file ? 'overwrote' : 'spared'
    if (isConflict && !change.file) continue
    if (isConflict) earlier.push(marked(current, { isReplaced: true, isConflict }))
    else earlier.push(...latest.map(version => marked(version, { isReplaced: true })))
    latest = [successorOf(heads, change, stamp)]
    heads = latest
  }
  return { versions: [...latest, ...earlier.slice(-MAX_HISTORY)], clash }
}

/** The same version, with its replicas on other nodes. */
export function movedTo(version: Version & Written, keepers: string[]): Version & Written {
  return { ...version, moves: (version.moves ?? 0) + 1, file: { ...version.file, keepers } }
}

/** The versions whose content is to be kept: the one that stands, or those of the history. */
export function keptOf(entry: Entry, isHistory: boolean, nowMs: number): (Version & Written)[] {
  const isKept = (version: Version): boolean => (isHistory ? isInHistory(version, nowMs) : version === currentOf(entry))
  return entry.filter(isWritten).filter(isKept)
}
