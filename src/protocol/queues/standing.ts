// Whether a replica may run its jobs, or has to hear first from the nodes that went on without it.
import { MAX_AWAITED, type Standing } from '../messages/queue.js'

/** How long a replica waits for a node that may have died without saying so. */
export const HOLD_LIMIT_MS = 7 * 24 * 3600_000

export const isHeld = ({ awaits }: Pick<Standing, 'awaits'>): boolean => awaits.length > 0

function awaiting({ generation, sinceMs }: Standing, peerIds: string[]): Standing {
  const awaits = [...new Set(peerIds)].slice(0, MAX_AWAITED)
  const isStillWaiting = awaits.length > 0 && sinceMs !== undefined
  return isStillWaiting ? { generation, awaits, sinceMs } : { generation, awaits }
}

/** For a node that leaves while these go on with the queue. */
export function leftTo({ generation, awaits }: Standing, peerIds: string[]): Standing {
  return awaiting({ generation, awaits }, [...awaits, ...peerIds])
}

/** For an awaited node that has nothing to give. Its `successors` are awaited in its place. */
export function withoutAwaited(standing: Standing, peerId: string, successors: string[]): Standing {
  if (!standing.awaits.includes(peerId)) return standing
  return awaiting(
    standing,
    [...standing.awaits, ...successors].filter(other => other !== peerId)
  )
}

/** Another node's replica, all of which has been taken in. */
export interface Merge {
  peerId: string
  theirs: Standing
  /** The nodes whose replicas are all here: this one, that peer, and any before it. */
  merged: ReadonlySet<string>
  /** The nodes that are known to have a later generation than ours. */
  successors: string[]
}

/** The later of the two standings holds. An awaited peer that turns out to be behind has passed the queue on, or lost it. */
export function afterMerge(ours: Standing, { peerId, theirs, merged, successors }: Merge): Standing {
  const wentOn = theirs.generation === ours.generation && ours.awaits.includes(peerId)
  const later = theirs.generation > ours.generation || wentOn ? theirs : withoutAwaited(ours, peerId, successors)
  const unheard = later.awaits.filter(other => !merged.has(other))
  return awaiting(later, unheard)
}

/** A job that was spawned during the wait is not one that the awaited nodes could have ended. */
export function holdsBack(standing: Standing, createdMs: number): boolean {
  return isHeld(standing) && createdMs < (standing.sinceMs ?? Infinity)
}
