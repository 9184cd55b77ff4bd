// Gossipsub and the DHT need to learn what a peer speaks, and whether it is alive. A link tells both, so it stands in
// for libp2p's identify and ping, whose four streams and signed records would cost more than the rest of a connection.
import {
  type Connection,
  type Libp2pEvents,
  type PeerId,
  type PeerStore,
  serviceCapabilities,
  type TypedEventTarget
} from '@libp2p/interface'
import { multiaddr } from '@multiformats/multiaddr'

export interface IntroductionComponents {
  events: TypedEventTarget<Libp2pEvents>
  peerStore: PeerStore
  registrar: { getProtocols(): string[]; getTopologies(protocol: string): unknown[] }
  connectionManager: {
    getConnections(peerId: PeerId): Connection[]
    openConnection(peerId: PeerId, options?: { signal?: AbortSignal }): Promise<Connection>
  }
}

export class Introductions {
  readonly [serviceCapabilities] = ['@libp2p/identify', '@libp2p/ping']

  constructor(private readonly components: IntroductionComponents) {}

  /** Those that this peer serves, and whose servers some service of libp2p wants to hear of. */
  protocols(): string[] {
    const { registrar } = this.components
    return registrar.getProtocols().filter(protocol => registrar.getTopologies(protocol).length > 0)
  }

  /** Tells libp2p's services what a peer has said in its hello. */
  async introduce(connection: Connection, protocols: string[], addresses: string[]): Promise<void> {
    const { peerStore } = this.components
    const peerId = connection.remotePeer
    const listenAddrs = addresses.map(address => multiaddr(address))
    await peerStore.patch(peerId, { multiaddrs: listenAddrs })
    await peerStore.merge(peerId, { protocols })
    this.offer(connection, protocols)
  }

  /** Has the services of these protocols take up the connection. */
  offer(connection: Connection, protocols: string[]): void {
    const detail = { peerId: connection.remotePeer, connection, protocols, listenAddrs: [] }
    this.components.events.safeDispatchEvent('peer:identify', { detail })
  }

  /** The DHT asks this of its contacts. A connection lasts only while its peer is heard, so having one is the answer. */
  async ping(peerId: PeerId, options?: { signal?: AbortSignal }): Promise<number> {
    const { connectionManager } = this.components
    const startedAtMs = performance.now()
    if (connectionManager.getConnections(peerId).length === 0) await connectionManager.openConnection(peerId, options)
    return performance.now() - startedAtMs
  }
}
