import { setTimeout as sleep } from 'node:timers/promises'
import { allContacts, hasTriedAll } from '../mesh/contact.js'
import { QUEUES, Unanswered } from '../mesh/requests.js'
import { asTransient, JobNotFoundError, MeshUnreachableError, messageOf, NoCapacityError } from '../protocol/errors.js'
import { PROTOCOL_VERSION } from '../protocol/limits.js'
import type { Presence } from '../protocol/messages/membership.js'
import type { Chunk, JobRequest, QueueQuestions } from '../protocol/messages/orders.js'
import type { Answer, Ask, Deployment, StoredStatus, Submission } from '../protocol/messages/queue.js'
import { suits } from '../protocol/needs.js'
import {
  rendezvousOrder,
  newId,
  newJobId,
  liveDeployment,
  queueIdOf,
  queueOfJob,
  supersedes
} from '../protocol/queues/ids.js'
import type { OwnerPeer, Offered } from './owner-peer.js'

const RETRY_MS = 200
/** Several times as long as a takeover. */
const OWNERLESS_MS = 60_000
/** Long enough for the link to a silent node to end, and for a dial of it to fail. */
const UNSURE_MS = 30_000
const DISCARD_MS = 5000
const MAX_KNOWN_OWNERS = 10_000

/** `unsure` is when no node has said that it has the queue, and some may yet. */
type Located = Answer<'locate'>['state'] | 'unsure'

/** It is transient, so that a reader who has seen the job before waits for its nodes to come back. */
function notInReach(job: string | undefined): JobNotFoundError {
  const wanted = job ? `job ${job}` : 'that function'
  const reasons = 'It has expired or never existed, or the nodes that keep it are switched off.'
  return asTransient(new JobNotFoundError(`no node has ${wanted}. ${reasons}`))
}

/** Finds the nodes that keep detached jobs and deployments, and asks them. Every method outlasts a change of owner. */
export class QueueClient implements QueueQuestions {
  readonly #owners = new Map<string, string>()
  readonly #targets = new Map<string, NonNullable<Deployment['target']>>()

  constructor(private readonly peer: OwnerPeer) {}

  /** Has the function stored on two nodes, unless it is already. With `salt`, it gets a queue that no other shares. */
  async define(
    { request: given, salt = '' }: { request: JobRequest; salt?: string },
    signal: AbortSignal
  ): Promise<string> {
    const offered = await this.peer.offer(given, () => {})
    try {
      const { image } = offered.terms.spec
      const terms = {
        ...offered.terms,
        spec: { ...offered.terms.spec, image: image && { ...image, holder: undefined } }
      }
      const queue = queueIdOf(JSON.stringify(terms) + salt)
      await Promise.all([this.#spreadImage(offered, queue, signal), this.#create({ queue, terms }, signal)])
      return queue
    } finally {
      offered.release()
    }
  }

  /** To a queue, or else to the submission's deployment. Resolves to the job's id. */
  async submit(
    { queue, submission, chunks }: { queue?: string; submission: Submission; chunks: Chunk[] },
    signal: AbortSignal
  ): Promise<string> {
    if (queue) return this.#send(queue, submission, chunks, signal)
    const name = submission.deployment!
    // What we know of the name may be out of date, which its last queue then tells us.
    for (let triesLeft = 2; ; triesLeft--) {
      const target = this.#targets.get(name) ?? (await this.#lookUp(name, signal))
      try {
        return await this.#send(target.queue, { ...submission, method: target.method }, chunks, signal)
      } catch (error) {
        this.#targets.delete(name)
        if (!(error instanceof JobNotFoundError)) throw error
        if (triesLeft === 0)
          throw new JobNotFoundError(
            `the nodes that have the code of ${name} are out of reach. Start one of them, or deploy it again.`
          )
      }
    }
  }

  read(ask: Omit<Ask<'read'>, 'queue'>, signal: AbortSignal): Promise<Answer<'read'>> {
    const queue = queueOfJob(ask.job)
    return this.#atOwner(queue, ask.job, signal, owner =>
      QUEUES.request(this.peer.mesh, owner, 'read', { ...ask, queue }, signal)
    )
  }

  async cancel(ask: Omit<Ask<'cancel'>, 'queue'>, signal: AbortSignal): Promise<void> {
    const queue = queueOfJob(ask.job)
    await this.#atOwner(queue, ask.job, signal, owner =>
      QUEUES.request(this.peer.mesh, owner, 'cancel', { ...ask, queue }, signal)
    )
  }

