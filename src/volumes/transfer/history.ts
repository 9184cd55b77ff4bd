// The versions that have lost their name, and bringing them back.
import { groupBy } from '../../base/collections.js'
import { ConfigurationError, FileNotFoundError } from '../../protocol/errors.js'
import { tagOf, type Version } from '../../protocol/messages/volume.js'
import { COPIES } from '../duties.js'
import {
  currentOf,
  type Entry,
  isSameContent,
  KEEP_HISTORY_DAYS,
  keptOf,
  newestFirst,
  type Written
} from '../versions.js'
import { placeReplicas } from './replicas.js'
import type { Transfer } from './transfers.js'
import { commandFor } from './words.js'

const DAY_MS = 24 * 3600_000

export interface Earlier {
  version: Version & Written
  /** How it lost the name. */
  state: 'replaced' | 'removed' | 'conflict'
  /** The tags of the nodes in reach that have its content. With none, it is on a node that is off. */
  holders: string[]
}

interface PathHistory {
  entry: Entry
  /** From newest to oldest. */
  earlier: Earlier[]
}

/** As users name a version. It is its time, so it also names a moment for a whole folder. */
export const labelOf = ({ time }: Version): string => time.toString(36)

function stateOf(version: Version, entry: Entry): Earlier['state'] {
  if (version.isConflict) return 'conflict'
  const next = entry.toSorted(newestFirst).findLast(other => other.time > version.time)
  return next && !next.file ? 'removed' : 'replaced'
}

/** Of each path at or under `under`. Versions that every node has given up for room are left out. */
export async function historyOf({ volumes, volume, signal }: Transfer, under: string): Promise<PathHistory[]> {
  const entries = await volumes.entries(volume, under, { signal, withHistory: true })
  const nowMs = Date.now()
  const hashes = entries.flatMap(entry => keptOf(entry, true, nowMs)).map(({ file }) => file.hash)
  const peerIds = volumes.nodes().map(node => node.peerId)
  const holdings = [...(await volumes.holdings(peerIds, hashes, signal))]
  const answering = holdings.map(([peerId]) => tagOf(peerId))
  return entries.map(entry => {
    const earlier = keptOf(entry, true, nowMs).flatMap(version => {
      const { hash, keepers } = version.file
      const holders = holdings.filter(([, held]) => held.has(hash)).map(([peerId]) => tagOf(peerId))
      const mayExist = holders.length > 0 || keepers.some(tag => !answering.includes(tag))
      return mayExist ? { version, state: stateOf(version, entry), holders } : []
    })
    return { entry, earlier }
  })
}

/** What the path was at that time, if that is in its history. */
function asItWas({ entry, earlier }: PathHistory, time: number): Earlier | undefined {
  const times = entry.flatMap(version => [version.time, ...(version.replaces ?? [])])
  const thenTime = Math.max(...times.filter(one => one <= time))
  const next = entry.toSorted(newestFirst).findLast(version => version.time >= thenTime)
  // A version that is not kept, and cannot have expired, had the same content as the next.
  const mayHaveExpired = Date.now() - time / 1000 > KEEP_HISTORY_DAYS * DAY_MS
  const isKnown = next?.time === thenTime || (thenTime > 0 && !mayHaveExpired)
  return isKnown ? earlier.find(({ version }) => version === next) : undefined
}

function choose(volume: string, top: string, histories: PathHistory[], label: string | undefined): Earlier[] {
  const name = JSON.stringify(top || '/')
  const hint = `${commandFor(volume, 'history NAME')} shows the versions that are kept.`
  const isThere = ({ entry }: PathHistory): boolean => currentOf(entry)?.file !== undefined
  if (label !== undefined) {
    const named = histories.flatMap(({ entry }) => entry).find(version => labelOf(version) === label)
    const isKept = histories.some(
      ({ entry, earlier }) => currentOf(entry) === named || earlier.some(({ version }) => version === named)
    )
    if (!named || !isKept) throw new FileNotFoundError(`${name} has no version ${JSON.stringify(label)}. ${hint}`)
    const meant = named.path === top ? histories.filter(({ entry }) => entry.includes(named)) : histories
    return meant.flatMap(history => asItWas(history, named.time) ?? [])
  }
  const own = histories.find(({ earlier }) => earlier[0]?.version.path === top)
  const removed = histories.filter(history => !isThere(history))
  const chosen = (own ? [own] : removed).flatMap(({ earlier }) => earlier[0] ?? [])
  if (chosen.length > 0) return chosen
  if (histories.some(({ earlier }) => earlier.length > 0))
    throw new ConfigurationError(`no file has been removed from ${name}. Name a file in it, or pass --version. ${hint}`)
  throw new FileNotFoundError(
    `the volume ${volume} keeps no earlier version of ${name}. Versions stay for ${KEEP_HISTORY_DAYS} days, as room allows.`
  )
}

/**
 * Commits earlier versions anew, so what they replace is kept in its turn. Without a `label`, a file gets its last
 * version, and a folder its removed files. With one, a folder's files become what they were then. Resolves to their paths.
 */
export async function restore(transfer: Transfer, top: string, label: string | undefined): Promise<string[]> {
  const { volumes, volume, signal } = transfer
  const histories = await historyOf(transfer, top)
  const standing = new Map(histories.flatMap(({ entry }) => currentOf(entry) ?? []).map(one => [one.path, one]))
  const chosen = choose(volume, top, histories, label).filter(({ version }) => {
    const current = standing.get(version.path)
    return !current || !isSameContent(version, current)
  })
  const byReach = groupBy(chosen, ({ holders }) => holders.length > 0)
  const reachable = byReach.get(true) ?? []
  const changes = reachable.map(({ version: { path, file } }) => ({ path, file: { ...file, keepers: [] } }))
  const holders = new Map(reachable.map(one => [one.version.path, one.holders.slice(0, COPIES)]))
  const preferred = (path: string): string[] => holders.get(path) ?? []
  await placeReplicas({ volumes, volume, preferred, sources: preferred, signal }, changes)
  await volumes.commit([{ volume, changes }], signal)
  const [lacking] = byReach.get(false) ?? []
  if (!lacking) return changes.map(change => change.path)
  const absent = await volumes.namesOfAbsent(lacking.version.file.keepers)
  const rest = changes.length > 0 ? ` ${changes.length} of ${chosen.length} files have been restored.` : ''
  throw new FileNotFoundError(
    `no node in reach has that version of ${JSON.stringify(lacking.version.path)}.${rest}
Switch on ${absent.join(' or ')}, and run this again.`
  )
}
