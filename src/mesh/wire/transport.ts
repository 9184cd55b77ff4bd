// The libp2p transport of a mesh. Like QUIC's, it gives libp2p connections that are already secured and multiplexed.
import { once } from 'node:events'
import { type AddressInfo, createServer, type Socket } from 'node:net'
import {
  type ComponentLogger,
  type Connection,
  type CreateListenerOptions,
  type DialTransportOptions,
  type Listener,
  type ListenerEvents,
  type Logger,
  type PrivateKey,
  type Transport,
  transportSymbol,
  TypedEventEmitter,
  type Upgrader
} from '@libp2p/interface'
import { type Multiaddr, multiaddr } from '@multiformats/multiaddr'
import { is } from 'valibot'
import { debugFor } from '../../base/debug.js'
import {
  isThisMachine,
  plainHost,
  reachableAddresses,
  splitAddress,
  toAddress,
  withoutPeerId,
  withZones
} from '../../protocol/addresses.js'
import { codeOf, ProtocolError } from '../../protocol/errors.js'
import { address as Address } from '../../protocol/messages/fields.js'
import { Door } from './door.js'
import { Handshake, type Secured } from './handshake.js'
import { explainOtherSpeech } from './old-release.js'
import { openSocket, SOCKET_OPTIONS } from './sockets.js'
import { forUpgrader } from './upgrade.js'

const debug = debugFor('mesh')

/** The type of a dial's progress event once TCP has got through. */
export const CONNECTED = 'burla:connected'

export interface TransportOptions {
  key: Uint8Array
  privateKey: PrivateKey
  /** A node or script of protocol 2, with our key, has dialed from this IP address. */
  onOldRelease(host: string): void
}

function onlyTcp(addresses: Multiaddr[]): Multiaddr[] {
  return addresses.filter(address => is(Address, withoutPeerId(address.toString())))
}

/** An error of OpenSSL that is no alert from the peer: what came was not TLS. */
function isOtherSpeech(error: unknown): boolean {
  const code = codeOf(error) ?? ''
  return code.startsWith('ERR_SSL_') && !code.includes('ALERT')
}

function keepWhileOpen(sockets: Set<Socket>, socket: Socket): void {
  sockets.add(socket)
  socket.once('close', () => sockets.delete(socket))
}

export class MeshTransport implements Transport {
  readonly [transportSymbol] = true as const
  readonly [Symbol.toStringTag] = 'burla-node/tls'
  readonly listenFilter = onlyTcp
  readonly dialFilter = onlyTcp
  readonly handshake: Handshake
  readonly #log: Logger
  /** Those that are secured and open, in either direction. */
  readonly #sockets = new Set<Socket>()

  constructor(
    private readonly options: TransportOptions,
    logger: ComponentLogger
  ) {
    this.handshake = new Handshake(options.key, options.privateKey)
    this.#log = logger.forComponent('burla:connection')
  }

  async dial(target: Multiaddr, { upgrader, signal, onProgress }: DialTransportOptions): Promise<Connection> {
    const address = withoutPeerId(target.toString())
    const secured = await this.#secure(address, signal, () => onProgress?.(new Event(CONNECTED) as CustomEvent))
    keepWhileOpen(this.#sockets, secured.socket)
    try {
      const expected = target.getPeerId()
      if (expected !== null && expected !== secured.peerId.toString())
        throw new ProtocolError(`another peer than ${expected} answers at ${address}`)
      return await upgrader.upgradeOutbound(...forUpgrader(secured, address, 'outbound', this.#log, signal))
    } catch (error) {
      secured.socket.destroy()
      throw error
    }
  }

  createListener({ upgrader }: CreateListenerOptions): Listener {
    return new MeshListener(this.options, this.handshake, upgrader, this.#sockets, this.#log)
  }

  /** Ends the connections from addresses that this machine no longer has. TCP would wait on them in silence. */
  dropStranded(): void {
    for (const socket of this.#sockets) {
      if (!isThisMachine(plainHost(socket.localAddress ?? ''))) socket.destroy(new Error('its address is gone'))
    }
  }

  async #secure(address: string, signal: AbortSignal, onConnected: () => void): Promise<Secured> {
    const socket = await openSocket(address, signal)
    onConnected()
    try {
      return await this.handshake.asDialer(socket, signal)
    } catch (error) {
      socket.destroy()
      const place = splitAddress(address)
      const explained = isOtherSpeech(error) ? await explainOtherSpeech(this.options.key, place, signal) : undefined
      throw explained ?? error
    }
  }
}

class MeshListener extends TypedEventEmitter<ListenerEvents> implements Listener {
  readonly #server = createServer(SOCKET_OPTIONS, socket => void this.#door.admit(socket))
  readonly #door: Door
  readonly #closing = new AbortController()
  /** Set while it listens. */
  #place: { host: string; port: number } | undefined

  constructor(
    options: TransportOptions,
    handshake: Handshake,
    private readonly upgrader: Upgrader,
    private readonly sockets: Set<Socket>,
    private readonly log: Logger
  ) {
    super()
    this.#door = new Door(options.key, handshake, {
      onMember: secured => void this.#upgrade(secured),
      onOldRelease: host => options.onOldRelease(host)
    })
  }

  async listen(address: Multiaddr): Promise<void> {
    const { host, port } = splitAddress(address.toString())
    await once(this.#server.listen({ host: withZones(host)[0], port }), 'listening')
    this.#server.on('error', debug.swallow('cannot accept a connection'))
    this.#place = { host, port: (this.#server.address() as AddressInfo).port }
    this.safeDispatchEvent('listening')
  }

  getAddrs(): Multiaddr[] {
    if (!this.#place) return []
    return reachableAddresses(this.#place.host, this.#place.port).map(address => multiaddr(address))
  }

  updateAnnounceAddrs(): void {
    // It announces nothing itself.
  }

  async close(): Promise<void> {
    if (!this.#place) return
    this.#place = undefined
    this.#closing.abort()
    this.#door.close()
    for (const socket of this.sockets) socket.destroy()
    await once(this.#server.close(), 'close')
    this.safeDispatchEvent('close')
  }

  async #upgrade(secured: Secured): Promise<void> {
    const { socket } = secured
    const { remoteAddress, remotePort } = socket
    keepWhileOpen(this.sockets, socket)
    try {
      if (remoteAddress === undefined || remotePort === undefined) throw new Error('the peer has hung up')
      const address = toAddress(remoteAddress, remotePort)
      await this.upgrader.upgradeInbound(...forUpgrader(secured, address, 'inbound', this.log, this.#closing.signal))
    } catch (error) {
      debug('libp2p refused the connection of %s: %s', secured.peerId, error)
      socket.destroy()
    }
  }
}
