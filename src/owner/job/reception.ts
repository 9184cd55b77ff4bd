import type { Channel } from '../../mesh/channel.js'
import { TIMING } from '../../protocol/limits.js'
import type { NodeMessage, OwnerMessage } from '../../protocol/messages/lease.js'

export type LeaseChannel = Channel<NodeMessage, OwnerMessage>
export type Attach = Extract<NodeMessage, { type: 'attach' }>

/** Holds the lease streams that belong to no job, until each has named one: new ones, and those kept from a finished job. */
export class Reception {
  readonly #waiting = new Set<LeaseChannel>()

  constructor(private readonly onAttach: (channel: LeaseChannel, attach: Attach) => void) {}

  hold(channel: LeaseChannel): void {
    const leave = (): void => {
      clearTimeout(patience)
      this.#waiting.delete(channel)
    }
    const giveUp = (): void => {
      leave()
      channel.abort()
    }
    const patience = setTimeout(giveUp, TIMING.leaseMs).unref()
    this.#waiting.add(channel)
    channel.listen({
      onMessage: message => {
        // Anything else is left over from the last job.
        if (message.type !== 'attach') return
        leave()
        this.onAttach(channel, message)
      },
      onClose: leave
    })
  }

  /** Resolves when the nodes have read all that was sent on them. */
  async close(): Promise<void> {
    await Promise.all([...this.#waiting].map(channel => channel.close()))
  }
}
