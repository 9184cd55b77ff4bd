import { join } from 'node:path'
import * as v from 'valibot'
import { StoredFile } from '../../machine/home/stored-file.js'
import type { Mesh } from '../../mesh/mesh.js'
import { QUEUES } from '../../mesh/requests.js'
import { ResourceExhaustedError } from '../../protocol/errors.js'
import { MAX_QUEUES } from '../../protocol/limits.js'
import { type Deployed, type Deployment, Deployments as Entries } from '../../protocol/messages/queue.js'
import { supersedes } from '../../protocol/queues/ids.js'

/** What each name stands for. The list is small, so every node has all of it; only two have a deployment's code. */
export class Deployments {
  readonly #file: StoredFile<{ entries: Deployment[] }>
  /** The entry that stands for each name, also for one that has been removed. */
  #byName = new Map<string, Deployment>()
  /** Those of `#byName` that have a target, by its queue. */
  #byQueue = new Map<string, Deployed>()

  constructor(
    private readonly mesh: Mesh,
    dir: string
  ) {
    this.#file = new StoredFile(
      join(dir, 'deployments.json'),
      2,
      v.object({ entries: Entries }),
      'Delete it, and this node learns them again from the others.',
      1
    )
    this.#index(this.#file.read()?.entries ?? [])
    mesh.on('linked', (peerId, { self }) => {
      const isNode = self !== undefined
      if (isNode && this.#byName.size > 0) void this.#notify([peerId], this.all())
    })
  }

  /** Removed ones too. */
  all(): Deployment[] {
    return [...this.#byName.values()]
  }

  ofName(name: string): Deployed | undefined {
    const entry = this.#byName.get(name)
    return entry?.target && (entry as Deployed)
  }

  ofQueue(queue: string): Deployed | undefined {
    return this.#byQueue.get(queue)
  }

  /** Keeps those that are news here, and passes them on. */
  merge(entries: Deployment[]): void {
    const news = entries.filter(entry => supersedes(entry, this.#byName.get(entry.name)))
    if (news.length === 0) return
    const merged = [...new Map([...this.all(), ...news].map(entry => [entry.name, entry])).values()]
    if (merged.length > MAX_QUEUES)
      throw new ResourceExhaustedError(
        `a mesh has room for ${MAX_QUEUES} names of deployments, removed ones included.\nUse a name again.`
      )
    this.#file.write({ entries: merged })
    this.#index(merged)
    void this.#notify([...this.mesh.nodes.keys()], news)
  }

  #index(entries: Deployment[]): void {
    this.#byName = new Map(entries.map(entry => [entry.name, entry]))
    this.#byQueue = new Map(entries.flatMap(entry => (entry.target ? [[entry.target.queue, entry as Deployed]] : [])))
  }

  #notify(peerIds: string[], entries: Deployment[]): Promise<unknown> {
    return QUEUES.requestAll(this.mesh, peerIds, 'deployments', { entries })
  }
}
