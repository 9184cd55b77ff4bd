import type { Connection, Stream } from '@libp2p/interface'
import { awakeMs } from '../base/clock.js'
import { debugFor } from '../base/debug.js'
import type { LinkMessage, Presence } from '../protocol/messages/membership.js'
import { Channel } from './channel.js'
import type { Host } from './host/host.js'
import { LINK } from './protocols.js'
import { callRoll, tellTwins, type TwinLink } from './twins.js'

const debug = debugFor('mesh')

const PING_EVERY_MS = 4000
const SILENT_NODE_MS = 14_000
/** A node cannot dial a client back, so it holds on through a nap for as long as it would keep that client's calls. */
const SILENT_CLIENT_MS = 70_000

export type Hello = Extract<LinkMessage, { type: 'hello' }>

interface Link extends TwinLink {
  connection: Connection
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
  onUnlinked(peerId: string): void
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

  connectionTo(peerId: string): Connection | undefined {
    return this.#byPeer.get(peerId)?.at(-1)?.connection
  }

  send(peerId: string, message: LinkMessage): void {
    this.#byPeer.get(peerId)?.at(-1)?.channel.send(message)
  }

  #add(connection: Connection, stream: Promise<Stream>): void {
    const peerId = connection.remotePeer.toString()
    const introductions = this.host.services.ping
    const link: Link = {
      connection,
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
    else if (this.#byPeer.delete(peerId)) this.hooks.onUnlinked(peerId)
    // What this peer and libp2p know of that id may be the twin's. A new link starts afresh.
    if (link.isTwin) for (const other of left) this.#remove(other, 'its twin has gone')
  }

  #check(): void {
    for (const link of [...this.#byPeer.values()].flat()) {
      const patienceMs = link.isNode ? SILENT_NODE_MS : SILENT_CLIENT_MS
      if (awakeMs() - link.heardAtMs > patienceMs) this.#remove(link, 'the peer is silent')
      else link.channel.send({ type: 'ping' })
    }
  }
}
