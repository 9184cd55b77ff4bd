import { debugFor } from '../base/debug.js'
import { present } from '../base/invariant.js'
import { retry } from '../base/retry.js'
import { allContacts, checkReleases, hasTriedAll } from '../mesh/contact.js'
import { QUEUES, Unanswered } from '../mesh/requests.js'
import {
  asTransient,
  ConfigurationError,
  JobNotFoundError,
  MeshUnreachableError,
  messageOf,
  NoCapacityError
} from '../protocol/errors.js'
import { PROTOCOL_VERSION } from '../protocol/limits.js'
import type { Presence } from '../protocol/messages/membership.js'
import type { ArgumentOf, Chunk, JobRequest, Notify, QueueQuestions } from '../protocol/messages/orders.js'
import type { Answer, Ask, Deployment, StoredStatus, Submission } from '../protocol/messages/queue.js'
import { suits } from '../protocol/needs.js'
import {
  rendezvousOrder,
  newId,
  newJobId,
  liveDeployment,
  queueIdOf,
  queueOfJob,
  latestDeployments
} from '../protocol/queues/ids.js'
import { tellOfStoring, withTable } from '../volumes/environments/stored.js'
import { fetchOutputs, StoredProject } from '../volumes/project/stored.js'
import type { OwnerPeer, Offered } from './owner-peer.js'

const debug = debugFor('queue')

const RETRY_MS = 200
/** Several times as long as a takeover. */
const OWNERLESS_MS = 60_000
/** Long enough for the link to a silent node to end, and for a dial of it to fail. */
const UNSURE_MS = 30_000
const DISCARD_MS = 5000
const MAX_KNOWN_OWNERS = 10_000
/** A deployment may be replaced between looking its name up and submitting to it. */
const TRIES_BY_NAME = 3
const IMAGE_HOLDERS = 2

/** `unsure` is when no node has said that it has the queue, and some may yet. */
type Located = Answer<'locate'>['state'] | 'unsure'
type Target = NonNullable<Deployment['target']>

/** It is transient, so that a reader who has seen the job before waits for its nodes to come back. */
function notInReach(job: string | undefined, why: string | undefined): JobNotFoundError {
  const wanted = job ? `job ${job}` : 'that function'
  const reasons = 'It has expired or never existed, or the nodes that keep it are switched off.'
  const message = why ? `no node in reach has ${wanted}. ${why}` : `no node has ${wanted}. ${reasons}`
  return asTransient(new JobNotFoundError(message))
}

/** If none is, it rejects with the first node's refusal. */
async function untilOneIsTold(peerIds: string[], tell: (peerId: string) => Promise<unknown>): Promise<void> {
  const tellings = peerIds.map(peerId => {
    const telling = tell(peerId)
    telling.catch(debug.swallow('cannot tell %s of a deployment', peerId))
    return telling
  })
  try {
    await Promise.any(tellings)
  } catch (error) {
    const first: unknown = (error as AggregateError).errors[0]
    const isRefusal = first instanceof Error && !(first instanceof Unanswered)
    throw isRefusal ? first : new MeshUnreachableError('no node answers.')
  }
}

/** Why that deployment cannot take such a call. Undefined if it can. */
function faultOfCall(
  name: string,
  { python }: Target,
  method: string | undefined,
  isFromPython = false
): string | undefined {
  if (isFromPython && !python) return `${name} is deployed from JavaScript, which cannot read Python's values.`
  const methods = python?.methods
  if (!methods) return method === undefined ? undefined : `${name} is a function, and has no method ${method}.`
  if (method !== undefined && methods.includes(method)) return undefined
  return `${name} is a class, ${method === undefined ? 'so call one of its methods' : `with no method ${method}. It has`}: ${methods.join(', ')}.`
}

/** Finds the nodes that keep detached jobs and deployments, and asks them. Every method outlasts a change of owner. */
export class QueueClient implements QueueQuestions {
  /** By queue: the node that last said that it owns it. An entry goes when that node does not answer. */
  readonly #owners = new Map<string, string>()
  /** By queue: what a node without a replica last said of it, such as where it is kept. */
  readonly #whereabouts = new Map<string, string>()
  /** By name: what a deployment stood for when it was looked up. An entry goes when a submission to it fails. */
  readonly #targets = new Map<string, Target>()

