import { awakeMs } from '../../base/clock.js'
import { debugFor } from '../../base/debug.js'
import { present } from '../../base/invariant.js'
import type { Mesh } from '../../mesh/mesh.js'
import { isUrgent } from '../../mesh/protocols.js'
import { errorToPlain, JobCancelledError } from '../../protocol/errors.js'
import { MIB } from '../../protocol/limits.js'
import type { NodeMessage, OwnerMessage, Shard } from '../../protocol/messages/lease.js'
import type { Advert } from '../../protocol/messages/membership.js'
import type { JobEvent } from '../../protocol/messages/orders.js'
import type { Changes } from '../../protocol/messages/volume.js'
import { logsByCall } from '../../protocol/printed.js'
import { holdsCells } from '../../protocol/values/cell-list.js'
import { HUGE_BYTES } from '../../protocol/values/huge-results.js'
import { drive } from '../../scheduler/driver.js'
import { inputsWanted, poolSize } from '../../scheduler/owner/demand.js'
import { stepOwner } from '../../scheduler/owner/owner.js'
import {
  type InputSource,
  type JobPlan,
  type LeaseState,
  type OwnerEffect,
  type OwnerEvent,
  OwnerState,
  type ShardState
} from '../../scheduler/owner/state.js'
import type { ProjectOffer } from '../../volumes/project/offer.js'
import type { VolumeMesh } from '../../volumes/transfer/volume-mesh.js'
import type { TraceSender } from '../trace/sender.js'
import { type Ending, type Located, Tracer } from '../trace/tracer.js'
import { Advertiser } from './advertiser.js'
import type { Effort } from './brief-jobs.js'
import { CallFiles } from './call-files.js'
import { Pulls } from './image.js'
import { JobLog } from './job-log.js'
import { JobProgress, type ReportProgress } from './job-progress.js'
import type { LeaseChannel, Reception } from './reception.js'
import type { Roster } from './roster.js'
import { describeStraggler } from './straggler-notice.js'

const debug = debugFor('owner')

const TICK_MS = 100
const MAX_UNREAD_LOG_BYTES = MIB
/** Of the many quick calls in one log, a trace names only the last. A call that fails is among them. */
const TRACED_CALLS_PER_LOG = 64

type Effect<Type> = Extract<OwnerEffect, { type: Type }>
type Results = Extract<NodeMessage, { type: 'results' }>

/** Where a job's inputs come from and its outcomes go: the callers in a script, or the ledger of a queue. */
export interface Callers {
  readonly inputs: InputSource
  /** The script's folder, if calls work among its files. */
  readonly project?: ProjectOffer
  /** Output that has been passed on, and that no caller has read yet. */
  readonly unreadLogBytes: number
  /** What concerns the job as a whole. */
  notify(event: JobEvent): void
  /** Whose inputs these are, and how their callers number them. */
  locate(start: number, count: number): Located[]
  /** Comes after every event. `wanted` says how many more inputs the job could use. */
  pull?(wanted: () => number): void
  onShardSent?(nodeName: string, start: number): void
  /** Its node has acknowledged all of it. */
  onHugeShardArrived?(start: number): void
  onResults(effect: Effect<'results'>): void
  onFailed(effect: Effect<'failed'>): void
  onDropped?(effect: Effect<'dropped'>): void
  onLog(effect: Effect<'log'>): void
  onEnded?(): void
  reportProgress: ReportProgress
}

/** What all jobs of one peer share. */
export interface OwningPeer {
  mesh: Mesh
  volumes: VolumeMesh
  traceSender: TraceSender
  reception: Reception
}

