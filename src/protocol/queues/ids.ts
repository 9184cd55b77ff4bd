import { randomBytes } from 'node:crypto'
import { JobNotFoundError } from '../errors.js'
import { contentHash } from '../hash.js'
import type { Deployed, Deployment } from '../messages/queue.js'

const QUEUE_CHARS = 16
const OWN_CHARS = 12

export function newId(): string {
  return randomBytes(QUEUE_CHARS / 2).toString('hex')
}

export const queueIdOf = (content: string): string => contentHash(content).slice(0, QUEUE_CHARS)
export const queueOfJob = (jobId: string): string => jobId.slice(0, QUEUE_CHARS)

/** With a `seed`, every node arrives at the same id. */
export function newJobId(queue: string, seed = newId()): string {
  return queue + contentHash(seed).slice(0, OWN_CHARS)
}

/** The job id of the DHT record by which a queue's owner shows that it is alive. */
export const ownershipId = (queue: string): string => `${queue}owner`

/** The same order on every machine, and another for each queue, so that queues spread over the nodes. */
export function rendezvousOrder(queue: string, peerIds: Iterable<string>): string[] {
  return [...peerIds]
    .map(peerId => contentHash(queue + peerId) + peerId)
    .sort()
    .map(ranked => ranked.slice(64))
}

export function supersedes(a: Deployment, b: Deployment | undefined): boolean {
  return !b || (a.version === b.version ? a.stamp > b.stamp : a.version > b.version)
}

/** The entry that stands for each name. */
export function latestDeployments(entries: Deployment[]): Deployment[] {
  const byName = new Map<string, Deployment>()
  for (const entry of entries) if (supersedes(entry, byName.get(entry.name))) byName.set(entry.name, entry)
  return [...byName.values()]
}

/** The deployment of that name, unless there is none or it has been removed. */
export function liveDeployment(entries: Deployment[], name: string): Deployed {
  const live = entries.filter(entry => entry.target)
  const found = live.find(entry => entry.name === name)
  if (found?.target) return { ...found, target: found.target }
  const known = live.map(entry => entry.name)
  const listed =
    known.length > 0 ? `The deployments are ${known.slice(0, 10).join(', ')}.` : 'This mesh has no deployments.'
  throw new JobNotFoundError(`nothing is deployed as ${JSON.stringify(name)}. ${listed}`)
}
