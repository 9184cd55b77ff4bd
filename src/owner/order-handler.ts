import { ConfigurationError, errorToPlain } from '../protocol/errors.js'
import { MAX_INLINE_CODE_BYTES, PROTOCOL_VERSION } from '../protocol/limits.js'
import type { Needs } from '../protocol/messages/membership.js'
import type { Asker, Asking, Emit, JobRequest, Order, Question, Target, ToJob } from '../protocol/messages/orders.js'
import { answerWith } from '../protocol/questions.js'
import { ScriptCallers } from './job/callers.js'
import type { OwnedJob } from './job/owned-job.js'
import type { OwnerPeer } from './owner-peer.js'
import { QueueClient } from './queue-client.js'
import { VolumeOrders } from './volume-orders.js'

export interface OrderHooks {
  connect(target: Target, needs?: Needs): Promise<OwnerPeer>
  /** False on an embedded node, which ends with its script. */
  keepsQueues(target: Target): boolean
  emit: Emit
}

const queueClients = new WeakMap<OwnerPeer, QueueClient>()

function queuesOf(peer: OwnerPeer): QueueClient {
  if (!queueClients.has(peer)) queueClients.set(peer, new QueueClient(peer))
  return queueClients.get(peer)!
}

/** For code that runs beside the mesh, and not on a thread or in a worker. */
export function askerOf(peer: OwnerPeer): Asker {
  return (method, argument, signal = new AbortController().signal) =>
    queuesOf(peer)[method](argument as never, signal) as never
}

/** Carries out the orders of one script, or of one worker whose function starts jobs. */
export class OrderHandler {
  /** While a job is being set up, the orders that have come for it. */
  readonly #jobs = new Map<string, { job: OwnedJob; callers: ScriptCallers } | ToJob[]>()
  readonly #questions = new Map<string, AbortController>()
  /** Calls of deployments, which are of no use to anyone once their caller has gone. */
  readonly #calls = new Map<string, QueueClient>()

  readonly #volumes = new VolumeOrders()

  constructor(private readonly hooks: OrderHooks) {}

  handle(order: Order): void {
    if (order.type === 'connect') this.hooks.connect(order.target).catch(() => {})
    else if (order.type === 'start') void this.#run(order.jobId, order.request)
    else if (order.type === 'ask' || order.type === 'volume') void this.#answer(order)
    else if (order.type === 'unask') this.#questions.get(order.id)?.abort()
    else this.#pass(order)
  }

  /** Cancels all but detached jobs. Resolves when the nodes have been told. */
  async close(): Promise<void> {
    for (const question of this.#questions.values()) question.abort()
    const farewells = [...this.#jobs].map(async ([jobId, running]) => {
      this.#pass({ type: 'cancel', jobId, callerId: jobId })
      if (!Array.isArray(running)) await running.job.finished
    })
    const discards = [...this.#calls].map(([job, queues]) => queues.discard(job))
    await Promise.allSettled([...farewells, ...discards])
  }

  async #run(jobId: string, request: JobRequest): Promise<void> {
    const { emit } = this.hooks
    const early: ToJob[] = []
    this.#jobs.set(jobId, early)
    try {
      const { target, code, caller, scaling } = request
      const peer = await this.hooks.connect(target, request.terms.needs)
      const offered = await peer.offer(request, text => emit(jobId, { type: 'notice', text }))
      if (this.#jobs.has(jobId)) {
        const inlineCode = code.length <= MAX_INLINE_CODE_BYTES ? code : undefined
        const plan = {
          ...offered.terms,
          jobId,
          owner: peer.mesh.peerId,
          protocol: PROTOCOL_VERSION,
          inlineCode,
          expectedTotal: caller?.expectedTotal,
          scaling
        }
        const callers = new ScriptCallers(plan, caller, emit, offered.environment)
        const job = peer.own(plan, offered.roster, callers)
        this.#jobs.set(jobId, { job, callers })
        for (const order of early) this.#pass(order)
        await job.finished
      }
      offered.release()
    } catch (error) {
      emit(jobId, { type: 'error', ...errorToPlain(error) })
    }
    this.#jobs.delete(jobId)
  }

  #pass(order: ToJob): void {
    const running = this.#jobs.get(order.jobId)
    if (!Array.isArray(running)) running?.job.apply(running.callers.handle(order))
    else if (order.type === 'cancel' && order.callerId === order.jobId) this.#jobs.delete(order.jobId)
    else running.push(order)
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
        'detached jobs and deployments need a node that outlives this script, and no mesh is configured.\nRun `npx burla-node join` on this machine, or `npx burla-node login TOKEN` for a mesh elsewhere.'
      )
    const peer = await this.hooks.connect(target)
    const letGo = peer.stayConnected()
    try {
      if (type === 'ask') return await this.#askQueues(queuesOf(peer), question, signal)
      const warn = (text: string): void => this.hooks.emit(id, { type: 'notice', text })
      return await this.#volumes.handle(peer, question, { signal, warn })
    } finally {
      letGo()
    }
  }

  async #askQueues(queues: QueueClient, question: Question, signal: AbortSignal): Promise<unknown> {
    try {
      const value = await queues[question.method](question.argument as never, signal)
      if (question.method === 'submit' && question.argument.submission.origin === 'call')
        this.#calls.set(value as string, queues)
      return value
    } finally {
      // Not before, since `close` cuts short a question that is on its way.
      if (question.method === 'cancel') this.#calls.delete(question.argument.job)
    }
  }
}