  constructor(private readonly peer: OwnerPeer) {}

  /** Has the function stored on two nodes, unless it is already. With `salt`, it gets a queue that no other shares. */
  async define(
    { request: given, salt = '' }: { request: JobRequest; salt?: string },
    signal: AbortSignal,
    notify: Notify
  ): Promise<string> {
    const offered = await this.peer.offer(given, () => {}, notify)
    const stopTelling = offered.lent && tellOfStoring(offered.lent, notify)
    try {
      const { image } = offered.terms.spec
      const environment =
        offered.terms.spec.environment && (await withTable(this.peer.mesh, offered.terms.spec.environment, signal))
      const files = given.project && (await StoredProject.read(given.project, given.target.home, signal))
      for (const text of files?.notices ?? []) notify(text)
      const terms = {
        ...offered.terms,
        spec: {
          ...offered.terms.spec,
          image: image && { ...image, holder: undefined },
          project: files?.spec,
          environment
        }
      }
      // Who has offered an environment makes no difference to what it is.
      const lasting = {
        ...terms,
        spec: { ...terms.spec, environment: environment && [environment.index, environment.table] }
      }
      const queue = queueIdOf(JSON.stringify(lasting) + salt)
      await Promise.all([this.#spreadImage(offered, queue, signal), this.#create({ queue, terms }, signal)])
      // Only now, so that the queue's end is what removes them.
      await files?.store(this.peer.volumes, queue, signal)
      return queue
    } finally {
      stopTelling?.()
      offered.release()
    }
  }

  /** To a queue, or else to the submission's deployment. Resolves to the job's id. */
  async submit(
    { queue, submission, chunks, isFromPython }: ArgumentOf<'submit'>,
    signal: AbortSignal
  ): Promise<string> {
    if (queue) return this.#send(queue, submission, chunks, signal)
    const name = present(submission.deployment, 'a submission with no queue names a deployment')
    // What we know of the name may be out of date, which its last queue then tells us.
    let why: string | undefined
    for (let tries = 0; tries < TRIES_BY_NAME; tries++) {
      const known = this.#targets.get(name)
      const fits = known && faultOfCall(name, known, submission.method, isFromPython) === undefined
      const target = fits ? known : await this.#lookUp(name, signal)
      const fault = faultOfCall(name, target, submission.method, isFromPython)
      if (fault) throw new ConfigurationError(fault)
      const method = target.method ?? submission.method
      try {
        return await this.#send(target.queue, { ...submission, method }, chunks, signal)
      } catch (error) {
        this.#targets.delete(name)
        if (!(error instanceof JobNotFoundError)) throw error
        why = this.#whereabouts.get(target.queue)
        debug('queue %s: takes no job for the deployment %s: %s', target.queue, name, error)
      }
    }
    throw new JobNotFoundError(
      `the nodes that have the code of ${name} are out of reach. ${why ? `${why} Or deploy it again.` : 'Start one of them, or deploy it again.'}`
    )
  }

  read(ask: Omit<Ask<'read'>, 'queue'>, signal: AbortSignal): Promise<Answer<'read'>> {
    const queue = queueOfJob(ask.job)
    return this.#atOwner(queue, ask.job, signal, owner =>
      QUEUES.request(this.peer.mesh, owner, 'read', { ...ask, queue }, signal)
    )
  }

  async outputs(ask: ArgumentOf<'outputs'>, signal: AbortSignal, notify: Notify): Promise<string[]> {
    // It would write among a daemon's own files.
    if (ask.dir !== undefined && !this.peer.dialing)
      throw new ConfigurationError('files cannot be given inside a function. Get them in a script.')
    await this.#everyNode()
    const { paths, notices } = await fetchOutputs(this.peer.volumes, ask, signal)
    for (const text of notices) notify(text)
    return paths
  }

  async cancel(ask: Omit<Ask<'cancel'>, 'queue'>, signal: AbortSignal): Promise<void> {
    const queue = queueOfJob(ask.job)
    await this.#atOwner(queue, ask.job, signal, owner =>
      QUEUES.request(this.peer.mesh, owner, 'cancel', { ...ask, queue }, signal)
    )
  }