  /** For a call whose caller has gone. If this fails, the node discards it by itself later. */
  discard(job: string): Promise<void> {
    return this.cancel({ job, discard: true }, AbortSignal.timeout(DISCARD_MS)).catch(() => {})
  }

  /** The newest first, and all that have not ended before any that has. */
  async list({ limit }: Ask<'list'>, signal: AbortSignal): Promise<StoredStatus[]> {
    const answers = await QUEUES.requestAll(this.peer.mesh, await this.#everyNode(), 'list', { limit }, signal)
    const byId = new Map(
      [...answers.values()]
        .flat()
        .sort((a, b) => a.epoch - b.epoch)
        .map(job => [job.id, job])
    )
    return [...byId.values()]
      .sort((a, b) => Number(!b.endedMs) - Number(!a.endedMs) || b.createdMs - a.createdMs)
      .slice(0, limit)
  }

  /** Removed ones too. */
  async deployments(_: undefined, signal: AbortSignal): Promise<Deployment[]> {
    const answers = await QUEUES.requestAll(
      this.peer.mesh,
      await this.#everyNode(),
      'deployments',
      { entries: [] },
      signal
    )
    if (answers.size === 0) throw new MeshUnreachableError('no node of this release of burla-node answers.')
    const byName = new Map<string, Deployment>()
    for (const entry of [...answers.values()].flat())
      if (supersedes(entry, byName.get(entry.name))) byName.set(entry.name, entry)
    return [...byName.values()].sort((a, b) => a.name.localeCompare(b.name))
  }

  /** Tells every node what the name stands for now. */
  async register(entry: Omit<Deployment, 'stamp'>, signal: AbortSignal): Promise<void> {
    const entries = [{ ...entry, stamp: newId() }]
    this.#targets.delete(entry.name)
    await Promise.all([
      Promise.any(
        (await this.#everyNode()).map(peerId =>
          QUEUES.request(this.peer.mesh, peerId, 'deployments', { entries }, signal)
        )
      ).catch(({ errors: [first] }: AggregateError) =>
        Promise.reject(
          first instanceof Error && !(first instanceof Unanswered)
            ? first
            : new MeshUnreachableError('no node answers.')
        )
      ),
      entry.target &&
        this.#atOwner(entry.target.queue, undefined, signal, owner =>
          QUEUES.request(this.peer.mesh, owner, 'deployments', { entries }, signal)
        )
    ])
  }

