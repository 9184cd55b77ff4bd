import './polyfill.js'
import { type GossipSub, gossipsub } from '@chainsafe/libp2p-gossipsub'
import type { Libp2p, PeerStore } from '@libp2p/interface'
import { type KadDHT, kadDHT, passthroughMapper } from '@libp2p/kad-dht'
import { createLibp2p } from 'libp2p'
import { isOnLoopback, toAddress } from '../../protocol/addresses.js'
import { KIB, MAX_MEMBERS, MIB } from '../../protocol/limits.js'
import { type CircuitComponents, Circuits, relayService } from '../wire/circuits.js'
import { MeshTransport, type TransportOptions } from '../wire/transport.js'
import { type IntroductionComponents, Introductions } from './introductions.js'
import { type BookComponents, peerBook } from './peer-book.js'
import { DHT_PREFIX, type RecordStore } from './record-store.js'
import { LEASE_NAMESPACE, selectRecord, verifyRecord } from './signed-records.js'

export const DHT_PROTOCOL = '/burla/kad/1'

export type Host = Libp2p<{
  book: PeerStore
  ping: Introductions
  pubsub: GossipSub
  dht: KadDHT
  tcp: MeshTransport
  circuits: Circuits
}>

export interface HostOptions extends TransportOptions {
  /** Clients do not listen. */
  listen?: { host: string; port: number }
  /** It carries connections for others. */
  isRelay: boolean
  store: RecordStore
  /** A DHT query waits for each peer that it dials, so it is kept from those known to be away. */
  isAway(peerId: string): boolean
}

/** The one place where libp2p is assembled. The host is not started yet. */
export async function createHost(options: HostOptions): Promise<Host> {
  const { listen } = options
  // libp2p makes its transports before its services.
  let tcp: MeshTransport
  const host = await createLibp2p({
    start: false,
    privateKey: options.privateKey,
    datastore: options.store,
    addresses: {
      listen: listen ? [toAddress(listen.host, listen.port)] : [],
      announceFilter: all => {
        const external = all.filter(one => !isOnLoopback(one.toString()))
        return external.length > 0 ? external : all
      }
    },
    transports: [({ logger }) => (tcp = new MeshTransport(options, logger))],
    connectionMonitor: { enabled: false },
    connectionGater: { denyDialPeer: peerId => options.isAway(peerId.toString()) },
    // The defaults suit the open internet. Here, dozens of peers may arrive at once from one address.
    connectionManager: {
      maxConnections: 2 * MAX_MEMBERS,
      inboundConnectionThreshold: 256,
      maxIncomingPendingConnections: 256,
      maxParallelDials: 256,
      maxDialQueueLength: 4 * MAX_MEMBERS,
      reconnectRetries: 0
    },
    services: {
      // libp2p has no option for another peer store, so the methods of its own are replaced.
      book: (components: BookComponents & { peerStore: PeerStore }) =>
        Object.assign(components.peerStore, peerBook(components)),
      // The DHT looks it up under this name.
      ping: (components: IntroductionComponents) => new Introductions(components),
      tcp: () => tcp,
      circuits: (components: CircuitComponents) => new Circuits(components, tcp.handshake),
      ...(options.isRelay && { relay: relayService }),
      pubsub: gossipsub({
        allowPublishToZeroTopicPeers: true,
        fallbackToFloodsub: false,
        tagMeshPeers: false,
        // A publisher sends to all its peers itself, and repeats what matters. The defaults would bring each message seven times.
        ...{ D: 3, Dlo: 2, Dhi: 4, Dout: 1, Dscore: 2, Dlazy: 0, gossipFactor: 0, heartbeatInterval: 2000 },
        // Members share addresses and get switched off; neither is an attack.
        scoreParams: { IPColocationFactorWeight: 0, behaviourPenaltyWeight: 0 },
        maxInboundDataLength: 256 * KIB,
        maxOutboundBufferSize: 4 * MIB,
        decodeRpcLimits: {
          maxSubscriptions: 16,
          maxMessages: 256,
          maxIhaveMessageIDs: 5000,
          maxIwantMessageIDs: 5000,
          maxIdontwantMessageIDs: 5000,
          maxControlMessages: 256,
          // Links name the peers. So no signed peer record is ever read, whose signer libp2p 2 does not check in full.
          maxPeerInfos: 0
        }
      }),
      dht: kadDHT({
        protocol: DHT_PROTOCOL,
        datastorePrefix: DHT_PREFIX,
        clientMode: listen === undefined,
        peerInfoMapper: passthroughMapper,
        allowQueryWithZeroPeers: true,
        // Links fill the routing table. A search at the start would only dial the same peers a second time.
        initialQuerySelfInterval: 300_000,
        // Also the number of copies of a record, each of which costs a request per renewal.
        kBucketSize: 6,
        alpha: 3,
        maxInboundStreams: 256,
        maxOutboundStreams: 256,
        validators: { [LEASE_NAMESPACE]: verifyRecord },
        selectors: { [LEASE_NAMESPACE]: selectRecord }
      })
    }
  })
  return host as Host
}
