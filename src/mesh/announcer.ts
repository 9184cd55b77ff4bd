import type { Presence } from '../protocol/messages/membership.js'

const LOOK_EVERY_MS = 5000
/** After a change, a presence is sent this many times in a row, since a new subscriber may miss the first. */
const REPEATS = 3
const QUIET_EVERY_MS = 60_000

export interface AnnouncerHooks {
  self(): Presence
  linkedNodes(): number
  publish(presence: Presence): unknown
}

/** Gossips what is new about a node, at a rate that keeps each node's share of that flat as the mesh grows. */
export class Announcer {
  #timer: NodeJS.Timeout | undefined
  /** What was last said, less the figures that always change; how often it has been looked at; and when it was sent. */
  #last = { gist: '', times: 0, atMs: 0 }

  constructor(private readonly hooks: AnnouncerHooks) {}

  /** Now, and regularly from now on. */
  announce(): void {
    const self = this.hooks.self()
    const links = this.hooks.linkedNodes()
    const gist = JSON.stringify([{ ...self, counters: 0, freeRamGb: Math.round(self.freeRamGb) }, links])
    if (gist !== this.#last.gist) this.#last = { gist, times: 0, atMs: 0 }
    const isNews = this.#last.times < REPEATS
    this.#last.times++
    if (isNews || performance.now() - this.#last.atMs >= QUIET_EVERY_MS) {
      this.#last.atMs = performance.now()
      this.hooks.publish(self)
    }
    this.stop()
    this.#timer = setTimeout(() => this.announce(), Math.max(LOOK_EVERY_MS, 1000 * links))
  }

  stop(): void {
    clearTimeout(this.#timer)
  }
}
