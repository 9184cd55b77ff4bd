import { getOrAdd } from '../base/collections.js'
import type { Mesh } from '../mesh/mesh.js'
import { QUEUES } from '../mesh/requests.js'
import { PROTOCOL_VERSION } from '../protocol/limits.js'
import type { Listing } from '../protocol/messages/queue.js'
import { latestDeployments } from '../protocol/queues/ids.js'
import { freshestOf, type Holder, holdersByQueue, mergeListings } from '../protocol/queues/listings.js'
import { isHeld } from '../protocol/queues/standing.js'

/** A frozen node must not hold up `status`. */
const ANSWER_MS = 3000

/** Jobs and deployments that have fewer than two copies in reach. */
export interface QueueShortage {
  inReach: 0 | 1
  jobs: number
  deployments: number
  /** The peer ids of the absent keepers to switch on. Empty if there is no second keeper. */
  away: string[]
}

/** A node that does not answer in time counts as out of reach. */
export async function surveyQueues(mesh: Mesh, signal: AbortSignal): Promise<QueueShortage[]> {
  const peerIds = [...mesh.nodes.values()].filter(node => node.protocol === PROTOCOL_VERSION).map(node => node.peerId)
  const inTime = AbortSignal.any([signal, AbortSignal.timeout(ANSWER_MS)])
  const [directories, deployments] = await Promise.all([
    QUEUES.requestAll(mesh, peerIds, 'directory', { listings: [] }, inTime),
    QUEUES.requestAll(mesh, peerIds, 'deployments', { entries: [] }, inTime)
  ])
  const deployed = latestDeployments([...deployments.values()].flat()).flatMap(({ target }) => target?.queue ?? [])
  return shortagesOf([...directories.values()].flat(), new Set(deployed), new Set(directories.keys()))
}

/** One entry for each number of copies and set of machines, the worst first. `deployed` holds queue ids. */
export function shortagesOf(listings: Listing[], deployed: Set<string>, inReach: Set<string>): QueueShortage[] {
  const byQueue = holdersByQueue(mergeListings(listings).values())
  const totals = new Map<string, QueueShortage>()
  for (const queue of new Set([...byQueue.keys(), ...deployed])) {
    const shortages = shortagesOfQueue(byQueue.get(queue) ?? [], deployed.has(queue) ? 1 : 0, inReach)
    for (const shortage of shortages.filter(({ jobs, deployments }) => jobs + deployments > 0)) {
      const away = shortage.away.toSorted()
      const key = `${shortage.inReach} ${away.join()}`
      const total = getOrAdd(totals, key, () => ({ inReach: shortage.inReach, jobs: 0, deployments: 0, away }))
      total.jobs += shortage.jobs
      total.deployments += shortage.deployments
    }
  }
  return [...totals.values()].sort((a, b) => a.inReach - b.inReach)
}

function shortagesOfQueue(holders: Holder[], deployments: number, inReach: Set<string>): QueueShortage[] {
  const here = holders.filter(({ listing }) => inReach.has(listing.node))
  const absent = holders.filter(({ listing }) => !inReach.has(listing.node))
  const [best] = here
  if (!best) return [{ inReach: 0, jobs: absent[0]?.jobs ?? 0, deployments, away: freshestOf(absent) }]
  const awaited = best.awaits.filter(peerId => !inReach.has(peerId))
  const ahead = absent.filter(
    ({ generation, listing }) => generation > best.generation || awaited.includes(listing.node)
  )
  // Generation 0 was made anew while its keepers were away, so it has none of their jobs.
  const shared = best.generation > 0 ? best.jobs : 0
  const jobsOnlyAway = Math.max(0, (ahead[0]?.jobs ?? 0) - shared)
  const unreachable = { inReach: 0, jobs: jobsOnlyAway, deployments: 0, away: freshestOf(ahead) } as const
  // However many copies it has in reach, a queue that waits for a machine needs that machine.
  const isWaiting = isHeld({ awaits: awaited }) && best.generation > 0
  if (here.length >= 2 && !isWaiting) return [unreachable]
  const away = isWaiting ? awaited : freshestOf(absent)
  return [unreachable, { inReach: 1, jobs: best.jobs, deployments, away }]
}
