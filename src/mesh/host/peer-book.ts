// libp2p's peer store locks, decodes and parses a peer's record at each look, and the DHT looks six times for each
// request that it answers. Ours is never stored, so it can keep the records as they are.
import {
  type Address,
  type Libp2pEvents,
  NotFoundError,
  type Peer,
  type PeerData,
  type PeerId,
  type PeerQuery,
  type PeerStore,
  type TypedEventTarget
} from '@libp2p/interface'
import { multiaddr } from '@multiformats/multiaddr'
import { withoutPeerId } from '../../protocol/addresses.js'
import { MAX_MEMBERS } from '../../protocol/limits.js'

/** The DHT's answers can name any number. */
export const MAX_PEERS = 4 * MAX_MEMBERS
export const MAX_ADDRESSES = 32

export interface BookComponents {
  peerId: PeerId
  events: TypedEventTarget<Libp2pEvents>
  connectionManager: { getConnections(peerId: PeerId): unknown[] }
}

/** libp2p's own `consumePeerRecord` works through the other methods. */
export type PeerBook = Omit<PeerStore, 'consumePeerRecord'>

type Changes<T> = Map<string, T | undefined> | Record<string, T | undefined>

const blank = (id: PeerId): Peer => ({ id, addresses: [], protocols: [], metadata: new Map(), tags: new Map() })

/** An entry that is given as undefined is removed. */
function withEntries<From, To>(
  held: Map<string, To>,
  changes: Changes<From>,
  convert: (value: From) => To
): Map<string, To> {
  const entries = new Map(held)
  for (const [key, value] of changes instanceof Map ? changes : Object.entries(changes)) {
    if (value === undefined) entries.delete(key)
    else entries.set(key, convert(value))
  }
  return entries
}

/** The newest are last, and the oldest make room for them. */
function withAddresses(held: Address[], { addresses = [], multiaddrs = [] }: PeerData): Address[] {
  const byText = new Map(held.map(address => [address.multiaddr.toString(), address]))
  for (const given of [...addresses, ...multiaddrs.map(one => ({ multiaddr: one, isCertified: false }))]) {
    const text = withoutPeerId(given.multiaddr.toString())
    const isBare = text === given.multiaddr.toString()
    if (!byText.has(text)) byText.set(text, isBare ? given : { ...given, multiaddr: multiaddr(text) })
  }
  return [...byText.values()].slice(-MAX_ADDRESSES)
}

/** Each field that `data` has is added to that of `base`, and the others are those of `held`. Tags do not expire. */
function changed(held: Peer, base: Peer, data: PeerData): Peer {
  const { protocols, metadata, tags, peerRecordEnvelope = held.peerRecordEnvelope } = data
  return {
    id: held.id,
    addresses: (data.addresses ?? data.multiaddrs) ? withAddresses(base.addresses, data) : held.addresses,
    protocols: protocols ? [...new Set([...base.protocols, ...protocols])] : held.protocols,
    metadata: metadata ? withEntries(base.metadata, metadata, bytes => bytes) : held.metadata,
    tags: tags ? withEntries(base.tags, tags, ({ value = 0 }) => ({ value })) : held.tags,
    peerRecordEnvelope
  }
}

/** libp2p notes the protocol of every new stream. */
function addsOnlyKnownProtocols(held: Peer, { protocols, ...rest }: PeerData): boolean {
  return Object.keys(rest).length === 0 && protocols?.every(one => held.protocols.includes(one)) === true
}

export function peerBook(components: BookComponents): PeerBook {
  /** By peer id, in order of last change. A record is replaced, and never altered. */
  const peers = new Map<string, Peer>()
  const isSelf = (id: PeerId): boolean => id.toString() === components.peerId.toString()
  const heldOrBlank = (id: PeerId): Peer => peers.get(id.toString()) ?? blank(id)

  function makeRoom(): void {
    for (const [key, { id }] of peers) {
      const isInUse = isSelf(id) || components.connectionManager.getConnections(id).length > 0
      if (!isInUse) return void peers.delete(key)
    }
  }

  function keep(peer: Peer): Promise<Peer> {
    const key = peer.id.toString()
    const previous = peers.get(key)
    peers.delete(key)
    if (peers.size >= MAX_PEERS) makeRoom()
    peers.set(key, peer)
    components.events.safeDispatchEvent(isSelf(peer.id) ? 'self:peer:update' : 'peer:update', {
      detail: { peer, previous }
    })
    return Promise.resolve(peer)
  }

  function get(id: PeerId): Promise<Peer> {
    const peer = peers.get(id.toString())
    return peer ? Promise.resolve(peer) : Promise.reject(new NotFoundError())
  }

  function all({ filters = [], orders = [], offset = 0, limit = Infinity }: PeerQuery = {}): Promise<Peer[]> {
    const found = [...peers.values()].filter(peer => !isSelf(peer.id) && filters.every(passes => passes(peer)))
    for (const order of orders) found.sort(order)
    return Promise.resolve(found.slice(offset, offset + limit))
  }

  return {
    get,
    all,
    forEach: async (visit, query) => (await all(query)).forEach(peer => visit(peer)),
    getInfo: async id => ({ id, multiaddrs: (await get(id)).addresses.map(address => address.multiaddr) }),
    has: id => Promise.resolve(peers.has(id.toString())),
    delete(id) {
      if (!isSelf(id)) peers.delete(id.toString())
      return Promise.resolve()
    },
    save: (id, data) => keep(changed(blank(id), blank(id), data)),
    patch: (id, data) => keep(changed(heldOrBlank(id), blank(id), data)),
    merge(id, data) {
      const held = heldOrBlank(id)
      return addsOnlyKnownProtocols(held, data) ? Promise.resolve(held) : keep(changed(held, held, data))
    }
  }
}