  /** For a call whose caller has gone. If this fails, the node discards it by itself later. */
  discard(job: string): Promise<void> {
    const signal = AbortSignal.timeout(DISCARD_MS)
    return this.cancel({ job, discard: true }, signal).catch(debug.swallow('job %s: cannot discard it', job))
  }

  /** The newest first, and all that have not ended before any that has. */
  async list({ limit }: Ask<'list'>, signal: AbortSignal): Promise<StoredStatus[]> {
    const answers = await QUEUES.requestAll(this.peer.mesh, await this.#everyNode(), 'list', { limit }, signal)
    // Where two owners list a job, the later one's status stands.
    const statuses = [...answers.values()].flat().sort((a, b) => a.epoch - b.epoch)
    const byId = new Map(statuses.map(job => [job.id, job]))
    const hasEnded = (job: StoredStatus): number => (job.endedMs ? 1 : 0)
    return [...byId.values()].sort((a, b) => hasEnded(a) - hasEnded(b) || b.createdMs - a.createdMs).slice(0, limit)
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
    return latestDeployments([...answers.values()].flat()).sort((a, b) => a.name.localeCompare(b.name))
  }

  /** Tells every node what the name stands for now. Resolves when one knows it, and the owner of its queue does. */
  async register(entry: Omit<Deployment, 'stamp'>, signal: AbortSignal): Promise<void> {
    const entries = [{ ...entry, stamp: newId() }]
    this.#targets.delete(entry.name)
    const tell = (peerId: string): Promise<unknown> =>
      QUEUES.request(this.peer.mesh, peerId, 'deployments', { entries }, signal)
    const peerIds = await this.#everyNode()
    await Promise.all([
      untilOneIsTold(peerIds, tell),
      entry.target && this.#atOwner(entry.target.queue, undefined, signal, tell)
    ])
  }

  #nodes(): Presence[] {
    return this.peer.mesh.everyNode().filter(node => node.protocol === PROTOCOL_VERSION)
  }

