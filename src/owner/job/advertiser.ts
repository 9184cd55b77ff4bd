import type { Mesh } from '../../mesh/mesh.js'
import type { Advert } from '../../protocol/messages/membership.js'

/** Less than the time after which nodes write records, which only gossip of the job's end removes everywhere. */
const GOSSIP_AFTER_MS = 800
/** How long a job that is expected to be brief is offered to one node alone. */
const HEAD_START_MS = 25

/**
 * Takes one job's adverts to the nodes. A young job's go over the links, since a signature for each node to check would be
 * most of what a short job costs. Later ones, and all of a queue's, are gossiped.
 */
export class Advertiser {
  readonly #startedAtMs = performance.now()
  /** The nodes that believe the job to be under way. */
  readonly #told = new Set<string>()
  #latest: Advert | undefined
  #headStart: NodeJS.Timeout | undefined

  constructor(
    private readonly mesh: Mesh,
    private readonly firstNode: string | undefined
  ) {
    if (firstNode) this.#headStart = setTimeout(() => this.#widen(), HEAD_START_MS)
  }

  async send(advert: Advert): Promise<void> {
    const { mesh } = this
    this.#latest = advert
    if (advert.state === 'ended') clearTimeout(this.#headStart)
    if (advert.term !== undefined || performance.now() - this.#startedAtMs >= GOSSIP_AFTER_MS)
      return mesh.advertise(advert)
    const audience = this.#headStart ? [this.firstNode!] : mesh.everyNode().map(node => node.peerId)
    for (const peerId of advert.state === 'ended' ? [...this.#told] : audience) this.repeatTo(peerId)
  }

  repeatTo(peerId: string): void {
    if (!this.#latest) return
    this.#told.add(peerId)
    this.mesh.advertiseTo(peerId, this.#latest)
  }

  /** Its stream has told it that the job is over. */
  dismiss(peerId: string): void {
    this.#told.delete(peerId)
  }

  #widen(): void {
    this.#headStart = undefined
    for (const { peerId } of this.mesh.everyNode()) if (!this.#told.has(peerId)) this.repeatTo(peerId)
  }
}
