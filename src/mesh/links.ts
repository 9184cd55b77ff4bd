import type { Connection, Stream } from '@libp2p/interface'
import { awakeMs } from '../base/clock.js'
import { debugFor } from '../base/debug.js'
import type { LinkMessage, Presence } from '../protocol/messages/membership.js'
import { Channel } from './channel.js'
import { reopenGossip } from './gossip.js'
import { DHT_PROTOCOL, type Host } from './host/host.js'
import { LEASE_AT_OWNER, LINK } from './protocols.js'
import { callRoll, tellTwins, type TwinLink } from './twins.js'
import { relayOf } from './wire/circuits.js'

const debug = debugFor('mesh')

const PING_EVERY_MS = 4000
const SILENT_NODE_MS = 14_000
/** A node cannot dial a client back, so it holds on through a nap for as long as it would keep that client's calls. */
const SILENT_CLIENT_MS = 70_000

export type Hello = Extract<LinkMessage, { type: 'hello' }>

interface Link extends TwinLink {
  connection: Connection
  /** The node that carries the connection, unless it is direct. */
  relayId?: string
  channel: Channel<LinkMessage, LinkMessage>
  /** By `awakeMs`. */
  heardAtMs: number
  /** The peer's hello has come. Any later one is ignored. */
  greeted: boolean
  /** True until the hello says otherwise, so that a peer which never greets gets the shorter patience. */
  isNode: boolean
}

export interface LinkHooks {
  /** The listener answers the dialer's hello, and so can leave out what that one knows. */
  hello(theirs?: Hello): Omit<Hello, 'protocols'>
  onHello(peerId: string, hello: Hello, isDialer: boolean): void
  onMessage(peerId: string, message: LinkMessage): void
  /** `relayId` is that of its last link. */
  onUnlinked(peerId: string, relayId?: string): void
  /** It is still linked, but now only through a relay. */
  onDirectLost(peerId: string): void
}

/** Whether the connection can be ended at no cost: it has only streams that are opened again on another. */
function isDispensable({ streams }: Connection, { services }: Host): boolean {
  const reopened: (string | undefined)[] = [LINK.id, LEASE_AT_OWNER.id, DHT_PROTOCOL, ...services.pubsub.multicodecs]
  return streams.every(stream => reopened.includes(stream.protocol))
}

/** One long-lived stream per connection: it introduces the two peers, and notices when the other falls silent. */
export class Links {
  /** Two peers that dial each other at once have two; the newest is last. */
  readonly #byPeer = new Map<string, Link[]>()
  #timer: NodeJS.Timeout | undefined

  constructor(
    private readonly host: Host,
    private readonly hooks: LinkHooks
  ) {}

