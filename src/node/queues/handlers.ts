import { type Handlers, Unanswered } from '../../mesh/requests.js'
import { ProtocolError } from '../../protocol/errors.js'
import type { Answer, Ownership, REQUESTS, StoredStatus } from '../../protocol/messages/queue.js'
import { queueOfJob } from '../../protocol/queues/ids.js'
import { ownsOver } from '../../scheduler/takeover.js'
import type { DockerRuntime } from '../docker/docker-runtime.js'
import { isEnding } from './files.js'
import type { OwnedQueue } from './owned-queue.js'
import type { QueueReplica } from './replica.js'
import { type Piece, PIECE_BYTES } from './replication.js'
import type { QueueSupervisor } from './supervisor.js'

/** A node's answers to what clients and other nodes ask about queues. */
export function queueHandlers(
  supervisor: QueueSupervisor,
  docker: DockerRuntime,
  self: string
): Handlers<typeof REQUESTS> {
  const { store, owned, deployments } = supervisor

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

  function stateOf(queue: string): Answer<'locate'>['state'] {
    if (owned.get(queue)?.isServing) return 'owner'
    return store.replicas.has(queue) ? 'copy' : 'none'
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
    return newest.flatMap(({ queue, job }) => queue.statusOf(job) ?? [])
  }

  return {
    locate: ({ queue }) => ({ state: stateOf(queue) }),
    create: async ({ queue, terms }, { peerId, signal }) => {
      await supervisor.create(queue, terms, peerId, signal)
      return {}
    },
    list: ({ limit }) => list(limit),
    deployments: ({ entries }) => {
      deployments.merge(entries)
      return entries.length > 0 ? [] : deployments.all()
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
    read: (ask, { signal }) => serving(ask).read(ask, signal),
    cancel: async ask => {
      await serving(ask).cancel(ask)
      return {}
    },
    claims: ({ claims: ownerships }, { peerId }) => {
      supervisor.hear(peerId, ownerships)
      return ownerships.flatMap(({ queue }) => store.replicas.get(queue)?.ownership ?? [])
    },
    keep: async ({ claim: ownership, terms }, { peerId, signal }) => {
      if (terms) await store.ensure(ownership, terms, peerId, signal)
      supervisor.wake()
      const { replica, isCurrent } = fromOwner(ownership, peerId)
      return { claim: replica.ownership, files: isCurrent ? replica.files.list() : [] }
    },
    fetch: ({ queue, file, offset }) => ({
      bytes: store.replicas.get(queue)?.files.read(file, offset, PIECE_BYTES) ?? new Uint8Array(0)
    }),
    append: async ({ claim: ownership, pieces, removed }, { peerId }) => {
      const { replica, isCurrent } = fromOwner(ownership, peerId)
      if (!isCurrent) return { claim: replica.ownership }
      for (const job of removed) replica.files.remove(job)
      store.space.reserve(pieces.reduce((sum, [, , bytes]) => sum + bytes.length, 0))
      // An ending vouches for the rest of its job, so that is on the disk first.
      const endings = pieces.filter(([file]) => isEnding(file))
      const others = pieces.filter(([file]) => !isEnding(file))
      await writePieces(replica, others)
      await writePieces(replica, endings)
      return { claim: replica.ownership }
    },
    drop: ({ claim: ownership }, { peerId }) => {
      const { replica, isCurrent } = fromOwner(ownership, peerId)
      if (isCurrent && replica.ownership.backup !== self) store.remove(replica)
      return {}
    }
  }
}

async function writePieces({ files }: QueueReplica, pieces: Piece[]): Promise<void> {
  for (const [file, offset, bytes] of pieces) {
    const fits = files.extend(file, offset, bytes)
    if (!fits) throw new Unanswered('this replica lacks what comes before that piece')
  }
  await files.sync()
}