  async #everyNode(): Promise<string[]> {
    await this.peer.reach()
    await allContacts(this.peer.mesh)
    checkReleases(this.peer.mesh, text => debug('%s', text))
    return this.#nodes().map(node => node.peerId)
  }

  async #lookUp(name: string, signal: AbortSignal): Promise<Target> {
    const { target } = liveDeployment(await this.deployments(undefined, signal), name)
    this.#targets.set(name, target)
    return target
  }

  async #create(ask: Ask<'create'>, signal: AbortSignal): Promise<void> {
    const found = await this.#locate(ask.queue, signal)
    if (found === 'owner' || found === 'copy') return
    const staying = this.#nodes()
      .filter(node => node.state !== 'leaving')
      .map(node => node.peerId)
    let failure: unknown = new MeshUnreachableError('no node is there to keep the job.')
    for (const peerId of rendezvousOrder(ask.queue, staying)) {
      try {
        await QUEUES.request(this.peer.mesh, peerId, 'create', ask, signal)
        this.#owners.set(ask.queue, peerId)
        return
      } catch (error) {
        debug('queue %s: cannot create it on %s: %s', ask.queue, peerId, error)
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
    const { arch } = image.copy
    const able = this.#nodes().filter(node => node.runtimes.includes('docker') && node.arch === arch)
    // Nodes that could run the function go first.
    const suited = able.filter(node => suits(needs, node))
    const unsuited = able.filter(node => !suited.includes(node))
    const inOrder = (nodes: Presence[]): string[] =>
      rendezvousOrder(
        queue,
        nodes.map(node => node.peerId)
      )
    let holders = 0
    let failure: unknown = 'no node has Docker'
    for (const peerId of [...inOrder(suited), ...inOrder(unsuited)]) {
      try {
        await QUEUES.request(this.peer.mesh, peerId, 'image', { image }, signal)
        holders++
      } catch (error) {
        debug('queue %s: cannot give the image %s to %s: %s', queue, image.name, peerId, error)
        failure = error
      }
      if (holders === IMAGE_HOLDERS) return
    }
    if (holders === 0) throw new NoCapacityError(`no node could take the image ${image.name}: ${messageOf(failure)}`)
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

  /** Repeats `ask` until the queue's owner answers it. `job` is for the error if no node has the queue. */
  async #atOwner<T>(
    queue: string,
    job: string | undefined,
    signal: AbortSignal,
    ask: (owner: string) => Promise<T>
  ): Promise<T> {
    /** Set while every search has been unsure: when to take it that no node has the queue. */
    let sureAtMs = Infinity
    const attempt = async (): Promise<T> => {
      const found = this.#owners.has(queue) ? 'owner' : await this.#locate(queue, signal)
      sureAtMs = found === 'unsure' ? Math.min(sureAtMs, performance.now() + UNSURE_MS) : Infinity
      if (found === 'none' || performance.now() > sureAtMs) throw notInReach(job, this.#whereabouts.get(queue))
      const owner = this.#owners.get(queue)
      if (owner === undefined) throw new Unanswered('no node says that it owns the queue')
      try {
        return await ask(owner)
      } catch (error) {
        if (error instanceof Unanswered) this.#owners.delete(queue)
        throw error
      }
    }
    try {
      return await retry(attempt, {
        everyMs: RETRY_MS,
        forMs: OWNERLESS_MS,
        signal,
        when: error => error instanceof Unanswered,
        log: debug.swallow('queue %s: looking for its owner again', queue)
      })
    } catch (error) {
      if (!(error instanceof Unanswered)) throw error
      throw new MeshUnreachableError(`a node has the job, but none has served it for ${OWNERLESS_MS / 1000} s.`)
    }
  }

  /** Notes the owner if there is one. The nodes that have answered first are asked first, since it is mostly among them. */
  async #locate(queue: string, signal: AbortSignal): Promise<Located> {
    await this.peer.reach()
    const { mesh } = this.peer
    if (this.#whereabouts.size >= MAX_KNOWN_OWNERS) this.#whereabouts.clear()
    /** By peer id: each node's first answer. */
    const asked = new Map<string, Promise<Located>>()
    const found = Promise.withResolvers<'owner'>()
    let isOver = false
    const ask = async (peerId: string): Promise<Located> => {
      const state = await this.#stateAt(peerId, queue, signal)
      // It may take over while we wait for a silent owner.
      if (state === 'copy') setTimeout(askAgain, RETRY_MS, peerId).unref()
      if (state !== 'owner') return state
      if (this.#owners.size >= MAX_KNOWN_OWNERS) this.#owners.clear()
      this.#owners.set(queue, peerId)
      found.resolve(state)
      return state
    }
    const askAgain = (peerId: string): void => {
      if (!isOver) void ask(peerId)
    }
    const askNewNodes = (): void => {
      for (const { peerId } of this.#nodes()) if (!asked.has(peerId)) asked.set(peerId, ask(peerId))
    }
    const hearEveryNode = async (): Promise<Located> => {
      await allContacts(mesh)
      askNewNodes()
      const states = await Promise.all(asked.values())
      signal.throwIfAborted()
      const best = (['owner', 'copy', 'unsure'] as const).find(state => states.includes(state))
      if (best) return best
      const isSure = hasTriedAll(mesh) && this.#nodes().every(node => asked.has(node.peerId))
      return isSure ? 'none' : 'unsure'
    }
    askNewNodes()
    try {
      return await Promise.race([found.promise, hearEveryNode()])
    } finally {
      isOver = true
    }
  }

  async #stateAt(peerId: string, queue: string, signal: AbortSignal): Promise<Located> {
    try {
      const { state, why } = await QUEUES.request(this.peer.mesh, peerId, 'locate', { queue }, signal)
      if (why) this.#whereabouts.set(queue, why)
      else if (state !== 'none') this.#whereabouts.delete(queue)
      return state
    } catch (error) {
      debug('queue %s: %s does not say whether it has it: %s', queue, peerId, error)
      return 'unsure'
    }
  }
}
