import { type Handlers, Unanswered } from '../../mesh/requests.js'
import { ProtocolError } from '../../protocol/errors.js'
import type { Ownership, REQUESTS, StoredStatus } from '../../protocol/messages/queue.js'
import { queueOfJob } from '../../protocol/queues/ids.js'
import { ownsOver } from '../../scheduler/takeover.js'
import type { DockerRuntime } from '../docker/docker-runtime.js'
import { isEnding } from './files.js'
import type { OwnedQueue } from './owned-queue.js'
import type { QueueReplica } from './replica.js'
import { PIECE_BYTES } from './replication.js'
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
    if (!owned.get(queue)?.isServing) throw new Unanswered('this node does not own the queue')
    supervisor.noteUse(store.replicas.get(queue)!)
    return owned.get(queue)!
  }

  /** For what only the owner may say. If there is a later one, the answer's claim tells it so. */
  function fromOwner(claim: Ownership, peerId: string): { replica: QueueReplica; isCurrent: boolean } {
    const replica = store.replicas.get(claim.queue)
    if (!replica || claim.owner !== peerId) throw new Unanswered('this node keeps no such queue')
    supervisor.hear(peerId, [claim])
    return { replica, isCurrent: !ownsOver(replica.claim, claim) }
  }

  function list(limit: number): StoredStatus[] {
    const jobs = [...owned].flatMap(([id, queue]) =>
      [...(queue.isServing ? store.replicas.get(id)!.files.jobs : [])].map(([job, { writtenMs }]) => ({
        queue,
        job,
        rank: queue.journal.pending.has(job) ? Infinity : writtenMs
      }))
    )
    const newest = jobs.sort((a, b) => (a.rank === b.rank ? 0 : b.rank - a.rank)).slice(0, limit)
    return newest.flatMap(({ queue, job }) => queue.statusOf(job) ?? [])
  }

  return {
    locate: ({ queue }) => ({
      state: owned.get(queue)?.isServing ? 'owner' : store.replicas.has(queue) ? 'copy' : 'none'
    }),
    create: ({ queue, terms }, { peerId, signal }) => supervisor.create(queue, terms, peerId, signal).then(() => ({})),
    list: ({ limit }) => list(limit),
    deployments: ({ entries }) => {
      deployments.merge(entries)
      return entries.length > 0 ? [] : deployments.all()
    },
    image: ({ image }, { peerId, signal }) => docker.fetch(image, peerId, signal).then(() => ({})),
    upload: ask => (serving(ask).journal.upload(ask.job, ask), {}),
    submit: ask =>
      serving(ask)
        .submit(ask)
        .then(() => ({})),
    read: (ask, { signal }) => serving(ask).read(ask, signal),
    cancel: ask =>
      serving(ask)
        .cancel(ask)
        .then(() => ({})),
    claims: ({ claims }, { peerId }) => {
      supervisor.hear(peerId, claims)
      return claims.flatMap(({ queue }) => store.replicas.get(queue)?.claim ?? [])
    },
    keep: async ({ claim, terms }, { peerId, signal }) => {
      if (terms) await store.ensure(claim, terms, peerId, signal)
      supervisor.wake()
      const { replica, isCurrent } = fromOwner(claim, peerId)
      return { claim: replica.claim, files: isCurrent ? replica.files.list() : [] }
    },
    fetch: ({ queue, file, offset }) => ({
      bytes: store.replicas.get(queue)?.files.read(file, offset, PIECE_BYTES) ?? new Uint8Array(0)
    }),
    append: async ({ claim, pieces, removed }, { peerId }) => {
      const { replica, isCurrent } = fromOwner(claim, peerId)
      if (!isCurrent) return { claim: replica.claim }
      for (const job of removed) replica.files.remove(job)
      store.space.reserve(pieces.reduce((sum, [, , bytes]) => sum + bytes.length, 0))
      // An ending vouches for the rest of its job, so that is on the disk first.
      for (const endings of [false, true]) {
        for (const piece of pieces.filter(([file]) => isEnding(file) === endings))
          if (!replica.files.extend(...piece)) throw new Unanswered('this copy lacks what comes before that piece')
        await replica.files.sync()
      }
      return { claim: replica.claim }
    },
    drop: ({ claim }, { peerId }) => {
      const { replica, isCurrent } = fromOwner(claim, peerId)
      if (isCurrent && replica.claim.backup !== self) store.remove(replica)
      return {}
    }
  }
}
