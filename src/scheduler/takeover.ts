// When a node that keeps a copy of a queue makes itself the owner.
import { TIMING } from '../protocol/limits.js'
import type { Ownership } from '../protocol/messages/queue.js'

/** After the backup, other holders of a copy wait this much longer, so that one of them seldom takes over beside it. */
const OTHERS_WAIT_MS = 4000
/** For a node that has just started, to meet the others and hear who owns what by now. */
const MEETING_MS = 2500

export function ownsOver(a: Pick<Ownership, 'term' | 'owner'>, b: Pick<Ownership, 'term' | 'owner'>): boolean {
  return a.term === b.term ? a.owner > b.owner : a.term > b.term
}

export function outranks(a: Ownership, b: Ownership): boolean {
  return ownsOver(a, b) || (!ownsOver(b, a) && a.serial > b.serial)
}

/** What a node has seen of the owner of a queue that it does not own itself. */
export class OwnerWatch {
  #heardAtMs: number
  #goneAtMs = Infinity
  #vouchedAtMs = -Infinity
  #renewal: number | undefined

  constructor(private readonly sinceMs: number) {
    this.#heardAtMs = sinceMs
  }

  heard(nowMs: number): void {
    this.#heardAtMs = nowMs
    this.#goneAtMs = Infinity
    this.#renewal = undefined
  }

  /** Its port refuses connections, or it says that it has no such queue. */
  gone(nowMs: number): void {
    this.#goneAtMs = Math.min(this.#goneAtMs, nowMs)
  }

  /** A lease in the DHT that is still being renewed shows that the owner is only cut off from this node. */
  onRecord(renewal: number, nowMs: number): void {
    if (renewal > (this.#renewal ?? Infinity)) this.#vouchedAtMs = nowMs
    this.#renewal = Math.max(renewal, this.#renewal ?? 0)
  }

  verdict(self: string, { owner, backup }: Ownership, nowMs: number): 'wait' | 'read-lease' | 'take-over' {
    if (owner === self) return nowMs - this.sinceMs >= (backup ? MEETING_MS : 0) ? 'take-over' : 'wait'
    const silentAtMs = Math.max(this.#heardAtMs, this.#vouchedAtMs) + TIMING.ownerSilenceMs
    const lostAtMs = Math.max(
      Math.min(silentAtMs, this.#goneAtMs + TIMING.reconnectMs),
      this.#vouchedAtMs + TIMING.vouchMs
    )
    if (nowMs >= Math.max(lostAtMs + (backup === self ? 0 : OTHERS_WAIT_MS), this.sinceMs + MEETING_MS))
      return 'take-over'
    return nowMs - this.#heardAtMs >= TIMING.doubtMs ? 'read-lease' : 'wait'
  }
}
