import { setTimeout as sleep } from 'node:timers/promises'
import { getOrAdd } from '../../base/collections.js'

/** A node that has taken nothing for this long is not waited for. */
const STALL_MS = 10_000
const LOOK_EVERY_MS = 500
const MAX_HOLDERS = 3

/** One node's fetching of content that no node has. */
interface Turn {
  node: string
  hashes: string[]
  activeAtMs: number
  ended: PromiseWithResolvers<void>
}

/** Has each content leave the script's machine once: one node fetches it from there, and the others from that node. */
export class Turns {
  /** By hash: the nodes that have said that they have it. */
  readonly #holders = new Map<string, Set<string>>()
  /** By number: those that have not ended. */
  readonly #turns = new Map<number, Turn>()
  /** By hash. Invariant: each is in `#turns`. */
  readonly #fetching = new Map<string, Turn>()
  #lastNumber = 0

  constructor(private readonly isPresent: (node: string) => boolean) {}

  get hasHolders(): boolean {
    return this.#holders.size > 0
  }

  holdersOf(hash: string): Iterable<string> {
    return this.#holders.get(hash) ?? []
  }

  noteHeld(node: string, hashes: string[]): void {
    for (const hash of hashes) getOrAdd(this.#holders, hash, () => new Set()).add(node)
  }

  noteSent(hash: string): void {
    const turn = this.#fetching.get(hash)
    if (turn) turn.activeAtMs = performance.now()
  }

  /** Waits for other nodes that are fetching any of them. It holds nothing meanwhile, so no two wait for each other. */
  async begin(node: string, hashes: string[], signal: AbortSignal): Promise<number> {
    for (let other = this.#inTheWay(node, hashes); other; other = this.#inTheWay(node, hashes))
      await Promise.race([other.ended.promise, sleep(LOOK_EVERY_MS, undefined, { signal })])
    const unheld = hashes.filter(hash => this.sourcesFor(node, hash).length === 0)
    const turn = { node, hashes: unheld, activeAtMs: performance.now(), ended: Promise.withResolvers<void>() }
    this.#lastNumber++
    this.#turns.set(this.#lastNumber, turn)
    for (const hash of unheld) this.#fetching.set(hash, turn)
    return this.#lastNumber
  }

  /** `held` are those that the node now has. */
  end(number: number, held: string[]): void {
    const turn = this.#turns.get(number)
    if (!turn) return
    this.#turns.delete(number)
    this.noteHeld(turn.node, held)
    for (const hash of turn.hashes) if (this.#fetching.get(hash) === turn) this.#fetching.delete(hash)
    turn.ended.resolve()
  }

  /** Those that have got it last come first, so that the work spreads. */
  sourcesFor(node: string, hash: string): string[] {
    const others = [...this.holdersOf(hash)].filter(holder => holder !== node && this.isPresent(holder))
    return others.reverse().slice(0, MAX_HOLDERS)
  }

  #inTheWay(node: string, hashes: string[]): Turn | undefined {
    const nowMs = performance.now()
    const turns = hashes.flatMap(hash => this.#fetching.get(hash) ?? [])
    return turns.find(turn => turn.node !== node && nowMs - turn.activeAtMs < STALL_MS)
  }
}
