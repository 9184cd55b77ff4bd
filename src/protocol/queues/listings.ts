// What the nodes' listings say of queues, taken together.
import { getOrAdd } from '../../base/collections.js'
import type { Holding, Listing } from '../messages/queue.js'
import { isHeld } from './standing.js'

/** A node's replica of one queue, as that node has listed it. */
export interface Holder extends Holding {
  listing: Listing
}

/** The latest listing of each node, by peer id. */
export function mergeListings(listings: Iterable<Listing>): Map<string, Listing> {
  const latest = new Map<string, Listing>()
  for (const listing of listings)
    if (listing.revision > (latest.get(listing.node)?.revision ?? -1)) latest.set(listing.node, listing)
  return latest
}

/** Of two replicas, the one that is more up to date comes first. */
const byFreshness = (a: Holding, b: Holding): number =>
  b.generation - a.generation || Number(isHeld(a)) - Number(isHeld(b))

/** By queue id, each with its most up-to-date replica first. */
export function holdersByQueue(listings: Iterable<Listing>): Map<string, Holder[]> {
  const byQueue = new Map<string, Holder[]>()
  for (const listing of listings)
    for (const holding of listing.queues) getOrAdd(byQueue, holding.queue, () => []).push({ ...holding, listing })
  for (const holders of byQueue.values()) holders.sort(byFreshness)
  return byQueue
}

/** The peer ids of those among these holders that are most worth switching on. */
export function freshestOf(holders: Holder[]): string[] {
  const [best] = holders
  return holders.filter(holder => best && byFreshness(best, holder) === 0).map(({ listing }) => listing.node)
}