/** Runs one job's owner against the real mesh. It handles inputs and results as bytes only. */
export class OwnedJob {
  /** Resolves when the job has ended and its nodes have been told. */
  readonly finished: Promise<void>
  readonly #state: OwnerState
  readonly #tracer: Tracer
  readonly #log: JobLog
  readonly #progress: JobProgress
  readonly #files: CallFiles
  readonly #dispatch = drive<OwnerEvent, OwnerEffect>(
    event => stepOwner(this.#state, event, awakeMs()),
    effect => this.#perform(effect)
  )
  /** By peer id: the latest stream of each node, while it is open and its lease has not been revoked. */
  readonly #channels = new Map<string, LeaseChannel>()
  /** The last advert, and the closing of streams on which calls may still run. `finished` waits for them. */
  readonly #farewells: Promise<void>[] = []
  readonly #pulls = new Pulls(text => this.callers.notify({ type: 'notice', text, isProgress: true }))
  readonly #ticker = setInterval(() => this.#tick(), TICK_MS)
  readonly #ended = Promise.withResolvers<void>()
  readonly #advertiser: Advertiser
  /** Those that have not been acknowledged, each with its lease. */
  readonly #hugeShards = new Map<Shard, LeaseState>()
  /** Summed over the shards that have ended. */
  #effort: Effort | undefined
  /** For the latest `wake` that the scheduler has asked for. */
  #wake: NodeJS.Timeout | undefined
  /** How many `scale` events have come, by which a script tells whether an `idle` is out of date. */
  #scalings = 0
  /** Another owner goes on with the job, so nothing more may reach its nodes or callers. Implies `#state.ended`. */
  #isAbandoned = false
  /** What has ended the job early, if `fail` has. */
  #error: Error | undefined

  constructor(
    private readonly peer: OwningPeer,
    plan: JobPlan,
    private readonly roster: Roster,
    private readonly callers: Callers
  ) {
    const { mesh, traceSender, volumes } = peer
    this.#files = new CallFiles(volumes, callers.project, event => callers.notify(event))
    this.#state = new OwnerState(plan, this.callers.inputs)
    this.#advertiser = new Advertiser(mesh, peer.reception, plan)
    this.#tracer = new Tracer(this.#state, (start, count) => callers.locate(start, count), traceSender)
    this.#log = new JobLog(this.#state)
    this.#progress = new JobProgress(this.#state, roster, this.#pulls, this.#tracer, callers)
    const onLinked = (peerId: string): void => this.#advertiser.repeatTo(peerId)
    const onGone = (node: string): void => this.apply({ type: 'node-gone', node })
    mesh.on('linked', onLinked).on('gone', onGone)
    this.finished = this.#ended.promise.then(async () => {
      mesh.off('linked', onLinked).off('gone', onGone)
      await Promise.all([...this.#farewells, this.#files.settled])
      callers.onEnded?.()
    })
    this.apply(undefined)
  }