  async start(): Promise<void> {
    await this.host.handle(LINK.id, ({ connection, stream }) => this.#add(connection, Promise.resolve(stream)), {
      maxInboundStreams: 2
    })
    this.host.addEventListener('connection:open', ({ detail: connection }) => {
      if (connection.direction === 'outbound')
        this.#add(connection, connection.newStream(LINK.id, { negotiateFully: false }))
    })
    this.#timer = setInterval(() => this.#check(), PING_EVERY_MS)
  }

  stop(): void {
    clearInterval(this.#timer)
  }

  peers(): Iterable<string> {
    return this.#byPeer.keys()
  }

  clients(): string[] {
    return [...this.#byPeer].filter(([, links]) => links.some(link => !link.isNode)).map(([peerId]) => peerId)
  }

  has(peerId: string): boolean {
    return this.#byPeer.has(peerId)
  }

  isDirect(peerId: string): boolean {
    return this.#byPeer.get(peerId)?.some(link => link.relayId === undefined) === true
  }

  /** The node through which this peer is linked, unless it is linked directly or not at all. */
  relayTo(peerId: string): string | undefined {
    return this.#best(peerId)?.relayId
  }

  connectionTo(peerId: string): Connection | undefined {
    return this.#best(peerId)?.connection
  }

  send(peerId: string, message: LinkMessage): void {
    this.#best(peerId)?.channel.send(message)
  }

  #best(peerId: string): Link | undefined {
    return this.#byPeer.get(peerId)?.findLast(link => !this.#isSuperseded(link))
  }

  /**
   * A relayed link gives way to a direct one. Only its dialer can tell: that had no link when it dialed, while the other
   * side may still hold a direct one that is dead.
   */
  #isSuperseded({ relayId, connection, channel }: Link): boolean {
    if (relayId === undefined || connection.direction !== 'outbound') return false
    return this.#byPeer.get(channel.peerId)?.some(other => other.relayId === undefined && other.greeted) === true
  }

  #add(connection: Connection, stream: Promise<Stream>): void {
    const peerId = connection.remotePeer.toString()
    const introductions = this.host.services.ping
    const link: Link = {
      connection,
      relayId: relayOf(connection),
      channel: new Channel(peerId, LINK, stream),
      heardAtMs: awakeMs(),
      greeted: false,
      isNode: true
    }
    this.#byPeer.set(peerId, [...(this.#byPeer.get(peerId) ?? []), link])
    const isDialer = connection.direction === 'outbound'
    const greet = (theirs?: Hello): void =>
      link.channel.send({ ...this.hooks.hello(theirs), protocols: introductions.protocols() })
    if (isDialer) greet()
    link.channel.listen({
      onMessage: message => {
        link.heardAtMs = awakeMs()
        if (message.type === 'roll-call') link.channel.send({ type: 'here' })
        if (message.type === 'here') tellTwins(link, this.#byPeer.get(peerId) ?? [])
        if (message.type !== 'hello') return this.hooks.onMessage(peerId, message)
        if (link.greeted) return
        const self: Presence | undefined = message.self?.peerId === peerId ? message.self : undefined
        link.greeted = true
        link.isNode = self !== undefined
        link.self = self
        callRoll(this.#byPeer.get(peerId) ?? [])
        debug('link up with %s (%s) at %s', peerId, self?.name ?? 'a client', connection.remoteAddr.toString())
        if (!isDialer) greet(message)
        this.hooks.onHello(peerId, { ...message, self }, isDialer)
        introductions
          .introduce(connection, message.protocols, self?.addresses ?? [])
          .catch(debug.swallow('cannot introduce %s to libp2p', peerId))
      },
      onClose: error => this.#remove(link, error ?? 'the peer closed it')
    })
  }

  #remove(link: Link, reason: Error | string): void {
    const { peerId } = link.channel
    debug('link down with %s: %s', peerId, reason)
    link.channel.abort()
    link.connection.abort(new Error('link ended'))
    const left = (this.#byPeer.get(peerId) ?? []).filter(other => other !== link)
    if (left.length > 0) this.#byPeer.set(peerId, left)
    else if (this.#byPeer.delete(peerId)) this.hooks.onUnlinked(peerId, link.relayId)
    // What this peer and libp2p know of that id may be the twin's. A new link starts afresh.
    if (link.isTwin) for (const other of left) this.#remove(other, 'its twin has gone')
    const survivor = this.connectionTo(peerId)
    if (!survivor) return
    reopenGossip(this.host, survivor).catch(debug.swallow('cannot gossip with %s again', peerId))
    if (link.relayId === undefined && !this.isDirect(peerId)) this.hooks.onDirectLost(peerId)
  }

  #check(): void {
    for (const link of [...this.#byPeer.values()].flat()) {
      const patienceMs = link.isNode ? SILENT_NODE_MS : SILENT_CLIENT_MS
      if (awakeMs() - link.heardAtMs > patienceMs) this.#remove(link, 'the peer is silent')
      else if (this.#isSuperseded(link) && isDispensable(link.connection, this.host))
        this.#remove(link, 'a direct link has come up')
      else link.channel.send({ type: 'ping' })
    }
  }
}
