import { type Handlers, Unanswered } from '../../mesh/requests.js'
import { ProtocolError } from '../../protocol/errors.js'
import type { Claim, REQUESTS, StoredStatus } from '../../protocol/messages/queue.js'
import { queueOfJob } from '../../protocol/queues/ids.js'
import { ownsOver } from '../../scheduler/takeover.js'
import type { DockerRuntime } from '../docker/docker-runtime.js'
import { isEnding } from './files.js'
import type { OwnedQueue } from './owned-queue.js'
import type { Copy } from './replica.js'
import { PIECE_BYTES } from './replication.js'
import type { Keeper } from './supervisor.js'

/** A node's answers to what clients and other nodes ask about queues. */
export function queueHandlers(keeper: Keeper, docker: DockerRuntime, self: string): Handlers<typeof REQUESTS> {
  const { store, owned, deployments } = keeper

  function serving({ queue, job }: { queue: string; job: string }): OwnedQueue {
    if (queueOfJob(job) !== queue) throw new ProtocolError('the job is not of that queue')
    if (!owned.get(queue)?.isServing) throw new Unanswered('this node does not own the queue')
    keeper.noteUse(store.copies.get(queue)!)
    return owned.get(queue)!
  }

  /** For what only the owner may say. If there is a later one, the answer's claim tells it so. */
  function fromOwner(claim: Claim, peerId: string): { copy: Copy; isCurrent: boolean } {
    const copy = store.copies.get(claim.queue)
    if (!copy || claim.owner !== peerId) throw new Unanswered('this node keeps no such queue')
    keeper.hear(peerId, [claim])
    return { copy, isCurrent: !ownsOver(copy.claim, claim) }
  }

  function list(limit: number): StoredStatus[] {
    const jobs = [...owned].flatMap(([id, queue]) =>
      [...(queue.isServing ? store.copies.get(id)!.files.jobs : [])].map(([job, { writtenMs }]) => ({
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
      state: owned.get(queue)?.isServing ? 'owner' : store.copies.has(queue) ? 'copy' : 'none'
    }),
    create: ({ queue, terms }, { peerId, signal }) => keeper.create(queue, terms, peerId, signal).then(() => ({})),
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
      keeper.hear(peerId, claims)
      return claims.flatMap(({ queue }) => store.copies.get(queue)?.claim ?? [])
    },
    keep: async ({ claim, terms }, { peerId, signal }) => {
      if (terms) await store.ensure(claim, terms, peerId, signal)
      keeper.wake()
      const { copy, isCurrent } = fromOwner(claim, peerId)
      return { claim: copy.claim, files: isCurrent ? copy.files.list() : [] }
    },
    fetch: ({ queue, file, offset }) => ({
      bytes: store.copies.get(queue)?.files.read(file, offset, PIECE_BYTES) ?? new Uint8Array(0)
    }),
    append: async ({ claim, pieces, removed }, { peerId }) => {
      const { copy, isCurrent } = fromOwner(claim, peerId)
      if (!isCurrent) return { claim: copy.claim }
      for (const job of removed) copy.files.remove(job)
      store.space.reserve(pieces.reduce((sum, [, , bytes]) => sum + bytes.length, 0))
      // An ending vouches for the rest of its job, so that is on the disk first.
      for (const endings of [false, true]) {
        for (const piece of pieces.filter(([file]) => isEnding(file) === endings))
          if (!copy.files.extend(...piece)) throw new Unanswered('this copy lacks what comes before that piece')
        await copy.files.sync()
      }
      return { claim: copy.claim }
    },
    drop: ({ claim }, { peerId }) => {
      const { copy, isCurrent } = fromOwner(claim, peerId)
      if (isCurrent && copy.claim.backup !== self) store.remove(copy)
      return {}
    }
  }
}
