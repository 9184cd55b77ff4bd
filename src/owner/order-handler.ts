import { getOrAdd } from '../base/collections.js'
import { debugFor } from '../base/debug.js'
import { ConfigurationError, errorToPlain } from '../protocol/errors.js'
import { MAX_INLINE_CODE_BYTES, PROTOCOL_VERSION } from '../protocol/limits.js'
import type { Needs } from '../protocol/messages/membership.js'
import type {
  Asker,
  Asking,
  Emit,
  JobRequest,
  Notify,
  Order,
  Question,
  Target,
  ToJob
} from '../protocol/messages/orders.js'
import { answerWith } from '../protocol/questions.js'
import { ProjectOffer } from '../volumes/project/offer.js'
import { specOf } from '../volumes/project/reader.js'
import { patternsOf } from '../volumes/project/selection.js'
import { ScriptCallers } from './job/callers.js'
import type { Entrance } from './job/entrance.js'
import type { OwnedJob } from './job/owned-job.js'
import type { OwnerPeer } from './owner-peer.js'
import { QueueClient } from './queue-client.js'
import { VolumeOrders } from './volume-orders.js'

const debug = debugFor('owner')

export interface OrderHooks {
  connect(target: Target, needs?: Needs): Promise<OwnerPeer>
  /** False on an embedded node, which ends with its script. */
  keepsQueues(target: Target): boolean
  emit: Emit
}

/** A job from its `start` order until its nodes have been told of its end. */
type OrderedJob =
  /** `early` has the orders that have come for it so far. */
  { stage: 'starting'; early: ToJob[] } | { stage: 'running'; job: OwnedJob; callers: ScriptCallers }

const queueClients = new WeakMap<OwnerPeer, QueueClient>()

function queuesOf(peer: OwnerPeer): QueueClient {
  return getOrAdd(queueClients, peer, () => new QueueClient(peer))
}

/** For code that runs beside the mesh, and not on a thread or in a worker. */
export function askerOf(peer: OwnerPeer, notify: Notify = text => debug('%s', text)): Asker {
  return (method, argument, signal = new AbortController().signal) =>
    queuesOf(peer)[method](argument as never, signal, notify) as never
}

/** Carries out the orders of one script, or of one worker whose function starts jobs. */
export class OrderHandler {
  /** By id. A job that is cancelled while it is starting is taken out, and then never runs. */
  readonly #jobs = new Map<string, OrderedJob>()
  /** By id: the questions that have no answer yet. */
  readonly #questions = new Map<string, AbortController>()
  /** By job id: calls of deployments, which are of no use to anyone once their caller has gone. */
  readonly #calls = new Map<string, QueueClient>()
  /** By hash: how to end each loan of those bytes. Invariant: no list is empty. */
  readonly #loans = new Map<string, Promise<(() => void) | undefined>[]>()
  readonly #volumes = new VolumeOrders()

  constructor(private readonly hooks: OrderHooks) {}

  handle(order: Order): void {
    if (order.type === 'connect') this.#connectAhead(order.target)
    else if (order.type === 'start') void this.#own(order.jobId, order.request)
    else if (order.type === 'ask' || order.type === 'volume' || order.type === 'slots') void this.#answer(order)
    else if (order.type === 'unask') this.#questions.get(order.id)?.abort()
    else if (order.type === 'lend') this.#lend(order)
    else if (order.type === 'unlend') this.#unlend(order.hash)
    else this.#pass(order)
  }

  /** Cancels all but detached jobs. Resolves when the nodes have been told. */
  async close(): Promise<void> {
    for (const question of this.#questions.values()) question.abort()
    for (const hash of [...this.#loans.keys()]) while (this.#loans.has(hash)) this.#unlend(hash)
    const farewells = [...this.#jobs].map(([jobId, ordered]) =>
      this.#cancel(jobId, ordered).catch(debug.swallow('job %s: cannot tell its nodes that it is over', jobId))
    )
    const discards = [...this.#calls].map(([jobId, queues]) =>
      queues.discard(jobId).catch(debug.swallow('job %s: cannot discard this call of a deployment', jobId))
    )
    await Promise.all([...farewells, ...discards])
  }

  /** The job that needs the mesh tries again, and reports a failure. */
  #connectAhead(target: Target): void {
    this.hooks.connect(target).catch(debug.swallow('cannot connect ahead of the first job'))
  }

  /** If there is no mesh, the job that needs the bytes says so. */
  #lend({ target, hash, pieces }: Extract<Order, { type: 'lend' }>): void {
    const lending = this.hooks.connect(target).then(peer => peer.lend(hash, pieces))
    getOrAdd(this.#loans, hash, () => []).push(lending.catch(debug.swallow('cannot lend %s', hash)))
  }

  #unlend(hash: string): void {
    const loans = this.#loans.get(hash)
    void loans?.shift()?.then(release => release?.())
    if (loans?.length === 0) this.#loans.delete(hash)
  }

  async #cancel(jobId: string, ordered: OrderedJob): Promise<void> {
    this.#pass({ type: 'cancel', jobId, callerId: jobId })
    if (ordered.stage === 'running') await ordered.job.finished
  }

