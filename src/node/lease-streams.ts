import type { Channel } from '../mesh/channel.js'
import type { Mesh } from '../mesh/mesh.js'
import { isUrgent, LEASE_AT_NODE } from '../mesh/protocols.js'
import { TIMING } from '../protocol/limits.js'
import type { NodeMessage, OwnerMessage } from '../protocol/messages/lease.js'
import type { NodeEffect, NodeEvent } from '../scheduler/node/state.js'

type OwnerChannel = Channel<OwnerMessage, NodeMessage>
type StreamEffect = Extract<NodeEffect, { type: 'attach' | 'send' | 'close' }>

/** Carries out the scheduler's effects on its streams to owners. */
export class LeaseStreams {
  readonly #byJob = new Map<string, OwnerChannel>()
  /** The streams of finished jobs, with their expiry. Opening and closing one costs more than all else in a small map. */
  readonly #kept = new Map<OwnerChannel, NodeJS.Timeout>()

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
    const channel = this.#takeKept(owner) ?? this.mesh.open<OwnerMessage, NodeMessage>(owner, LEASE_AT_NODE)
    this.#byJob.set(jobId, channel)
    channel.send(message)
    channel.listen({
      onMessage: received => {
        if (received.type === 'revoke' && received.keep) this.#keep(jobId, channel)
        this.dispatch({ type: 'message', jobId, message: received })
      },
      onBytes: () => this.dispatch({ type: 'heard', jobId }),
      onClose: () => {
        this.#byJob.delete(jobId)
        this.dispatch({ type: 'stream-closed', jobId })
      }
    })
  }

  #keep(jobId: string, channel: OwnerChannel): void {
    const letGo = (): void => {
      this.#unkeep(channel)
      void channel.close()
    }
    this.#byJob.delete(jobId)
    this.#kept.set(channel, setTimeout(letGo, TIMING.keptStreamMs).unref())
    channel.listen({ onMessage: letGo, onClose: letGo })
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