  #nodes(): Presence[] {
    return this.peer.mesh.everyNode().filter(node => node.protocol === PROTOCOL_VERSION)
  }

  async #everyNode(): Promise<string[]> {
    await this.peer.reach()
    await allContacts(this.peer.mesh)
    return this.#nodes().map(node => node.peerId)
  }

  async #lookUp(name: string, signal: AbortSignal): Promise<NonNullable<Deployment['target']>> {
    const { target } = liveDeployment(await this.deployments(undefined, signal), name)
    this.#targets.set(name, target)
    return target
  }

  async #create(ask: Ask<'create'>, signal: AbortSignal): Promise<void> {
    const found = await this.#locate(ask.queue, signal)
    if (found === 'owner' || found === 'copy') return
    const staying = this.#nodes().filter(node => node.state !== 'leaving')
    let failure: unknown = new MeshUnreachableError('no node is there to keep the job.')
    for (const peerId of rendezvousOrder(
      ask.queue,
      staying.map(node => node.peerId)
    )) {
      try {
        await QUEUES.request(this.peer.mesh, peerId, 'create', ask, signal)
        return void this.#owners.set(ask.queue, peerId)
      } catch (error) {
        if (!(error instanceof Unanswered)) failure = error
      }
    }
    throw failure
  }

  /** An image that is in no registry has to be on two nodes too, before this machine may be switched off. */
  async #spreadImage(
    { terms: { needs, spec }, hasOwnImage }: Offered,
    queue: string,
    signal: AbortSignal
  ): Promise<void> {
    const { image } = spec
    if (!image?.copy || !(hasOwnImage || image.holder)) return
    const able = this.#nodes().filter(node => node.runtimes.includes('docker') && node.arch === image.copy!.arch)
    const best = rendezvousOrder(
      queue,
      able.map(node => node.peerId)
    ).sort((a, b) => {
      const fits = (peerId: string): number =>
        Number(
          suits(
            needs,
            able.find(node => node.peerId === peerId)!
          )
        )
      return fits(b) - fits(a)
    })
    let [copies, failure]: [number, unknown] = [0, 'no node has Docker']
    for (const peerId of best) {
      await QUEUES.request(this.peer.mesh, peerId, 'image', { image }, signal).then(
        () => copies++,
        (error: unknown) => (failure = error)
      )
      if (copies === 2) return
    }
    if (copies === 0) throw new NoCapacityError(`no node could take the image ${image.name}: ${messageOf(failure)}`)
  }

  async #send(queue: string, submission: Submission, chunks: Chunk[], signal: AbortSignal): Promise<string> {
    const job = newJobId(queue)
    await this.#atOwner(queue, undefined, signal, async owner => {
      let start = 0
      for (const chunk of chunks.slice(0, -1)) {
        await QUEUES.request(this.peer.mesh, owner, 'upload', { queue, job, start, ...chunk }, signal)
        start += chunk.count
      }
      const last = chunks.at(-1)
      await QUEUES.request(
        this.peer.mesh,
        owner,
        'submit',
        { queue, job, submission, last: last && { start, ...last } },
        signal
      )
    }).catch((error: unknown) => {
      // It may have arrived, and its caller will never know its id.
      if (signal.aborted && submission.origin === 'call') void this.discard(job)
      throw error
    })
    return job
  }

  async #atOwner<T>(
    queue: string,
    job: string | undefined,
    signal: AbortSignal,
    ask: (owner: string) => Promise<T>
  ): Promise<T> {
    for (let deadlineMs = Infinity, sureAtMs = Infinity; ; await sleep(RETRY_MS, undefined, { signal })) {
      const found = this.#owners.has(queue) ? 'owner' : await this.#locate(queue, signal)
      sureAtMs = found === 'unsure' ? Math.min(sureAtMs, performance.now() + UNSURE_MS) : Infinity
      if (found === 'none' || performance.now() > sureAtMs) throw notInReach(job)
      try {
        if (this.#owners.has(queue)) return await ask(this.#owners.get(queue)!)
      } catch (error) {
        if (!(error instanceof Unanswered)) throw error
        this.#owners.delete(queue)
      }
      deadlineMs = Math.min(deadlineMs, performance.now() + OWNERLESS_MS)
      if (performance.now() > deadlineMs)
        throw new MeshUnreachableError(`a node has the job, but none has served it for ${OWNERLESS_MS / 1000} s.`)
    }
  }

  /** Notes the owner if there is one. The nodes that have answered first are asked first, since it is mostly among them. */
  async #locate(queue: string, signal: AbortSignal): Promise<Located> {
    await this.peer.reach()
    const asked = new Map<string, Promise<Located>>()
    const found = Promise.withResolvers<'owner'>()
    let isOver = false
    const ask = async (peerId: string): Promise<Located> => {
      const { state } = await QUEUES.request(this.peer.mesh, peerId, 'locate', { queue }, signal).catch(() => ({
        state: 'unsure' as const
      }))
      // It may take over while we wait for a silent owner.
      if (state === 'copy') setTimeout(() => isOver || void ask(peerId), RETRY_MS).unref()
      if (state !== 'owner') return state
      if (this.#owners.size >= MAX_KNOWN_OWNERS) this.#owners.clear()
      this.#owners.set(queue, peerId)
      found.resolve(state)
      return state
    }
    const askNewNodes = (): void => {
      for (const { peerId } of this.#nodes()) if (!asked.has(peerId)) asked.set(peerId, ask(peerId))
    }
    askNewNodes()
    const others = allContacts(this.peer.mesh).then(async () => {
      askNewNodes()
      const states = await Promise.all(asked.values())
      signal.throwIfAborted()
      const isSure = hasTriedAll(this.peer.mesh) && this.#nodes().every(node => asked.has(node.peerId))
      return (
        (['owner', 'copy', 'unsure'] as const).find(state => states.includes(state)) ?? (isSure ? 'none' : 'unsure')
      )
    })
    return Promise.race([found.promise, others]).finally(() => (isOver = true))
  }
}
