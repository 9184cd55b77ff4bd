import type { Message } from '../protocol/frames.js'

/** Roughly what a message costs in memory beyond its payload. */
const OVERHEAD_BYTES = 512
const ACK_AFTER_BYTES = 128 * 1024

function weight(message: Message): number {
  return OVERHEAD_BYTES + (message.payload?.length ?? 0)
}

/**
 * One end of a lease's message history. Each end counts what it receives and keeps what it sent until that is
 * acknowledged, so a new stream carries on exactly where a broken one stopped.
 */
export class Sequence<Sent extends Message> {
  /** How many of the other end's messages have arrived. */
  received = 0
  /** Invariant: the summed weight of `#unacked`. */
  unackedBytes = 0
  /** What this end has sent after its first `#acked` messages, in order. */
  #unacked: Sent[] = []
  /** How many the other end has acknowledged. It never falls, and never passes the number sent. */
  #acked = 0
  /** The weight that has arrived since `receive` last asked for an acknowledgement. */
  #owedBytes = 0

  remember(message: Sent): void {
    this.#unacked.push(message)
    this.unackedBytes += weight(message)
  }

  /** `received` is the other end's count. */
  acknowledge(received: number): void {
    for (const message of this.#unacked.splice(0, Math.max(0, received - this.#acked))) {
      this.unackedBytes -= weight(message)
      this.#acked++
    }
  }

  unacked(): readonly Sent[] {
    return this.#unacked
  }

  /** Returns whether enough has arrived to be worth an acknowledgement of its own. */
  receive(message: Message): boolean {
    this.received++
    this.#owedBytes += weight(message)
    if (this.#owedBytes < ACK_AFTER_BYTES) return false
    this.#owedBytes = 0
    return true
  }
}
