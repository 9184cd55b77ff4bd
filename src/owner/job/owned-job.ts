import { awakeMs } from '../../base/clock.js'
import type { Mesh } from '../../mesh/mesh.js'
import { isUrgent } from '../../mesh/protocols.js'
import { errorToPlain, JobCancelledError } from '../../protocol/errors.js'
import { MIB } from '../../protocol/limits.js'
import type { NodeMessage, OwnerMessage } from '../../protocol/messages/lease.js'
import type { Advert } from '../../protocol/messages/membership.js'
import type { JobEvent } from '../../protocol/messages/orders.js'
import type { Progress } from '../../protocol/messages/progress.js'
import type { Changes } from '../../protocol/messages/volume.js'
import { holdsCells } from '../../protocol/values/cells.js'
import { drive } from '../../scheduler/driver.js'
import { inputsWanted, poolSize } from '../../scheduler/owner/demand.js'
import { runningShards, stepOwner } from '../../scheduler/owner/owner.js'
import {
  type InputSource,
  type JobPlan,
  type LeaseState,
  type OwnerEffect,
  type OwnerEvent,
  OwnerState,
  type ShardState
} from '../../scheduler/owner/state.js'
import { Publisher, readChanges } from '../../volumes/transfer/publisher.js'
import type { VolumeMesh } from '../../volumes/transfer/volume-mesh.js'
import type { TraceSender } from '../trace/sender.js'
import { type Located, Tracer } from '../trace/tracer.js'
import { Advertiser } from './advertiser.js'
import type { Effort } from './brief-jobs.js'
import { Pulls } from './image.js'
import type { LeaseChannel, Reception } from './reception.js'
import type { Roster } from './roster.js'

const TICK_MS = 100
const MAX_UNREAD_LOG_BYTES = MIB

type Effect<Type> = Extract<OwnerEffect, { type: Type }>

/** Where a job's inputs come from and its outcomes go: the callers in a script, or the ledger of a queue. */
export interface Callers {
  readonly inputs: InputSource
  readonly unreadLogBytes: number
  /** What concerns the job as a whole. */
  notify(event: JobEvent): void
  locate(start: number, count: number): Located[]
  pull?(wanted: () => number): void
  onShardSent?(nodeName: string, start: number): void
  onResults(effect: Effect<'results'>): void
  onFailed(effect: Effect<'failed'>): void
  onDropped?(effect: Effect<'dropped'>): void
  onLog(effect: Effect<'log'>): void
  reportProgress(running: ShardState[], ofJob: Pick<Progress, 'waiting' | 'pulls'>): void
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
  readonly #publisher: Publisher
  readonly #dispatch = drive<OwnerEvent, OwnerEffect>(
    event => stepOwner(this.#state, event, awakeMs()),
    effect => this.#perform(effect)
  )
  readonly #channels = new Map<string, LeaseChannel>()
  /** By the payload of the results that they came with. */
  readonly #changes = new WeakMap<Uint8Array, Changes>()
  readonly #farewells: Promise<void>[] = []
  readonly #pulls = new Pulls(text => this.callers.notify({ type: 'notice', text, isProgress: true }))
  readonly #ticker = setInterval(() => this.#tick(), TICK_MS)
  readonly #ended = Promise.withResolvers<void>()
  readonly #advertiser: Advertiser
  #effort: Effort | undefined
  #wake: NodeJS.Timeout | undefined
  #activeAtMs = awakeMs()
  #scalings = 0
  #isAbandoned = false
  #error: Error | undefined

  constructor(
    private readonly peer: OwningPeer,
    plan: JobPlan,
    private readonly roster: Roster,
    private readonly callers: Callers
  ) {
    const { mesh, traceSender, volumes } = peer
    this.#publisher = new Publisher(volumes)
    this.#state = new OwnerState(plan, this.callers.inputs)
    this.#advertiser = new Advertiser(mesh, plan.briefOn)
    this.#tracer = new Tracer(this.#state, (start, count) => callers.locate(start, count), traceSender)
    const onLinked = (peerId: string): void => this.#advertiser.repeatTo(peerId)
    const onGone = (node: string): void => this.apply({ type: 'node-gone', node })
    mesh.on('linked', onLinked).on('gone', onGone)
    this.finished = this.#ended.promise.then(async () => {
      mesh.off('linked', onLinked).off('gone', onGone)
      await Promise.all([...this.#farewells, this.#publisher.settled])
    })
    this.apply(undefined)
  }

