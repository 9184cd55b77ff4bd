import { debugFor } from '../base/debug.js'
import { MAX_MEMBERS } from '../protocol/limits.js'

const debug = debugFor('mesh')

/** A new link anywhere brings new word of the node, so later rounds are only for a relay that had a bad moment. */
const MAX_ROUNDS = 6
/** After the first round, for each relay that it asked. It doubles with each round. */
const PAUSE_MS = 500

/** A node that this peer knows of, and has no link with. */
interface Wanted {
  /** The last to say that it is linked to the node. It is asked first. */
  witness?: string
  /** The relay that has just been lost with it. It is asked last. */
  lostRelay?: string
  /** The relays that were asked in this round. */
  asked: Set<string>
  rounds: number
  isDialing: boolean
  /** Set between rounds. */
  timer?: NodeJS.Timeout
}

export interface DetourHooks {
  /** The nodes that could carry a new connection. */
  relays(): string[]
  /** The node has no link yet, and no direct dial of it is getting through. */
  isBlocked(peerId: string): boolean
  dial(relayId: string, peerId: string): Promise<unknown>
  /** Every relay has been asked in vain. */
  onFailure(): void
}

/** Reaches the nodes that the dialer cannot, by asking one linked node after another to relay. */
export class Detours {
  /** By peer id, oldest first. */
  readonly #wanted = new Map<string, Wanted>()
  #isReviewDue = false
  #isStopped = false

  constructor(private readonly hooks: DetourHooks) {}

  /** Fresh word of a node that is not linked. */
  want(peerId: string, { witness, lostRelay }: Pick<Wanted, 'witness' | 'lostRelay'>): void {
    const wanted = this.#wanted.get(peerId) ?? { asked: new Set<string>(), rounds: 0, isDialing: false, lostRelay }
    if (witness) {
      wanted.witness = witness
      wanted.asked.delete(witness)
      wanted.rounds = 0
    }
    this.#wanted.set(peerId, wanted)
    const [oldest] = this.#wanted.keys()
    if (oldest && this.#wanted.size > MAX_MEMBERS) this.forget(oldest)
    this.review()
  }

  forget(peerId: string): void {
    clearTimeout(this.#wanted.get(peerId)?.timer)
    this.#wanted.delete(peerId)
  }

  /** Whether the first round since the last word of the node is yet to end. */
  isTrying(peerId: string): boolean {
    const wanted = this.#wanted.get(peerId)
    return wanted?.rounds === 0 && (wanted.isDialing || this.#nextRelay(wanted) !== undefined)
  }

  /** Whether the node's last link went through a relay. */
  wasRelayed(peerId: string): boolean {
    return this.#wanted.get(peerId)?.lostRelay !== undefined
  }

  /** Call when a direct dial has got stuck or ended, and when there is a new relay. */
  review(): void {
    if (this.#isStopped || this.#isReviewDue || this.#wanted.size === 0) return
    this.#isReviewDue = true
    setImmediate(() => {
      this.#isReviewDue = false
      for (const [peerId, wanted] of this.#wanted) void this.#askNext(peerId, wanted)
    })
  }

  stop(): void {
    this.#isStopped = true
    for (const peerId of this.#wanted.keys()) this.forget(peerId)
  }

  #nextRelay({ asked, witness, lostRelay }: Wanted): string | undefined {
    const left = this.hooks.relays().filter(relayId => !asked.has(relayId))
    return left.find(relayId => relayId === witness) ?? left.find(relayId => relayId !== lostRelay) ?? left[0]
  }

  async #askNext(peerId: string, wanted: Wanted): Promise<void> {
    const relayId = wanted.isDialing || !this.hooks.isBlocked(peerId) ? undefined : this.#nextRelay(wanted)
    if (relayId === undefined) return
    wanted.asked.add(relayId)
    wanted.isDialing = true
    await this.hooks.dial(relayId, peerId).catch(debug.swallow('cannot reach %s through %s', peerId, relayId))
    wanted.isDialing = false
    // A link ends the search.
    if (this.#wanted.get(peerId) !== wanted) return
    if (this.#nextRelay(wanted) === undefined) this.#endRound(wanted)
    else this.review()
  }

  #endRound(wanted: Wanted): void {
    const startNext = (): void => {
      wanted.asked.clear()
      this.review()
    }
    const pauseMs = PAUSE_MS * wanted.asked.size * 2 ** wanted.rounds
    wanted.rounds++
    clearTimeout(wanted.timer)
    if (wanted.rounds < MAX_ROUNDS) wanted.timer = setTimeout(startNext, pauseMs).unref()
    this.hooks.onFailure()
  }
}
