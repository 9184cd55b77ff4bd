import type { Channel } from '../mesh/channel.js'
import type { Mesh } from '../mesh/mesh.js'
import { isUrgent, LEASE_AT_NODE } from '../mesh/protocols.js'
import { TIMING } from '../protocol/limits.js'
import type { NodeMessage, OwnerMessage } from '../protocol/messages/lease.js'
import type { Advert } from '../protocol/messages/membership.js'
import type { NodeEffect, NodeEvent } from '../scheduler/node/state.js'

type OwnerChannel = Channel<OwnerMessage, NodeMessage>
type StreamEffect = Extract<NodeEffect, { type: 'attach' | 'send' | 'close' }>

/** Carries out the scheduler's effects on its streams to owners. */
export class LeaseStreams {
  readonly #byJob = new Map<string, OwnerChannel>()
  /** The streams of finished jobs, with their expiry. Opening and closing one costs more than all else in a small map. */
  readonly #kept = new Map<OwnerChannel, NodeJS.Timeout>()
  /** While the scheduler hears of an offer: its job, and the stream that it came on. */
  #offer: { jobId: string; channel: OwnerChannel } | undefined

  constructor(
    private readonly mesh: Mesh,
    private readonly dispatch: (event: NodeEvent) => void
  ) {
    mesh.on('linked', owner => {
      // They may be on a connection that is dead.
      for (let kept = this.#takeKept(owner); kept; kept = this.#takeKept(owner)) kept.abort()
      dispatch({ type: 'owner-linked', owner })
    })
  }

  perform(effect: StreamEffect): void {
    const channel = this.#byJob.get(effect.jobId)
    if (effect.type === 'send') {
      if (effect.mayWait) channel?.sendSoon(effect.message)
      else channel?.send(effect.message, isUrgent(effect.message))
      return
    }
    this.#byJob.delete(effect.jobId)
    if (effect.type === 'close') {
      void channel?.close()
      return
    }
    channel?.abort()
    this.#attach(effect)
  }

  #attach({ jobId, owner, message }: Extract<StreamEffect, { type: 'attach' }>): void {
    const offered = this.#offer?.jobId === jobId ? this.#offer.channel : undefined
    const channel = offered ?? this.#takeKept(owner) ?? this.mesh.open<OwnerMessage, NodeMessage>(owner, LEASE_AT_NODE)
    this.#byJob.set(jobId, channel)
    // After an offer it only marks where the last job's messages end, and nobody waits for it.
    if (offered) channel.sendSoon(message)
    else channel.send(message)
    const onClose = (): void => {
      this.#byJob.delete(jobId)
      this.dispatch({ type: 'stream-closed', jobId })
    }
    channel.listen({
      onMessage: received => {
        if (received.type === 'offer') {
          // It has crossed this job's `attach`, and what follows it is not for this job.
          channel.abort()
          onClose()
          return this.dispatch({ type: 'advert', advert: received.advert })
        }
        if (received.type === 'revoke' && received.keep) this.#keep(jobId, channel)
        this.dispatch({ type: 'message', jobId, message: received })
      },
      onBytes: () => this.dispatch({ type: 'heard', jobId }),
      onClose
    })
  }

  #keep(jobId: string, channel: OwnerChannel): void {
    const letGo = (): void => {
      this.#unkeep(channel)
      void channel.close()
    }
    this.#byJob.delete(jobId)
    this.#kept.set(channel, setTimeout(letGo, TIMING.keptStreamMs).unref())
    channel.listen({
      onMessage: message => (message.type === 'offer' ? this.#onOffer(channel, message.advert) : letGo()),
      onClose: letGo
    })
  }

  #onOffer(channel: OwnerChannel, advert: Advert): void {
    this.#unkeep(channel)
    this.#offer = { jobId: advert.jobId, channel }
    if (advert.owner === channel.peerId) this.dispatch({ type: 'offer', advert })
    this.#offer = undefined
    if (this.#byJob.get(advert.jobId) !== channel) channel.abort()
  }

  #takeKept(owner: string): OwnerChannel | undefined {
    const kept = [...this.#kept.keys()].findLast(channel => channel.peerId === owner)
    if (kept) this.#unkeep(kept)
    return kept
  }

  #unkeep(channel: OwnerChannel): void {
    clearTimeout(this.#kept.get(channel))
    this.#kept.delete(channel)
  }
}