  async #own(jobId: string, request: JobRequest): Promise<void> {
    const { emit } = this.hooks
    const early: ToJob[] = []
    this.#jobs.set(jobId, { stage: 'starting', early })
    let project: ProjectOffer | undefined
    let entrance: Entrance | undefined
    try {
      const { target, caller, scaling } = request
      const peer = await this.hooks.connect(target, request.terms.needs)
      project = this.#offerProject(jobId, request, peer)
      // A pool, or a map whose inputs are still to come, may want no slot for a long time.
      const hasAllItsWork = scaling === undefined && caller?.expectedTotal !== undefined
      entrance = hasAllItsWork ? peer.entrance : undefined
      await entrance?.enter(jobId, request.terms.needs)
      if (this.#jobs.has(jobId)) await this.#run(jobId, request, peer, project, early)
    } catch (error) {
      debug('job %s: cannot be started or finished: %s', jobId, error)
      emit(jobId, { type: 'error', ...errorToPlain(error) })
    }
    entrance?.leave(jobId)
    project?.close()
    this.#jobs.delete(jobId)
  }

  async #run(
    jobId: string,
    request: JobRequest,
    peer: OwnerPeer,
    project: ProjectOffer | undefined,
    early: ToJob[]
  ): Promise<void> {
    const { emit } = this.hooks
    const { target, code, caller, scaling } = request
    const offered = await peer.offer(request, text => emit(jobId, { type: 'notice', text }))
    const isStillWanted = this.#jobs.has(jobId)
    if (isStillWanted) {
      const plan = {
        ...offered.terms,
        spec: { ...offered.terms.spec, project: request.project && specOf(request.project, target.home) },
        jobId,
        owner: peer.mesh.peerId,
        protocol: PROTOCOL_VERSION,
        inlineCode: code.length <= MAX_INLINE_CODE_BYTES ? code : undefined,
        expectedTotal: caller?.expectedTotal,
        scaling
      }
      const { environment, formerEnvironment } = offered
      const callers = new ScriptCallers(plan, caller, emit, { environment, formerEnvironment }, project)
      const job = peer.own(plan, offered.roster, callers)
      this.#jobs.set(jobId, { stage: 'running', job, callers })
      for (const order of early.splice(0)) this.#pass(order)
      await job.finished
    }
    offered.release()
  }

  #offerProject(
    jobId: string,
    { project, target, scaling }: JobRequest,
    { volumes }: OwnerPeer
  ): ProjectOffer | undefined {
    if (!project) return undefined
    patternsOf(project)
    // With no mesh the workers share the folder, and a pool's calls get it as it is when they are made.
    const looksAtOnce = target.mesh !== undefined && scaling === undefined
    return new ProjectOffer(
      project,
      { home: target.home, volumes, looksAtOnce },
      {
        notify: text => this.hooks.emit(jobId, { type: 'notice', text }),
        fail: error => {
          const ordered = this.#jobs.get(jobId)
          if (ordered?.stage === 'running') ordered.job.fail(error)
        }
      }
    )
  }

  #pass(order: ToJob): void {
    const ordered = this.#jobs.get(order.jobId)
    if (!ordered) return
    const cancelsWholeJob = order.type === 'cancel' && order.callerId === order.jobId
    // An exiting script does not wait for the job's end.
    if (ordered.stage === 'running' && cancelsWholeJob) ordered.callers.project?.close()
    if (ordered.stage === 'running') return ordered.job.apply(ordered.callers.handle(order))
    if (cancelsWholeJob) this.#jobs.delete(order.jobId)
    else ordered.early.push(order)
  }

  async #answer(order: Asking & { id: string }): Promise<void> {
    const aborter = new AbortController()
    this.#questions.set(order.id, aborter)
    await answerWith(
      () => this.#findAnswer(order, aborter.signal),
      reply => this.hooks.emit(order.id, { type: 'answer', ...reply })
    )
    this.#questions.delete(order.id)
  }

  async #findAnswer({ id, target, type, question }: Asking & { id: string }, signal: AbortSignal): Promise<unknown> {
    if (type === 'ask' && !this.hooks.keepsQueues(target))
      throw new ConfigurationError(
        'detached jobs and deployments need a node that outlives this script, and no mesh is configured.\nRun `burla-node join` on this machine, or `burla-node login TOKEN` for a mesh elsewhere.'
      )
    const peer = await this.hooks.connect(target, type === 'slots' ? question : undefined)
    const letGo = peer.stayConnected()
    try {
      const warn = (text: string): void => this.hooks.emit(id, { type: 'notice', text })
      if (type === 'slots') return await peer.countSlots(question)
      if (type === 'ask') return await this.#askQueues(queuesOf(peer), question, signal, warn)
      return await this.#volumes.handle(peer, question, { signal, warn })
    } finally {
      letGo()
    }
  }

  async #askQueues(queues: QueueClient, question: Question, signal: AbortSignal, notify: Notify): Promise<unknown> {
    try {
      const value = await queues[question.method](question.argument as never, signal, notify)
      const isCallOfDeployment = question.method === 'submit' && question.argument.submission.origin === 'call'
      if (isCallOfDeployment) this.#calls.set(value as string, queues)
      return value
    } finally {
      // Not before, since `close` cuts short a question that is on its way.
      if (question.method === 'cancel') this.#calls.delete(question.argument.job)
    }
  }
}
