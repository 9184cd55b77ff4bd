// The libp2p transport of a mesh. Like QUIC's, it gives libp2p connections that are already secured and multiplexed.
import { once } from 'node:events'
import { type AddressInfo, connect, createServer, type Socket } from 'node:net'
import {
  type ComponentLogger,
  type Connection,
  type CreateListenerOptions,
  type DialTransportOptions,
  type Direction,
  type Listener,
  type ListenerEvents,
  type Logger,
  type MultiaddrConnection,
  type PrivateKey,
  type Transport,
  transportSymbol,
  TypedEventEmitter,
  type Upgrader,
  type UpgraderOptions
} from '@libp2p/interface'
import { type Multiaddr, multiaddr } from '@multiformats/multiaddr'
import { is } from 'valibot'
import { debugFor } from '../../base/debug.js'
import { reachableAddresses, splitAddress, toAddress, withoutPeerId } from '../../protocol/addresses.js'
import { codeOf, ProtocolError } from '../../protocol/errors.js'
import { address as Address } from '../../protocol/messages/fields.js'
import { Door } from './door.js'
import { Handshake, type Secured } from './handshake.js'
import { Muxer, MUXER_PROTOCOL, NO_BYTES } from './muxer.js'
import { explainOtherSpeech } from './old-release.js'

const debug = debugFor('mesh')

/** No time limit is set: a sleeping laptop or frozen node may be quiet for long, and links decide when to give up. */
const SOCKET_OPTIONS = { noDelay: true, keepAlive: true }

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

/** The arguments with which libp2p's upgrader takes a secured socket. */
function forUpgrader(
  { socket, peerId }: Secured,
  address: string,
  direction: Direction,
  log: Logger,
  signal: AbortSignal
): [MultiaddrConnection, UpgraderOptions] {
  const muxer = new Muxer(socket, direction, log)
  const connection: MultiaddrConnection = {
    ...NO_BYTES,
    remoteAddr: multiaddr(`${address}/p2p/${peerId.toString()}`),
    timeline: { open: Date.now() },
    log,
    close: options => muxer.close(options),
    abort: error => muxer.abort(error)
  }
  // This is how libp2p learns of the end.
  socket.once('close', () => {
    connection.timeline.close ??= Date.now()
  })
  const muxerFactory = { protocol: MUXER_PROTOCOL, createStreamMuxer: muxer.start.bind(muxer) }
  return [connection, { skipEncryption: true, skipProtection: true, muxerFactory, signal }]
}

export class MeshTransport implements Transport {
  readonly [transportSymbol] = true as const
  readonly [Symbol.toStringTag] = 'burla-node/tls'
  readonly listenFilter = onlyTcp
  readonly dialFilter = onlyTcp
  readonly #handshake: Handshake
  readonly #log: Logger

  constructor(
    private readonly options: TransportOptions,
    logger: ComponentLogger
  ) {
    this.#handshake = new Handshake(options.key, options.privateKey)
    this.#log = logger.forComponent('burla:connection')
  }

  async dial(target: Multiaddr, { upgrader, signal }: DialTransportOptions): Promise<Connection> {
    const address = withoutPeerId(target.toString())
    const secured = await this.#secure(address, signal)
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
    return new MeshListener(this.options, this.#handshake, upgrader, this.#log)
  }

  async #secure(address: string, signal: AbortSignal): Promise<Secured> {
    const place = splitAddress(address)
    const socket = connect({ ...place, ...SOCKET_OPTIONS })
    try {
      await once(socket, 'connect', { signal })
      return await this.#handshake.asDialer(socket, signal)
    } catch (error) {
      socket.destroy()
      const explained = isOtherSpeech(error) ? await explainOtherSpeech(this.options.key, place, signal) : undefined
      throw explained ?? error
    }
  }
}

class MeshListener extends TypedEventEmitter<ListenerEvents> implements Listener {
  readonly #server = createServer(SOCKET_OPTIONS, socket => void this.#door.admit(socket))
  readonly #door: Door
  /** Those that have passed the door. */
  readonly #sockets = new Set<Socket>()
  readonly #closing = new AbortController()
  /** Set while it listens. */
  #place: { host: string; port: number } | undefined

  constructor(
    options: TransportOptions,
    handshake: Handshake,
    private readonly upgrader: Upgrader,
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
    await once(this.#server.listen({ host, port }), 'listening')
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
    for (const socket of this.#sockets) socket.destroy()
    await once(this.#server.close(), 'close')
    this.safeDispatchEvent('close')
  }

  async #upgrade(secured: Secured): Promise<void> {
    const { socket } = secured
    const { remoteAddress, remotePort } = socket
    this.#sockets.add(socket)
    socket.once('close', () => this.#sockets.delete(socket))
    try {
      if (remoteAddress === undefined || remotePort === undefined) throw new Error('the peer has hung up')
      // A multiaddr has no place for the zone of a link-local address.
      const address = toAddress(remoteAddress.replace(/%.*/, ''), remotePort)
      await this.upgrader.upgradeInbound(...forUpgrader(secured, address, 'inbound', this.log, this.#closing.signal))
    } catch (error) {
      debug('libp2p refused the connection of %s: %s', secured.peerId, error)
      socket.destroy()
    }
  }
}