  /** Takes over a stream whose first message, `attach`, named this job. */
  accept(channel: LeaseChannel, attach: NodeMessage): void {
    const node = channel.peerId
    if (this.#state.ended || this.roster.isLeftOut(node))
      return void channel.closeWith({ type: 'revoke', reason: 'ended' })
    this.#channels.get(node)?.abort()
    this.#channels.set(node, channel)
    channel.listen({
      onMessage: message =>
        this.apply({ type: 'message', node, message: message.type === 'results' ? this.#unpack(message) : message }),
      onBytes: () => this.apply({ type: 'heard', node }),
      onClose: () => {
        this.#channels.delete(node)
        this.apply({ type: 'stream-closed', node })
      }
    })
    this.apply({ type: 'message', node, message: attach })
  }

  /** For a queue. The returned function tells the nodes that what they had sent by now is safe. */
  markReceived(): () => void {
    // Results that wait for their files are in no journal yet.
    if (this.#publisher.isBusy) return () => {}
    const marks = [...this.#state.leases.values()].map((lease): [LeaseState, number] => [
      lease,
      lease.sequence.received
    ])
    return () => this.apply({ type: 'committed', marks })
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
    if (this.#state.ended || this.#state.leases.get(node)?.epoch !== epoch)
      throw new JobCancelledError('the call has been stopped, or given to another node, so it cannot commit.')
    return this.#publisher.publish(changes)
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
    this.#state.ended = this.#isAbandoned = true
    this.#tracer.end('lost')
    this.#publisher.stop()
    for (const channel of this.#channels.values()) channel.abort()
    clearInterval(this.#ticker)
    this.#ended.resolve()
  }

  apply(event: OwnerEvent | undefined): void {
    if (event?.type === 'scale') this.#scalings++
    if (event) this.#dispatch(event)
    const { congested } = this.#state
    if (congested !== this.callers.unreadLogBytes > MAX_UNREAD_LOG_BYTES / (congested ? 2 : 1))
      this.#dispatch({ type: 'congested', on: !congested })
    this.callers.pull?.(() => inputsWanted(this.#state))
  }

  /** The scheduler sees the results alone. */
  #unpack(results: Extract<NodeMessage, { type: 'results' }>): NodeMessage {
    const payload = results.payload.subarray(0, Math.max(0, results.payload.length - (results.changesBytes ?? 0)))
    try {
      if (results.changesBytes) this.#changes.set(payload, readChanges(results.payload.subarray(payload.length)))
      if (holdsCells(payload, results.count)) return { ...results, payload }
    } catch {
      // As for results that are garbled.
    }
    return { type: 'decline', reason: 'it sent results that cannot be read' }
  }

  #deliver(results: Effect<'results'>): void {
    const changes = this.#changes.get(results.payload)
    if (!changes) return this.callers.onResults(results)
    this.#publisher
      .publish(changes, () => {
        if (this.#isAbandoned) return
        this.callers.onResults(results)
        this.apply(undefined)
      })
      .catch((error: Error) => this.#isAbandoned || this.fail(error))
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
    this.apply({ type: 'tick' })
    if (pool && !hasWork && job.slotCount + poolSize(job) === 0 && !this.#publisher.isBusy)
      this.callers.notify({ type: 'idle', scalings: this.#scalings })
    this.#reportProgress()
  }

  #reportProgress(): void {
    const job = this.#state
    const running = runningShards(job)
    const pulls = this.#pulls.current(node => job.leases.has(node))
    if (running.length > 0 || job.open.count === 0 || pulls.length > 0) this.#activeAtMs = awakeMs()
    const statuses = new Set([...job.slots()].map(slot => (slot.lease.connected ? slot.status : undefined)))
    const own =
      statuses.has('warm') && job.plan.batch
        ? 'for a batch to fill'
        : statuses.has('cold')
          ? 'for a worker to load'
          : undefined
    const waiting = this.roster.whyWaiting(awakeMs() - this.#activeAtMs, own)
    if (!job.ended) this.#tracer.update(running, waiting ?? (pulls.length > 0 ? 'for the image' : undefined))
    this.callers.reportProgress(running, { ...(waiting && { waiting }), ...(pulls.length > 0 && { pulls }) })
  }

  #send(node: string, message: OwnerMessage): void {
    const channel = this.#channels.get(node)
    if (message.type === 'shard') this.callers.onShardSent?.(this.#state.leases.get(node)!.nodeName, message.start)
    if (message.type !== 'revoke') return channel?.send(message, isUrgent(message))
    this.#channels.delete(node)
    if (!channel) return
    const { ended, done, failed, total } = this.#state
    if (!ended) return void channel.closeWith(message)
    this.#advertiser.dismiss(node)
    if (done + failed !== total) return void this.#farewells.push(channel.closeWith(message))
    // A script that has finished one map often starts another.
    channel.send({ ...message, keep: true })
    this.peer.reception.hold(channel)
  }

  #perform(effect: OwnerEffect): void {
    this.#tracer.note(effect)
    switch (effect.type) {
      case 'send':
        return this.#send(effect.node, effect.message)
      case 'advertise':
        return this.#advertise(effect.advert)
      case 'read-record':
        return void this.peer.mesh.dht.readLease(this.#state.plan.jobId, effect.node, record =>
          this.apply({ type: 'record', record })
        )
      case 'results':
        return this.#deliver(effect)
      case 'failed':
        return this.callers.onFailed(effect)
      case 'dropped':
        return this.callers.onDropped?.(effect)
      case 'log':
        return this.callers.onLog(effect)
      case 'fetching':
        return this.#pulls.update(effect.node, effect.nodeName, effect.fetching)
      case 'declined':
        return this.roster.onDeclined(effect)
      case 'wake':
        clearTimeout(this.#wake)
        return void (this.#wake = setTimeout(() => this.apply({ type: 'wake' }), Math.min(effect.inMs, TICK_MS)))
      case 'shard-ended':
        return this.#noteEffort(effect.shard)
      case 'complete':
      // The script has been told through its caller.
    }
  }

  #noteEffort({ slot, elapsedMs }: ShardState): void {
    this.#effort = { inputs: this.#state.done, busyMs: (this.#effort?.busyMs ?? 0) + elapsedMs, node: slot.lease.node }
  }

  #endState(): 'done' | 'failed' | 'cancelled' {
    const { pool, done, failed, total } = this.#state
    if (this.#error) return this.#error instanceof JobCancelledError ? 'cancelled' : 'failed'
    return pool || done === total ? 'done' : failed > 0 ? 'failed' : 'cancelled'
  }

  #advertise(advert: Advert): void {
    const sending = this.#advertiser.send(advert)
    if (advert.grow) this.roster.wakeMachines()
    if (advert.state !== 'ended') return
    clearInterval(this.#ticker)
    this.#tracer.end(this.#endState(), this.#error?.message)
    this.#farewells.push(sending)
    this.#ended.resolve()
  }
}
