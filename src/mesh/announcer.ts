import type { Presence } from '../protocol/messages/membership.js'

const LOOK_EVERY_MS = 5000
/** A call for dials is gossiped this many times in a row, since a new subscriber may miss the first. */
const REPEATS = 3
const QUIET_EVERY_MS = 60_000

export interface AnnouncerHooks {
  self(): Presence
  linkedNodes(): number
  /** The nodes that others have named, and that this one has failed to dial. */
  unreachedNodes(): string[]
  sendOnLinks(presence: Presence): void
  gossip(presence: Presence): unknown
}

/** Says when something is to be told: some times after each change, and now and then without one. */
class News {
  #gist: string | undefined
  #timesTold = 0
  #toldAtMs = -Infinity

  constructor(private readonly timesPerChange: number) {}

  get quietMs(): number {
    return performance.now() - this.#toldAtMs
  }

  isNew(gist: string): boolean {
    return gist !== this.#gist
  }

  /** If it is, it counts as told. */
  isDue(gist: string): boolean {
    if (this.isNew(gist)) this.#timesTold = 0
    this.#gist = gist
    const isFresh = this.#timesTold < this.timesPerChange
    if (!isFresh && this.quietMs < QUIET_EVERY_MS) return false
    this.#timesTold++
    this.#toldAtMs = performance.now()
    return true
  }
}

/**
 * Tells what is new about a node, at a rate that keeps each node's share of that flat as the mesh grows. Gossip costs
 * every node a signature and several copies, so it is only for nodes that have no link and may be able to dial us.
 */
export class Announcer {
  #timer: NodeJS.Timeout | undefined
  readonly #forLinks = new News(1)
  readonly #forUnreached = new News(REPEATS)

  constructor(private readonly hooks: AnnouncerHooks) {}

  /** Now, and regularly from now on. */
  announce(): void {
    const self = this.hooks.self()
    const steadyPart = { ...self, counters: 0, freeRamGb: Math.round(self.freeRamGb) }
    if (this.#forLinks.isDue(JSON.stringify(steadyPart))) this.hooks.sendOnLinks(self)
    const unreached = String(this.hooks.unreachedNodes())
    if (unreached && this.#forUnreached.isDue(unreached)) this.hooks.gossip(self)
    this.stop()
    this.#timer = setTimeout(() => this.announce(), Math.max(LOOK_EVERY_MS, 1000 * this.hooks.linkedNodes()))
  }

  /** Tells of it before the next look, but not often: dials also fail because the mesh is overloaded. */
  onDialFailed(): void {
    if (this.#forUnreached.quietMs < QUIET_EVERY_MS) return
    const unreached = String(this.hooks.unreachedNodes())
    if (unreached && this.#forUnreached.isNew(unreached)) this.announce()
  }

  stop(): void {
    clearTimeout(this.#timer)
  }
}