  /** Takes over a stream whose first message, `attach`, named this job. After an offer, that and a claim are presumed. */
  accept(channel: LeaseChannel, attach: NodeMessage, isPresumed: boolean): void {
    const node = channel.peerId
    if (this.#state.ended || this.roster.isLeftOut(node)) {
      void channel.closeWith({ type: 'revoke', reason: 'ended' })
      return
    }
    this.#channels.get(node)?.abort()
    this.#channels.set(node, channel)
    /** Until the node's own `attach`, what comes is left over from the stream's last job. */
    let isBehind = isPresumed
    channel.listen({
      onMessage: received => {
        if (isBehind) {
          isBehind = received.type !== 'attach' || received.jobId !== this.#state.plan.jobId
          return
        }
        const message = received.type === 'results' ? this.#unpack(node, received) : received
        // A failure may come before the first tick, and its retry must know where else it could go.
        if (message.type === 'failure' && !this.#state.reach.isComplete) this.#updateNodes()
        this.apply({ type: 'message', node, message })
      },
      onBytes: () => this.apply({ type: 'heard', node }),
      onClose: () => {
        this.#channels.delete(node)
        this.apply({ type: 'stream-closed', node })
      }
    })
    this.apply({ type: 'message', node, message: attach })
    if (isPresumed) this.apply({ type: 'message', node, message: { type: 'claim', count: 1 } })
  }

  /** For a queue. The returned function tells the nodes that what they had sent by now is safe. */
  markReceived(): () => void {
    // Results that wait for their files are in no journal yet.
    if (this.#files.isBusy) return () => {}
    const marks = [...this.#state.leases.values()].map((lease): [LeaseState, number] => [
      lease,
      lease.sequence.received
    ])
    return () => this.apply({ type: 'committed', marks })
  }

  get project(): ProjectOffer | undefined {
    return this.callers.project
  }

  get ended(): Promise<void> {
    return this.#ended.promise
  }

  /** Undefined unless every input has succeeded. */
  get effort(): Effort | undefined {
    return this.#state.done === this.#state.total ? this.#effort : undefined
  }

  get owesAcknowledgement(): boolean {
    return [...this.#state.leases.values()].some(lease => lease.committed < lease.sequence.received)
  }

  /** For a call that commits before it ends. It is fenced as its result would be. */
  commit(node: string, epoch: number, changes: Changes): Promise<void> {
    const holdsLease = !this.#state.ended && this.#state.leases.get(node)?.epoch === epoch
    if (!holdsLease)
      throw new JobCancelledError('the call has been stopped, or given to another node, so it cannot commit.')
    return this.#files.publish(changes)
  }

  fail(error: Error): void {
    this.#error = error
    this.callers.notify({ type: 'error', ...errorToPlain(error) })
    this.apply({ type: 'cancel' })
  }

  isOwnerFor({ term }: { term?: number }): boolean {
    return term === this.#state.plan.term && !this.#isAbandoned
  }

  /** Stops without a word to the nodes, which keep their calls for the next owner. */
  abandon(): void {
    this.#state.ended = true
    this.#isAbandoned = true
    this.#tracer.end('lost')
    this.#log.onEnded('lost')
    this.#files.stop()
    for (const channel of this.#channels.values()) channel.abort()
    clearInterval(this.#ticker)
    this.#ended.resolve()
  }

  /** With no event, it only looks at what the callers have read and can give. */
  apply(event: OwnerEvent | undefined): void {
    if (event?.type === 'scale') this.#scalings++
    if (event) this.#dispatch(event)
    this.#noteArrivals()
    // Pause at the limit and resume at half of it, so that a slow reader does not make the job flap.
    const limit = this.#state.congested ? MAX_UNREAD_LOG_BYTES / 2 : MAX_UNREAD_LOG_BYTES
    const isCongested = this.callers.unreadLogBytes > limit
    if (isCongested !== this.#state.congested) this.#dispatch({ type: 'congested', on: isCongested })
    this.callers.pull?.(() => inputsWanted(this.#state))
  }

  /** The scheduler sees the results alone. */
  #unpack(node: string, results: Results): NodeMessage {
    try {
      const payload = this.#files.takeFrom(results)
      if (holdsCells(payload, results.count)) return { ...results, payload }
    } catch (error) {
      debug('job %s: cannot read the results of %s: %s', this.#state.plan.jobId, node, error)
    }
    return { type: 'decline', reason: 'it sent results that cannot be read' }
  }

  #deliver(outcome: Effect<'results' | 'failed'>): void {
    const pass = (): void =>
      outcome.type === 'results' ? this.callers.onResults(outcome) : this.callers.onFailed(outcome)
    const passLater = (): void => {
      if (this.#isAbandoned) return
      pass()
      this.apply(undefined)
    }
    const waiting = this.#files.before(outcome.type === 'results' ? outcome.payload : undefined, passLater)
    if (!waiting) return pass()
    waiting.catch((error: Error) => {
      if (this.#isAbandoned)
        debug('job %s: cannot commit files, after it was abandoned: %s', this.#state.plan.jobId, error)
      else this.fail(error)
    })
  }

  #noteArrivals(): void {
    for (const [shard, lease] of this.#hugeShards) {
      const isLost = this.#state.leases.get(lease.node) !== lease
      if (!isLost && lease.sequence.unacked().some(sent => sent === shard)) continue
      this.#hugeShards.delete(shard)
      if (!isLost) this.callers.onHugeShardArrived?.(shard.start)
    }
  }

  #updateNodes(): void {
    this.#dispatch({ type: 'nodes', ...this.roster.willing() })
  }

  #tick(): void {
    const job = this.#state
    const { pool, hasWork } = job
    // A pool with nothing to do does not mind nodes coming and going.
    const error = this.roster.check({
      needsNode: !pool || hasWork || !pool.everWarm,
      hasBeenWarm: pool?.everWarm ?? false,
      hasSlots: job.slotCount > 0
    })
    if (error) return this.fail(error)
    this.#updateNodes()
    this.apply({ type: 'tick' })
    this.#log.noteExpiries()
    const isIdlePool = pool && !hasWork && job.slotCount + poolSize(job) === 0 && !this.#files.isBusy
    if (isIdlePool) this.callers.notify({ type: 'idle', scalings: this.#scalings })
    this.#progress.report()
  }

  #send(node: string, message: OwnerMessage): void {
    if (message.type === 'revoke') return this.#revoke(node, message)
    if (message.type === 'lease') this.#log.onLeaseSent(node, message)
    if (message.type === 'shard' && this.callers.onShardSent) {
      const lease = present(this.#state.leases.get(node), 'a shard is sent under a lease')
      this.callers.onShardSent(lease.nodeName, message.start)
      if (message.payload.length >= HUGE_BYTES) this.#hugeShards.set(message, lease)
    }
    this.#channels.get(node)?.send(message, isUrgent(message))
  }

  #revoke(node: string, message: Extract<OwnerMessage, { type: 'revoke' }>): void {
    const channel = this.#channels.get(node)
    if (!channel) return
    this.#channels.delete(node)
    const { ended, done, failed, total } = this.#state
    if (!ended) {
      void channel.closeWith(message)
      return
    }
    this.#advertiser.dismiss(node)
    const isComplete = done + failed === total
    if (isComplete) {
      // A script that has finished one map often starts another.
      channel.send({ ...message, keep: true })
      this.peer.reception.keep(channel)
    } else {
      this.#farewells.push(channel.closeWith(message))
    }
  }

  #perform(effect: OwnerEffect): void {
    if (effect.type !== 'log') this.#tracer.note(effect)
    switch (effect.type) {
      case 'send':
        return this.#send(effect.node, effect.message)
      case 'advertise':
        return this.#advertise(effect.advert)
      case 'read-record':
        return this.#readRecord(effect.node)
      case 'results':
      case 'failed':
        return this.#deliver(effect)
      case 'dropped':
        return this.callers.onDropped?.(effect)
      case 'log':
        for (const log of logsByCall(effect.log, TRACED_CALLS_PER_LOG)) this.#tracer.note({ ...effect, log })
        return this.callers.onLog(effect)
      case 'fetching':
        return this.#pulls.update(effect.node, effect.nodeName, effect.fetching)
      case 'declined':
        this.#log.onDeclined(effect)
        return this.roster.onDeclined(effect)
      case 'straggler':
        return this.#nameStraggler(effect)
      case 'wake':
        return this.#wakeIn(effect.inMs)
      case 'shard-ended':
        return this.#noteEffort(effect.shard)
      case 'complete':
      // The script has been told through its caller.
    }
  }

  #nameStraggler(straggler: Effect<'straggler'>): void {
    const { plan } = this.#state
    const [place] = this.callers.locate(straggler.start, straggler.count)
    if (!place) return
    const text = describeStraggler(straggler, place, plan)
    const isQueue = plan.term !== undefined
    if (!isQueue) return this.callers.notify({ type: 'notice', text })
    // A queue has many jobs, and a log finds the one that has this input.
    const payload = Buffer.from(`burla-node: ${text}\n`)
    const log = { type: 'log', index: straggler.start, stream: 'stderr', payload } as const
    this.callers.onLog({ type: 'log', nodeName: straggler.nodeName, log })
  }

  #readRecord(node: string): void {
    void this.peer.mesh.dht.readLease(this.#state.plan.jobId, node, record => this.apply({ type: 'record', record }))
  }

  #wakeIn(ms: number): void {
    clearTimeout(this.#wake)
    this.#wake = setTimeout(() => this.apply({ type: 'wake' }), Math.min(ms, TICK_MS))
  }

  #noteEffort({ slot, elapsedMs }: ShardState): void {
    this.#effort = { inputs: this.#state.done, busyMs: (this.#effort?.busyMs ?? 0) + elapsedMs, node: slot.lease.node }
  }

  #ending(): Ending {
    const { pool, done, failed, total } = this.#state
    if (this.#error) return this.#error instanceof JobCancelledError ? 'cancelled' : 'failed'
    if (pool || done === total) return 'done'
    return failed > 0 ? 'failed' : 'cancelled'
  }

  #advertise(advert: Advert): void {
    const sending = this.#advertiser.send(advert)
    if (advert.grow) this.roster.wakeMachines()
    if (advert.state !== 'ended') return
    clearInterval(this.#ticker)
    const ending = this.#ending()
    this.#tracer.end(ending, this.#error?.message)
    this.#log.onEnded(ending, this.#error)
    this.#farewells.push(sending)
    this.#ended.resolve()
  }
}
