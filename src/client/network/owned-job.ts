import { awakeMs } from '../../protocol/clock.js'
import { BurlaError, type errorClasses, messageOf } from '../../protocol/errors.js'
import { MIB } from '../../protocol/limits.js'
import type { Channel } from '../../protocol/mesh/channel.js'
import type { Mesh } from '../../protocol/mesh/mesh.js'
import { isUrgent } from '../../protocol/mesh/protocols.js'
import type { NodeMessage, OwnerMessage } from '../../protocol/messages/lease.js'
import type { Advert } from '../../protocol/messages/membership.js'
import { holdsCells, unpackCells } from '../../protocol/values/cells.js'
import { drive } from '../../scheduler/driver.js'
import { inputsWanted } from '../../scheduler/owner/dispatch.js'
import { progressOf, stepOwner } from '../../scheduler/owner/owner.js'
import { type JobPlan, type OwnerEffect, type OwnerEvent, OwnerState } from '../../scheduler/owner/state.js'
import { InputStore } from './input-store.js'
import type { InputChunk, JobEvent } from './messages.js'
import type { Roster } from './roster.js'

export type LeaseChannel = Channel<NodeMessage, OwnerMessage>

const TICK_MS = 100
const READ_AHEAD_BYTES = 8 * MIB
const MAX_UNREAD_LOG_BYTES = MIB
const LOG_OVERHEAD_BYTES = 256

export function errorEvent(error: unknown): JobEvent {
  return {
    type: 'error',
    name: error instanceof BurlaError ? (error.name as keyof typeof errorClasses) : 'BurlaError',
    message: messageOf(error)
  }
}

/** Runs one job's owner against the real mesh. It handles inputs and results as bytes only. */
export class OwnedJob {
  /** Resolves when the job has ended and its nodes have been told. */
  readonly finished: Promise<void>
  readonly #inputs = new InputStore()
  readonly #state: OwnerState
  readonly #raise = drive<OwnerEvent, OwnerEffect>(
    event => stepOwner(this.#state, event, awakeMs()),
    effect => this.#perform(effect)
  )
  readonly #channels = new Map<string, LeaseChannel>()
  readonly #farewells: Promise<void>[] = []
  readonly #byNode = new Map<string, number>()
  readonly #ticker = setInterval(() => this.#tick(), TICK_MS)
  readonly #ended = Promise.withResolvers<void>()
  #advert: Advert | undefined
  #pulling = false
  #unreadLogBytes = 0
  #lastProgress = ''
  #activeAtMs = awakeMs()

