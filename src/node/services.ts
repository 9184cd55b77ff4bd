import type { Cache } from '../machine/home/cache.js'
import { serveBlobs } from '../mesh/blobs.js'
import { Members } from '../mesh/members.js'
import type { Mesh } from '../mesh/mesh.js'
import { QUEUES } from '../mesh/requests.js'
import type { Waker } from '../mesh/waker.js'
import { OwnerPeer } from '../owner/owner-peer.js'
import { NodeVolumes, type VolumeOptions } from '../volumes/node-volumes.js'
import type { DockerRuntime } from './docker/docker-runtime.js'
import type { BlobFetcher } from './packages/blob-fetcher.js'
import { queueHandlers } from './queues/handlers.js'
import type { StoreOptions } from './queues/store.js'
import { QueueSupervisor } from './queues/supervisor.js'

const UPLOADS_AT_ONCE = 2

/** What a node does for others besides running calls: it owns nested jobs, keeps queues and volumes, and gives out blobs. */
export class OwnerServices {
  readonly peer: OwnerPeer
  readonly volumes: NodeVolumes
  /** An embedded node has none. */
  readonly members: Members | undefined
  /** An embedded node has none. */
  readonly supervisor: QueueSupervisor | undefined

  constructor(
    private readonly mesh: Mesh,
    private readonly parts: { cache: Cache; fetcher: BlobFetcher; waker: Waker; docker: DockerRuntime },
    { store, volumes, membersPath }: { store?: StoreOptions; volumes: VolumeOptions; membersPath?: string }
  ) {
    this.peer = new OwnerPeer(mesh, parts.waker, parts.cache)
    this.members = membersPath === undefined ? undefined : new Members(mesh, membersPath)
    this.volumes = new NodeVolumes(this.peer.volumes, volumes, {
      environmentsOfQueues: () =>
        [...(this.supervisor?.store.replicas.values() ?? [])].flatMap(({ terms }) => terms.spec.environment ?? []),
      removeFolder: dir => parts.docker.leftovers.remove(dir)
    })
    const { members } = this
    const sources = { ...parts, environments: async () => (await this.volumes.forEnvironments()).environments }
    this.supervisor = store && members && new QueueSupervisor({ ...store, members }, this.peer, sources)
  }

  /** Before the mesh starts. */
  async listen(): Promise<void> {
    const { mesh, peer, supervisor, parts } = this
    await serveBlobs(
      mesh,
      hash => parts.cache.source(hash) ?? peer.blob(hash) ?? supervisor?.integrity.blob(hash),
      UPLOADS_AT_ONCE
    )
    await peer.listen()
    await this.members?.listen()
    await this.volumes.listen()
    if (supervisor) await QUEUES.answer(mesh, queueHandlers(supervisor, parts.docker, mesh))
  }
}
