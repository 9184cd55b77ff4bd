import type { Mesh } from '../../mesh/mesh.js'
import { type Handlers, Unanswered } from '../../mesh/requests.js'
import { ProtocolError } from '../../protocol/errors.js'
import type { Answer, Ownership, REQUESTS, StoredStatus } from '../../protocol/messages/queue.js'
import { queueOfJob } from '../../protocol/queues/ids.js'
import { ownsOver } from '../../scheduler/takeover.js'
import type { DockerRuntime } from '../docker/docker-runtime.js'
import { isEnding, jobOfFile } from './files.js'
import type { OwnedQueue } from './owned-queue.js'
import { pullFile } from './repairs.js'
import type { QueueReplica } from './replica.js'
import type { Piece } from './replication.js'
import type { QueueSupervisor } from './supervisor.js'

/** A node's answers to what clients and other nodes ask about queues. */
export function queueHandlers(
  supervisor: QueueSupervisor,
  docker: DockerRuntime,
  mesh: Mesh
): Handlers<typeof REQUESTS> {
  const { store, owned, deployments, directory, departure, obstacles } = supervisor

  function serving({ queue, job }: { queue: string; job: string }): OwnedQueue {
    if (queueOfJob(job) !== queue) throw new ProtocolError('the job is not of that queue')
    const ownedQueue = owned.get(queue)
    if (!ownedQueue?.isServing) throw new Unanswered('this node does not own the queue')
    supervisor.noteUse(ownedQueue.replica)
    return ownedQueue
  }

  /** For what only the owner may say. If there is a later one, the ownership in the answer tells it so. */
  function fromOwner(ownership: Ownership, peerId: string): { replica: QueueReplica; isCurrent: boolean } {
    const replica = store.replicas.get(ownership.queue)
    if (!replica || ownership.owner !== peerId) throw new Unanswered('this node keeps no such queue')
    supervisor.hear(peerId, [ownership])
    return { replica, isCurrent: !ownsOver(replica.ownership, ownership) }
  }

  function locate(queue: string): Answer<'locate'> {
    if (owned.get(queue)?.isServing) return { state: 'owner' }
    if (store.replicas.has(queue)) return { state: 'copy' }
    return { state: 'none', why: obstacles.whereabouts(queue, store.lackingTerms.has(queue)) }
  }

  async function writePieces(replica: QueueReplica, pieces: Piece[], owner: string): Promise<void> {
    for (const [file, offset, records] of pieces) {
      replica.removals.delete(jobOfFile(file))
      const fits = replica.files.extend(file, offset, records)
      if (fits) continue
      // What came before has been damaged here. The owner has that, and this piece too.
      await pullFile(mesh, owner, replica, file)
      const isWhole = replica.files.sizeOf(file) >= offset + records.length
      if (!isWhole) throw new Unanswered('this replica lacks what comes before that piece')
    }
    await replica.files.sync()
  }

  /** Pending jobs come first, and then those that were written last. */
  function list(limit: number): StoredStatus[] {
    const served = [...owned.values()].filter(queue => queue.isServing)
    const jobs = served.flatMap(queue =>
      [...queue.replica.files.jobs].map(([job, { writtenMs }]) => ({
        queue,
        job,
        rank: queue.journal.pending.has(job) ? Number.MAX_SAFE_INTEGER : writtenMs
      }))
    )
    const newest = jobs.sort((a, b) => b.rank - a.rank).slice(0, limit)
    return newest.flatMap(({ queue, job }) => queue.reader.statusOf(job) ?? [])
  }

  return {
    locate: ({ queue }) => locate(queue),
    create: async ({ queue, terms }, { peerId, signal }) => {
      await supervisor.create(queue, terms, peerId, signal)
      return {}
    },
    list: ({ limit }) => list(limit),
    deployments: ({ entries }) => {
      deployments.merge(entries)
      return entries.length > 0 ? [] : deployments.all()
    },
    directory: ({ listings }) => {
      directory.merge(listings)
      return listings.length > 0 ? [] : directory.current()
    },
    image: async ({ image }, { peerId, signal }) => {
      await docker.fetch(image, peerId, signal)
      return {}
    },
    upload: ask => {
      serving(ask).journal.upload(ask.job, ask)
      return {}
    },
    submit: async ask => {
      await serving(ask).submit(ask)
      return {}
    },
    read: (ask, { signal }) => serving(ask).reader.read(ask, signal),
    cancel: async ask => {
      await serving(ask).cancel(ask)
      return {}
    },
    claims: async ({ claims: ownerships }, { peerId }) => {
      // The asker must not take it that this node has nothing of a queue whose terms alone are lost.
      for (const { queue } of ownerships)
        if (store.lackingTerms.has(queue)) await supervisor.integrity.fetchTerms(queue, peerId)
      supervisor.hear(peerId, ownerships)
      return ownerships.flatMap(({ queue }) => store.replicas.get(queue)?.ownership ?? [])
    },
    keep: async ({ claim: ownership, terms }, { peerId, signal }) => {
      // It is up to date only once the owner says so.
      const standing = { generation: 0, awaits: [peerId] }
      if (terms) await store.ensure({ ownership, standing }, terms, peerId, signal)
      const { replica, isCurrent } = fromOwner(ownership, peerId)
      const files = isCurrent ? replica.files.list() : []
      return { claim: replica.ownership, files, standing: replica.standing, discarded: replica.removals.all() }
    },
    terms: ({ queue }) => ({ terms: store.replicas.get(queue)?.terms }),
    fetch: ({ queue, file: name, offset }) => {
      const file = store.replicas.get(queue)?.files.get(name)
      if (!file) return { bytes: new Uint8Array(0), size: 0, isDamaged: false }
      file.checkOnce()
      const bytes = file.piece(offset)
      return { bytes, size: file.size, isDamaged: file.isDamaged }
    },
    append: async ({ claim: ownership, pieces, removed, discarded, level }, { peerId }) => {
      const { replica, isCurrent } = fromOwner(ownership, peerId)
      if (!isCurrent) return { claim: replica.ownership }
      for (const job of [...removed, ...discarded]) replica.files.remove(job)
      for (const job of discarded) replica.removals.add(job)
      store.space.reserve(pieces.reduce((sum, [, , bytes]) => sum + bytes.length, 0))
      // An ending vouches for the rest of its job, so that is on the disk first.
      const endings = pieces.filter(([file]) => isEnding(file))
      const others = pieces.filter(([file]) => !isEnding(file))
      await writePieces(replica, others, peerId)
      await writePieces(replica, endings, peerId)
      if (level && replica.ownership.owner === peerId) departure.onLevel(replica, level)
      return { claim: replica.ownership }
    },
    relieve: async ({ claim: ownership }, { peerId }) => ({ keepers: await supervisor.relieve(peerId, ownership) }),
    drop: ({ claim: ownership }, { peerId }) => {
      const { replica, isCurrent } = fromOwner(ownership, peerId)
      // A node that is leaving keeps its copy, from which jobs can be read if it is the first one on.
      const isSpare = isCurrent && replica.ownership.backup !== mesh.peerId && !departure.isLeaving
      if (isSpare) store.remove(replica)
      return {}
    }
  }
}
