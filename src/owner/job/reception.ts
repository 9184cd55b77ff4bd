import type { Channel } from '../../mesh/channel.js'
import { TIMING } from '../../protocol/limits.js'
import type { NodeMessage, OwnerMessage } from '../../protocol/messages/lease.js'
import type { Advert } from '../../protocol/messages/membership.js'

export type LeaseChannel = Channel<NodeMessage, OwnerMessage>
export type Attach = Extract<NodeMessage, { type: 'attach' }>

/** An offer must not cross the node's closing of the stream. */
const OFFER_WITHIN_MS = TIMING.keptStreamMs / 2

export interface ReceptionHooks {
  /** With `isPresumed`, the node has yet to send that `attach`. */
  onAttach(channel: LeaseChannel, attach: Attach, isPresumed: boolean): void
  /** The node's name, unless it is away from work or may be about to use a stream for another job. */
  nameIfFree(peerId: string): string | undefined
}

/** Holds the lease streams that belong to no job, until each has named one: new ones, and those kept from a finished job. */
export class Reception {
  readonly #waiting = new Map<LeaseChannel, { keptAtMs: number; leave: () => void }>()

  constructor(private readonly hooks: ReceptionHooks) {}

  /** The node keeps its end too. */
  keep(channel: LeaseChannel): void {
    this.hold(channel, performance.now())
  }

  /** Starts a job on a stream that the node has kept, which saves two round trips. Returns whether there was one. */
  offer(peerId: string, advert: Advert): boolean {
    const name = this.hooks.nameIfFree(peerId)
    const isFresh = (keptAtMs: number): boolean => performance.now() - keptAtMs < OFFER_WITHIN_MS
    const [channel, held] =
      [...this.#waiting].findLast(([one, { keptAtMs }]) => one.peerId === peerId && isFresh(keptAtMs)) ?? []
    if (name === undefined || !channel || !held) return false
    held.leave()
    channel.send({ type: 'offer', advert: { ...advert, open: 1, shards: undefined } })
    const attach = { type: 'attach', jobId: advert.jobId, name, epoch: 0, received: 0, sentAtMs: 0 } as const
    this.hooks.onAttach(channel, attach, true)
    return true
  }

  hold(channel: LeaseChannel, keptAtMs = -Infinity): void {
    const leave = (): void => {
      clearTimeout(patience)
      this.#waiting.delete(channel)
    }
    const giveUp = (): void => {
      leave()
      channel.abort()
    }
    const patience = setTimeout(giveUp, TIMING.leaseMs).unref()
    this.#waiting.set(channel, { keptAtMs, leave })
    channel.listen({
      onMessage: message => {
        // Anything else is left over from the last job.
        if (message.type !== 'attach') return
        leave()
        this.hooks.onAttach(channel, message, false)
      },
      onClose: leave
    })
  }

  /** Resolves when the nodes have read all that was sent on them. */
  async close(): Promise<void> {
    await Promise.all([...this.#waiting.keys()].map(channel => channel.close()))
  }
}
