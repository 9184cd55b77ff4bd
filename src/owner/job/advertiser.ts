import type { Mesh } from '../../mesh/mesh.js'
import type { Advert } from '../../protocol/messages/membership.js'
import type { JobPlan } from '../../scheduler/owner/state.js'
import type { Reception } from './reception.js'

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
  readonly #mayOffer: boolean
  /** While the job is offered to one node alone. A job that ends meanwhile is never offered to the others. */
  #headStart: { node: string; timer: NodeJS.Timeout } | undefined

  constructor(
    private readonly mesh: Mesh,
    private readonly reception: Reception,
    { briefOn: firstNode, spec }: JobPlan
  ) {
    // A capped job's lease counts from a time that only the node's own `attach` can give.
    this.#mayOffer = !spec.capped
    if (firstNode) this.#headStart = { node: firstNode, timer: setTimeout(() => this.#widen(), HEAD_START_MS) }
  }

  async send(advert: Advert): Promise<void> {
    const isFirst = this.#latest === undefined
    this.#latest = advert
    // The node does not count as told, so it gets the advert with all others if the offer comes to nothing.
    const takesOffer = isFirst && this.#mayOffer && advert.open > 0 ? this.#headStart?.node : undefined
    if (takesOffer && this.reception.offer(takesOffer, advert)) return
    if (advert.state === 'ended') clearTimeout(this.#headStart?.timer)
    const isQueue = advert.term !== undefined
    const isYoung = performance.now() - this.#startedAtMs < GOSSIP_AFTER_MS
    if (isQueue || !isYoung) return this.mesh.advertise(advert)
    for (const peerId of this.#audienceOf(advert)) this.repeatTo(peerId)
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

  #audienceOf(advert: Advert): string[] {
    if (advert.state === 'ended') return [...this.#told]
    if (this.#headStart) return [this.#headStart.node]
    return this.mesh.everyNode().map(node => node.peerId)
  }

  #widen(): void {
    this.#headStart = undefined
    for (const { peerId } of this.mesh.everyNode()) if (!this.#told.has(peerId)) this.repeatTo(peerId)
  }
}
