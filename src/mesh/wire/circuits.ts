// Connections through another node, by libp2p's circuit relay. Each is secured from end to end, like any other.
import {
  circuitRelayServer,
  type CircuitRelayServerComponents,
  type CircuitRelayService,
  circuitRelayTransport,
  type CircuitRelayTransportComponents,
  RELAY_V2_STOP_CODEC,
  type RelayReservation
} from '@libp2p/circuit-relay-v2'
import type {
  Connection,
  Direction,
  IncomingStreamData,
  MultiaddrConnection,
  PeerId,
  Transport,
  UpgraderOptions
} from '@libp2p/interface'
import { multiaddr } from '@multiformats/multiaddr'
import { debugFor } from '../../base/debug.js'
import { withoutPeerId } from '../../protocol/addresses.js'
import { ProtocolError } from '../../protocol/errors.js'
import { MAX_MEMBERS } from '../../protocol/limits.js'
import type { Handshake } from './handshake.js'
import { socketOver } from './relayed-socket.js'
import { forUpgrader } from './upgrade.js'

const debug = debugFor('mesh')

/** On one connection. It is as many as a peer has connections. */
const MAX_CIRCUITS = 2 * MAX_MEMBERS
const SET_UP_MS = 10_000

export type CircuitComponents = CircuitRelayServerComponents & CircuitRelayTransportComponents

type CircuitTransport = Transport & { onStop(data: IncomingStreamData, signal: AbortSignal): Promise<void> }

/** The peer id of the node that carries this connection, unless it is direct. */
export function relayOf(connection: Connection): string | undefined {
  return /\/p2p\/(\w+)\/p2p-circuit/.exec(connection.remoteAddr.toString())?.[1]
}

/** The library takes a peer's first connection, which has to be a direct one. The newest is the likeliest to be alive. */
function withDirectConnections(components: CircuitComponents): CircuitComponents {
  const getConnections = (peerId: PeerId): Connection[] =>
    components.connectionManager
      .getConnections(peerId)
      .filter(connection => relayOf(connection) === undefined)
      .reverse()
  const openConnection = (): Promise<never> => Promise.reject(new Error('the relay is not connected'))
  return replacing(components, { connectionManager: { getConnections, openConnection } })
}

function replacing(
  components: CircuitComponents,
  parts: Partial<Record<keyof CircuitComponents, object>>
): CircuitComponents {
  return new Proxy(components, { get: (all, name: keyof CircuitComponents) => parts[name] ?? all[name] })
}

/**
 * The service that carries circuits for others. Every peer has proved the mesh key, so each holds a reservation for as
 * long as it is connected, unasked. With none to renew, no clock and no limit can cut a circuit.
 */
export function relayService(components: CircuitComponents): CircuitRelayService {
  const server = circuitRelayServer({
    hopTimeout: SET_UP_MS,
    maxInboundHopStreams: MAX_CIRCUITS,
    maxOutboundStopStreams: MAX_CIRCUITS,
    reservations: { maxReservations: 0 }
  })(withDirectConnections(components))
  // A circuit ends with either of its connections. One that is cut in the middle of a write never lets go of these two
  // signals, so none may outlast it.
  Object.defineProperty(server, 'shutdownController', { get: () => new AbortController() })
  const reservation = {
    get signal() {
      return new AbortController().signal
    }
  } as RelayReservation
  const { events } = components
  events.addEventListener('peer:connect', ({ detail: peerId }) => server.reservations.set(peerId, reservation))
  events.addEventListener('peer:disconnect', ({ detail: peerId }) => server.reservations.delete(peerId))
  return server
}

/**
 * This peer's ends of circuits. The library's transport is kept from libp2p, which would search for relays by itself,
 * and would queue a dial through one behind that of the same peer's blocked address.
 */
export class Circuits {
  /** Made at first use, which most peers never come to. */
  #made: CircuitTransport | undefined

  constructor(
    private readonly components: CircuitComponents,
    private readonly handshake: Handshake
  ) {}

  /** For a node. */
  async accept(): Promise<void> {
    const onStop = (data: IncomingStreamData): void => {
      this.#transport.onStop(data, AbortSignal.timeout(SET_UP_MS)).catch((error: Error) => {
        debug('turned away a connection through %s: %s', data.connection.remotePeer, error)
        data.stream.abort(error)
      })
    }
    await this.components.registrar.handle(RELAY_V2_STOP_CODEC, onStop, {
      maxInboundStreams: MAX_CIRCUITS,
      maxOutboundStreams: MAX_CIRCUITS
    })
  }

  /** Both this peer and that one must have a direct connection with the relay. */
  dial(relayId: string, peerId: string): Promise<Connection> {
    const { upgrader } = this.components
    const options = { upgrader, signal: AbortSignal.timeout(SET_UP_MS), maxOutboundStreams: MAX_CIRCUITS }
    return this.#transport.dial(multiaddr(`/p2p/${relayId}/p2p-circuit/p2p/${peerId}`), options)
  }

  get #transport(): CircuitTransport {
    const { upgrader } = this.components
    const securing = {
      upgradeInbound: async (circuit: MultiaddrConnection, { signal }: UpgraderOptions) =>
        upgrader.upgradeInbound(...(await this.#secure(circuit, 'inbound', signal))),
      upgradeOutbound: async (circuit: MultiaddrConnection, { signal }: UpgraderOptions) =>
        upgrader.upgradeOutbound(...(await this.#secure(circuit, 'outbound', signal)))
    }
    // It would ask for a reservation, which we have without asking.
    const transportManager = { listen: (): Promise<void> => Promise.resolve() }
    const components = replacing(withDirectConnections(this.components), { upgrader: securing, transportManager })
    this.#made ??= circuitRelayTransport()(components) as CircuitTransport
    return this.#made
  }

  /** The relay only says who is at the other end. The handshake shows it. */
  async #secure(
    circuit: MultiaddrConnection,
    direction: Direction,
    signal: AbortSignal
  ): Promise<[MultiaddrConnection, UpgraderOptions]> {
    const socket = socketOver(circuit)
    const secured = await (direction === 'outbound'
      ? this.handshake.asDialer(socket, signal)
      : this.handshake.asListener(socket, signal))
    const named = circuit.remoteAddr.getPeerId()
    if (secured.peerId.toString() !== named) {
      secured.socket.destroy()
      throw new ProtocolError(`the relay has connected another peer than ${named}`)
    }
    return forUpgrader(secured, withoutPeerId(circuit.remoteAddr.toString()), direction, circuit.log, signal)
  }
}
