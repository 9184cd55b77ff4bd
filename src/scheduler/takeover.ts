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
  const isSameOwner = a.term === b.term && a.owner === b.owner
  return isSameOwner ? a.serial > b.serial : ownsOver(a, b)
}

/** What a node has seen of the owner of a queue that it does not own itself. */
export class OwnerWatch {
  #heardAtMs: number
  /** When it was first found to be gone; Infinity if it has been heard from since. */
  #goneAtMs = Infinity
  /** When its record in the DHT was last seen to have been renewed. */
  #vouchedAtMs = -Infinity
  /** The highest `renewal` read since it was last heard from. The first record alone may be old, and shows nothing. */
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
    const hasMetOthers = nowMs >= this.sinceMs + MEETING_MS
    // This node owned the queue before it restarted. With no backup, nobody can have taken over since.
    if (owner === self) return hasMetOthers || !backup ? 'take-over' : 'wait'
    const silentAtMs = Math.max(this.#heardAtMs, this.#vouchedAtMs) + TIMING.ownerSilenceMs
    const lostAtMs = Math.max(
      Math.min(silentAtMs, this.#goneAtMs + TIMING.reconnectMs),
      this.#vouchedAtMs + TIMING.vouchMs
    )
    const ownTurnAtMs = lostAtMs + (backup === self ? 0 : OTHERS_WAIT_MS)
    if (hasMetOthers && nowMs >= ownTurnAtMs) return 'take-over'
    return nowMs - this.#heardAtMs >= TIMING.doubtMs ? 'read-lease' : 'wait'
  }
}
