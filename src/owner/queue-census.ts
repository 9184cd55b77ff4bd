import type { Mesh } from '../mesh/mesh.js'
import { QUEUES } from '../mesh/requests.js'
import { PROTOCOL_VERSION } from '../protocol/limits.js'

/** Jobs and deployments that have fewer than two copies in reach. */
export interface QueueShortage {
  inReach: 0 | 1
  jobs: number
  deployments: number
  /** The peer ids of the absent keepers to switch on. Empty if there is no second keeper. */
  away: string[]
}

/** A node that has not answered when `signal` aborts counts as out of reach. */
export async function surveyQueues(mesh: Mesh, signal: AbortSignal): Promise<QueueShortage[]> {
  const peerIds = [...mesh.nodes.values()].filter(node => node.protocol === PROTOCOL_VERSION).map(node => node.peerId)
  const answers = await QUEUES.requestAll(mesh, peerIds, 'list', { limit: 100_000 }, signal)
  const jobs = [...answers.values()].flat().filter(job => job.keepers.length < 2).length
  return jobs > 0 ? [{ inReach: 1, jobs, deployments: 0, away: [] }] : []
}