  constructor(
    private readonly mesh: Mesh,
    plan: JobPlan,
    private readonly roster: Roster,
    private readonly emit: (event: JobEvent) => void
  ) {
    this.#state = new OwnerState(plan, this.#inputs)
    const onLinked = (peerId: string): void => this.#advert && mesh.advertiseTo(peerId, this.#advert)
    const onGone = (node: string): void => this.#apply({ type: 'node-gone', node })
    mesh.on('linked', onLinked).on('gone', onGone)
    this.finished = this.#ended.promise.then(async () => {
      mesh.off('linked', onLinked).off('gone', onGone)
      await Promise.all(this.#farewells)
    })
    this.#pullIfHungry()
  }

  /** Takes over a stream whose first message, `attach`, named this job. */
  accept(channel: LeaseChannel, attach: NodeMessage): void {
    const node = channel.peerId
    if (this.#state.ended || this.roster.isLeftOut(node))
      return void channel.closeWith({ type: 'revoke', reason: 'ended' })
    this.#channels.get(node)?.abort()
    this.#channels.set(node, channel)
    channel.redirect({
      onMessage: message => {
        const garbled = message.type === 'results' && !holdsCells(message.payload, message.count)
        this.#apply({
          type: 'message',
          node,
          message: garbled ? { type: 'decline', reason: 'it sent results that cannot be read' } : message
        })
      },
      onBytes: () => this.#apply({ type: 'heard', node }),
      onClose: () => {
        this.#channels.delete(node)
        this.#apply({ type: 'stream-closed', node })
      }
    })
    this.#apply({ type: 'message', node, message: attach })
  }

  addInputs({ payload, count, ...chunk }: InputChunk): void {
    this.#inputs.add(this.#state.read, unpackCells(payload, count), chunk.settled.length)
    this.#raise({ type: 'inputs', count, ...chunk })
    this.#pulling = false
    this.#pullIfHungry()
  }

  logsRead(weight: number): void {
    this.#unreadLogBytes -= weight
    if (this.#state.congested && this.#unreadLogBytes < MAX_UNREAD_LOG_BYTES / 2)
      this.#apply({ type: 'congested', on: false })
  }

  cancel(): void {
    this.#apply({ type: 'cancel' })
  }

  #apply(event: OwnerEvent): void {
    this.#raise(event)
    this.#pullIfHungry()
  }

  #pullIfHungry(): void {
    const count = this.#pulling || this.#inputs.unsentBytes > READ_AHEAD_BYTES / 2 ? 0 : inputsWanted(this.#state)
    if (count === 0) return
    this.#pulling = true
    this.emit({ type: 'pull', count, bytes: READ_AHEAD_BYTES - this.#inputs.unsentBytes })
  }

  #tick(): void {
    const error = this.roster.check()
    if (error) this.emit(errorEvent(error))
    this.#apply({ type: error ? 'cancel' : 'tick' })
    this.#reportProgress()
  }

  #reportProgress(): void {
    const counts = progressOf(this.#state)
    if (counts.running > 0 || this.#state.open.count === 0) this.#activeAtMs = awakeMs()
    const waiting = this.roster.whyWaiting(awakeMs() - this.#activeAtMs)
    const progress = {
      ...counts,
      nodes: this.#byNode.size,
      byNode: Object.fromEntries(this.#byNode),
      ...(waiting && { waiting })
    }
    const text = JSON.stringify(progress)
    if (text !== this.#lastProgress) this.emit({ type: 'progress', progress })
    this.#lastProgress = text
  }

  #settle(nodeName: string, start: number, count: number): void {
    this.#inputs.settle(start, count)
    this.#byNode.set(nodeName, (this.#byNode.get(nodeName) ?? 0) + count)
  }

  #send(node: string, message: OwnerMessage): void {
    const channel = this.#channels.get(node)
    if (message.type === 'shard') {
      const { nodeName } = this.#state.leases.get(node)!
      this.#byNode.set(nodeName, this.#byNode.get(nodeName) ?? 0)
    }
    if (message.type !== 'revoke') return channel?.send(message, isUrgent(message))
    this.#channels.delete(node)
    const closing = channel?.closeWith(message)
    if (closing && this.#state.ended) this.#farewells.push(closing)
  }

  #perform(effect: OwnerEffect): void {
    switch (effect.type) {
      case 'send':
        return this.#send(effect.node, effect.message)
      case 'advertise':
        return this.#advertise(effect.advert)
      case 'read-record':
        return void this.mesh.dht.readLease(this.#state.plan.jobId, effect.node, record =>
          this.#apply({ type: 'record', record })
        )
      case 'results':
        this.#settle(effect.nodeName, effect.start, effect.count)
        return this.emit({
          type: 'results',
          node: effect.nodeName,
          start: effect.start,
          count: effect.count,
          payload: effect.payload
        })
      case 'failed':
        this.#settle(effect.nodeName, effect.failure.index, 1)
        return this.emit({ type: 'failed', node: effect.nodeName, failure: effect.failure, attempts: effect.attempts })
      case 'log': {
        const weight = effect.log.payload.length + LOG_OVERHEAD_BYTES
        this.#unreadLogBytes += weight
        if (this.#unreadLogBytes > MAX_UNREAD_LOG_BYTES && !this.#state.congested)
          this.#raise({ type: 'congested', on: true })
        return this.emit({ type: 'log', node: effect.nodeName, log: effect.log, weight })
      }
      case 'declined':
        return this.roster.leaveOut(effect.node, effect.nodeName, effect.reason)
      case 'complete':
        this.#reportProgress()
        return this.emit({ type: 'complete' })
    }
  }

  #advertise(advert: Advert): void {
    this.#advert = advert
    const sending = this.mesh.advertise(advert)
    if (advert.grow) this.roster.wakeMachines()
    if (advert.state !== 'ended') return
    clearInterval(this.#ticker)
    this.#farewells.push(sending)
    this.#ended.resolve()
  }
}
