import { is } from 'valibot'
import { isOnLoopback, withoutPeerId } from '../protocol/addresses.js'
import { MAX_MEMBERS } from '../protocol/limits.js'
import { address as Address } from '../protocol/messages/fields.js'
import type { Host } from './host/host.js'
import { Multicast, type MulticastHooks, type Overheard } from './host/multicast.js'

/** How many nodes of a mesh answer each question of mDNS. */
const ANSWERERS = 3

export interface DiscoveryHooks extends Pick<MulticastHooks, 'self' | 'isCrowd'> {
  isLinked(peerId: string): boolean
  /** There is no peer id for a clone of this node. */
  onFound(addresses: string[], peerId?: string): void
}

/** Word of peers that comes from mDNS or the DHT, and not on a link. */
export class Discovery {
  /** The peers that mDNS has named, of any mesh. */
  readonly overheard = new Set<string>()
  readonly multicast: Multicast
  readonly #ownId: string

  constructor(
    host: Host,
    private readonly hooks: DiscoveryHooks
  ) {
    this.#ownId = host.peerId.toString()
    this.multicast = new Multicast({
      ...hooks,
      onOverheard: peer => this.#onOverheard(peer),
      othersAnswer: () => this.#othersAnswer()
    })
    host.addEventListener('peer:discovery', ({ detail }) => {
      const addresses = detail.multiaddrs.map(one => withoutPeerId(one.toString()))
      const usable = addresses.filter(one => is(Address, one) && !isOnLoopback(one))
      hooks.onFound(usable, detail.id.toString())
    })
  }

  #onOverheard({ peerId, addresses }: Overheard): void {
    if (peerId === this.#ownId) return this.hooks.onFound(addresses)
    if (this.overheard.size < MAX_MEMBERS) this.overheard.add(peerId)
    this.hooks.onFound(addresses, peerId)
  }

  /** Only those count that this node has heard, since multicast does not cross subnets. */
  #othersAnswer(): boolean {
    const before = [...this.overheard].filter(peerId => peerId < this.#ownId && this.hooks.isLinked(peerId))
    return before.length >= ANSWERERS
  }
}
