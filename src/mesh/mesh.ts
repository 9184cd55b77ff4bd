import './host/polyfill.js'
import { EventEmitter } from 'node:events'
import type { PrivateKey } from '@libp2p/interface'
import { peerIdFromString } from '@libp2p/peer-id'
import { debugFor } from '../base/debug.js'
import { present } from '../base/invariant.js'
import { relayAllowed } from '../machine/home/home.js'
import { isThisMachine, isWildcard, reachableAddresses, splitAddress } from '../protocol/addresses.js'
import type { Message } from '../protocol/frames.js'
import { MAX_MEMBERS } from '../protocol/limits.js'
import { Advert, type LinkMessage, Presence } from '../protocol/messages/membership.js'
import { watchAddresses } from './address-watch.js'
import { Announcer } from './announcer.js'
import { Channel, type Protocol } from './channel.js'
import { Detours } from './detours.js'
import { Dht } from './dht.js'
import { Dialer, type DialFailure } from './dialer.js'
import { Discovery } from './discovery.js'
import { Topic } from './gossip.js'
import { createHost, type Host } from './host/host.js'
import { keyFromSeed } from './host/identity.js'
import { RecordStore } from './host/record-store.js'
import { type Hello, Links } from './links.js'
import { type ByteStream, streamPair } from './loopback.js'

const debug = debugFor('mesh')

/** Gossip and the DHT reach the rest of a larger mesh. A client dials every node, since nodes cannot dial it. */
const MAX_NODE_LINKS = 64
const FEW_NODES = 4
/** With no new link for this long, those who were to dial us have done so, or cannot. */
const LULL_MS = 1000
const STOP_MS = 1000

export interface MeshOptions {
  key: Uint8Array
  /** Where to look for members. */
  addresses: string[]
  mdns: boolean
  /** Given for a node, absent for a client. */
  node?: {
    host: string
    port: number
    seed?: Uint8Array
    describe(): Omit<Presence, 'peerId' | 'addresses'>
    adverts(): Advert[]
  }
}

interface MeshEvents {
  /** A node or client has introduced itself on a new connection. */
  linked: [peerId: string, hello: Hello]
  unlinked: [peerId: string]
  /** The set of nodes, or what one says about itself, has changed. */
  nodes: []
  /** This node or a linked one has other addresses than before. */
  addresses: []
  advert: [advert: Advert]
  gone: [peerId: string]
  'dial-failed': [address: string, failure: DialFailure]
  /** No relay reaches some node. */
  'relays-failed': []
  /** A node or script of protocol 2, with our key, was dialed at this host or has dialed from it. */
  'old-release': [host: string]
  /** A peer has links to two processes with this node's identity, and asks which are alive. */
  'roll-call': []
  /** A senior node with this one's identity is running. */
  twin: [senior: Presence]
}

/** True for one of the two. By the lower id alone, the lowest of all would make every dial of its own. */
function dialsFirst(self: string, other: string): boolean {
  const isEven = (self.charCodeAt(self.length - 1) + other.charCodeAt(other.length - 1)) % 2 === 0
  return self < other ? isEven : !isEven
}

/** One peer's view of the mesh. Outside this folder, nothing knows that libp2p is behind it. */
export class Mesh extends EventEmitter<MeshEvents> {
  readonly peerId: string
  readonly dht: Dht
  readonly dialer: Dialer
  /** The nodes that this peer is connected to. */
  readonly nodes = new Map<string, Presence>()
  /** The nodes that those have said they are connected to, less any that we have since lost. */
  readonly reported = new Map<string, Presence>()
  readonly #links: Links
  readonly #presence: Topic<Presence>
  readonly #adverts: Topic<Advert>
  readonly #acceptors = new Map<string, (peerId: string, stream: ByteStream) => void>()
  readonly #announcer = new Announcer({
    self: () => present(this.self(), 'only a node announces itself'),
    linkedNodes: () => this.nodes.size,
    unreachedNodes: () => [...this.reported.keys()].filter(peerId => this.#isUnreached(peerId)),
    sendOnLinks: self => {
      for (const peerId of this.#links.peers()) this.#links.send(peerId, { type: 'presence', self })
    },
    gossip: presence => this.#presence.publish(presence)
  })
  readonly #detours = new Detours({
    relays: () => (this.#wantsMore() ? this.relays().map(node => node.peerId) : []),
    isBlocked: peerId => !this.#links.has(peerId) && this.dialer.isBlocked(peerId),
    dial: (relayId, peerId) => this.host.services.circuits.dial(relayId, peerId),
    onFailure: () => this.emit('relays-failed')
  })
  readonly #discovery: Discovery
  /** Set once it has started. */
  #stopWatching: (() => void) | undefined
  #lastSelf: Presence | undefined
  /** Set once it listens. */
  #port: number | undefined
  /** When a node last greeted this peer. */
  #lastLinkedAtMs = -Infinity

  static async create(options: MeshOptions): Promise<Mesh> {
    const privateKey = keyFromSeed(options.node?.seed)
    const store = new RecordStore()
    const host = await createHost({
      key: options.key,
      privateKey,
      store,
      listen: options.node,
      isRelay: options.node !== undefined && relayAllowed(),
      isAway: peerId => mesh.dialer.isAway(peerId),
      onOldRelease: host => mesh.emit('old-release', host)
    })
    const mesh: Mesh = new Mesh(options, host, privateKey, store)
    return mesh
  }

  private constructor(
    private readonly options: MeshOptions,
    private readonly host: Host,
    privateKey: PrivateKey,
    readonly store: RecordStore
  ) {
    super()
    this.setMaxListeners(0)
    this.peerId = host.peerId.toString()
    this.dht = new Dht(host, privateKey)
    this.#presence = new Topic(host, 'burla/presence/1', Presence, presence => presence.peerId)
    this.#adverts = new Topic(host, 'burla/adverts/1', Advert, advert => advert.owner)
    this.dialer = new Dialer(
      host,
      {
        isLinked: peerId => this.#links.isDirect(peerId),
        wantsMore: () => this.#wantsMore(),
        isLinking: () => performance.now() - this.#lastLinkedAtMs < LULL_MS,
        isInCrowd: () => options.node !== undefined && this.#isCrowd(),
        isOwnAddress: address => this.#isOwnAddress(address),
        onFailure: (address, failure) => this.#onDialFailed(address, failure),
        onGone: peerId => this.emit('gone', peerId)
      },
      {
        isRelayed: peerId => this.#links.relayTo(peerId) !== undefined || this.#detours.wasRelayed(peerId),
        isTrying: peerId => this.#detours.isTrying(peerId),
        review: () => this.#detours.review()
      }
    )
    this.#discovery = new Discovery(host, {
      self: options.node && (() => ({ peerId: this.peerId, addresses: this.#ownAddresses() })),
      isCrowd: () => this.#isCrowd(),
      isLinked: peerId => this.nodes.has(peerId),
      onFound: (addresses, peerId) =>
        this.dialer.offer(addresses, peerId, {
          overheard: true,
          yields: peerId !== undefined && this.#goesSecond(peerId)
        })
    })
    this.#links = new Links(host, {
      hello: theirs => ({
        type: 'hello',
        self: this.self(),
        members: theirs ? this.#unknownTo(theirs) : [],
        knows: [...this.reported.keys()].filter(peerId => !this.#isUnreached(peerId)),
        adverts: options.node?.adverts() ?? []
      }),
      onHello: (peerId, hello, isDialer) => this.#onHello(peerId, hello, isDialer),
      onMessage: (peerId, message) => this.#onLinkMessage(peerId, message),
      onUnlinked: (peerId, relayId) => this.#onUnlinked(peerId, relayId),
      onDirectLost: peerId => this.dialer.redial(peerId, 0)
    })
  }

  /** Register handlers first. */
  async start(): Promise<void> {
    await this.#links.start()
    if (this.options.node) await this.host.services.circuits.accept()
    await this.host.start()
    if (this.options.node) {
      this.#presence.subscribe(presence => this.#learn(presence))
      this.#adverts.subscribe(advert => this.#onAdvert(advert))
      this.announce()
    }
    this.dialer.seed(this.options.addresses)
    if (this.options.mdns) this.#discovery.multicast.start()
    this.#stopWatching = watchAddresses(({ hasNew }) => this.#onOwnAddresses(hasNew))
  }

  async stop(): Promise<void> {
    this.#announcer.stop()
    this.removeAllListeners()
    this.#stopWatching?.()
    this.dialer.stop()
    this.#detours.stop()
    this.dht.stop()
    this.#links.stop()
    // A polite goodbye would wait for peers that are frozen or unplugged.
    const impatience = setTimeout(
      () => this.host.getConnections().forEach(connection => connection.abort(new Error('stopping'))),
      STOP_MS
    )
    await Promise.all([this.#discovery.multicast.stop(), this.host.stop()])
    clearTimeout(impatience)
  }

  /** The peers that mDNS has named, of any mesh. */
  get overheard(): ReadonlySet<string> {
    return this.#discovery.overheard
  }

  get port(): number {
    if (this.#port !== undefined) return this.#port
    const [listening] = this.host.getMultiaddrs()
    this.#port = listening && splitAddress(listening.toString()).port
    return this.#port ?? this.options.node?.port ?? 0
  }

  self(): Presence | undefined {
    const { node } = this.options
    this.#lastSelf = node && {
      ...node.describe(),
      peerId: this.peerId,
      addresses: this.#ownAddresses(),
      ...(!relayAllowed() && { refusesToRelay: true })
    }
    return this.#lastSelf
  }

  /** The connected nodes and, if this peer is one, itself as it last described itself. */
  everyNode(): Presence[] {
    const self = this.#lastSelf ?? this.self()
    return self ? [self, ...this.nodes.values()] : [...this.nodes.values()]
  }

  /** Call when something about this node has changed. */
  announce(): void {
    if (this.host.status === 'started') this.#announcer.announce()
  }

  /** By gossip, and straight to connected nodes whose subscription has not reached us yet. */
  async advertise(advert: Advert): Promise<void> {
    if (this.options.node) this.advertiseTo(this.peerId, advert)
    const reached = await this.#adverts.publish(advert)
    for (const peerId of this.nodes.keys()) if (!reached.has(peerId)) this.advertiseTo(peerId, advert)
  }

  advertiseTo(peerId: string, advert: Advert): void {
    if (peerId === this.peerId) queueMicrotask(() => this.#onAdvert(advert))
    else this.#links.send(peerId, { type: 'advert', advert })
  }

  /** Where this node, if it is one, and the connected nodes listen. Each one's likeliest address comes first. */
  nodeAddresses(): string[] {
    const isRelayed = ({ peerId }: Presence): number => Number(!this.#links.isDirect(peerId))
    const others = [...this.nodes.values()].sort(
      (a, b) => isRelayed(a) - isRelayed(b) || (a.peerId < b.peerId ? -1 : 1)
    )
    const lists = [this.#ownAddresses(), ...others.map(node => node.addresses)]
    return [...new Set([...lists.flatMap(list => list.slice(0, 1)), ...lists.flat()])]
  }

  isLinked(peerId: string): boolean {
    return this.#links.has(peerId)
  }

  /** The node through which this peer reaches that one, unless it does so directly or not at all. */
  relayTo(peerId: string): Presence | undefined {
    return this.nodes.get(this.#links.relayTo(peerId) ?? '')
  }

  /** The nodes that could carry a connection of this peer. */
  relays(): Presence[] {
    return [...this.nodes.values()].filter(node => !node.refusesToRelay && this.#links.isDirect(node.peerId))
  }

  /** Each of its addresses and each relay has been tried in vain. */
  isOutOfReach(peerId: string): boolean {
    return !this.#links.has(peerId) && this.dialer.hasFailedEverywhere(peerId) && !this.#detours.isTrying(peerId)
  }

  open<Incoming, Outgoing extends Message>(peerId: string, protocol: Protocol<Incoming>): Channel<Incoming, Outgoing> {
    return new Channel(peerId, protocol, this.#newStream(peerId, protocol))
  }

  handle<Incoming, Outgoing extends Message>(
    protocol: Protocol<Incoming>,
    accept: (channel: Channel<Incoming, Outgoing>) => void
  ): Promise<void> {
    const acceptor = (peerId: string, stream: ByteStream): void =>
      accept(new Channel(peerId, protocol, Promise.resolve(stream)))
    this.#acceptors.set(protocol.id, acceptor)
    return this.host.handle(
      protocol.id,
      ({ connection, stream }) => acceptor(connection.remotePeer.toString(), stream),
      { maxInboundStreams: 1000, maxOutboundStreams: 1000 }
    )
  }

  async #newStream(peerId: string, { id, isAssumed }: Protocol<unknown>): Promise<ByteStream> {
    if (peerId === this.peerId) {
      const accept = this.#acceptors.get(id)
      if (!accept) throw new Error(`this peer does not serve ${id}`)
      const [near, far] = streamPair()
      accept(peerId, far)
      return near
    }
    const connection = this.#links.connectionTo(peerId)
    if (connection) return connection.newStream(id, { maxOutboundStreams: 1000, negotiateFully: !isAssumed })
    // A client has no address, so the attempt ends here; it dials us when it can.
    const { addresses } = await this.host.peerStore.get(peerIdFromString(peerId))
    if (addresses.length === 0) throw new Error('the peer is not connected')
    return this.host.dialProtocol(peerIdFromString(peerId), id)
  }

  #wantsMore(): boolean {
    return this.nodes.size < (this.options.node ? MAX_NODE_LINKS : MAX_MEMBERS)
  }

  #ownAddresses(): string[] {
    const { node } = this.options
    return node ? reachableAddresses(node.host, this.port) : []
  }

  /** Until there is a new address, a cable may only be out for a moment, which connections outlast. */
  #onOwnAddresses(hasNew: boolean): void {
    if (hasNew) {
      this.host.services.tcp.dropStranded()
      this.#discovery.multicast.restart()
    }
    if (!this.options.node) return
    if (hasNew) this.dialer.resume()
    this.announce()
    this.emit('addresses')
  }

  #isOwnAddress(address: string): boolean {
    const { node } = this.options
    const { host, port } = splitAddress(address)
    return (
      node !== undefined && port === this.port && (host === node.host || (isWildcard(node.host) && isThisMachine(host)))
    )
  }

  #onDialFailed(address: string, failure: DialFailure): void {
    if (failure === 'old-release') this.emit('old-release', splitAddress(address).host)
    if (this.options.node) this.#announcer.onDialFailed()
    this.emit('dial-failed', address, failure)
  }

  #isCrowd(): boolean {
    return Math.max(this.reported.size, this.overheard.size) > FEW_NODES
  }

  #isUnreached(peerId: string): boolean {
    return !this.nodes.has(peerId) && this.dialer.hasFailedEverywhere(peerId)
  }

  /** `witness` is a node that is linked to that one. */
  #learn({ peerId, addresses }: Presence, witness?: string): void {
    this.dialer.offer(addresses, peerId, { yields: this.#goesSecond(peerId) })
    if (peerId !== this.peerId && !this.#links.has(peerId)) this.#detours.want(peerId, { witness })
  }

  /** When many nodes meet at once, one of each pair goes first, so that they do not make every connection twice. */
  #goesSecond(peerId: string): boolean {
    return this.#isCrowd() && this.options.node !== undefined && !dialsFirst(this.peerId, peerId)
  }

  #onReported(member: Presence, witness: string): void {
    if (member.peerId !== this.peerId && this.reported.size < MAX_MEMBERS) this.reported.set(member.peerId, member)
    this.#learn(member, witness)
  }

  /** With all of them in every hello, the cost of a node's links would grow with the square of the mesh. */
  #unknownTo({ self, knows }: Hello): Presence[] {
    const known = new Set([self?.peerId, ...knows])
    return [...this.nodes.values()].filter(node => !known.has(node.peerId))
  }

  #onHello(peerId: string, hello: Hello, isDialer: boolean): void {
    if (hello.self) this.#note(hello.self)
    for (const member of hello.self ? [hello.self, ...hello.members] : []) this.#onReported(member, peerId)
    this.emit('linked', peerId, hello)
    if (!hello.self) return
    this.#lastLinkedAtMs = performance.now()
    this.#detours.forget(peerId)
    this.#detours.review()
    this.emit('nodes')
    if (!this.options.node) return
    for (const member of isDialer ? this.#unknownTo(hello) : []) this.#links.send(peerId, { type: 'member', member })
    // A node cannot dial a client, so the client must hear of it.
    for (const client of this.#links.clients()) this.#links.send(client, { type: 'member', member: hello.self })
  }

  #onLinkMessage(peerId: string, message: LinkMessage): void {
    if (message.type === 'member') this.#onReported(message.member, peerId)
    else if (message.type === 'presence' && message.self.peerId === peerId) this.#onPresence(message.self)
    else if (message.type === 'advert' && message.advert.owner === peerId) this.#onAdvert(message.advert)
    else if (message.type === 'roll-call') this.emit('roll-call')
    else if (message.type === 'twin') this.emit('twin', message.senior)
  }

  #onUnlinked(peerId: string, lostRelay?: string): void {
    this.reported.delete(peerId)
    if (this.nodes.has(peerId)) this.#detours.want(peerId, { lostRelay })
    this.emit('unlinked', peerId)
    if (this.nodes.delete(peerId)) this.emit('nodes')
    // Every script is a new peer, and libp2p would remember each for good.
    else
      this.host.peerStore.delete(peerIdFromString(peerId)).catch(debug.swallow('cannot forget the client %s', peerId))
    // Between two nodes, one goes first, so that they do not both dial.
    this.dialer.redial(peerId, this.options.node && this.peerId > peerId ? 500 : 0)
  }

  #onPresence(presence: Presence): void {
    if (!this.nodes.has(presence.peerId)) return
    if (this.#note(presence)) this.#learn(presence)
    this.emit('nodes')
  }

  /** Keeps a linked node's presence. Returns whether the node has moved. */
  #note(presence: Presence): boolean {
    const before = this.nodes.get(presence.peerId)
    this.nodes.set(presence.peerId, presence)
    const hasMoved = before !== undefined && before.addresses.join() !== presence.addresses.join()
    if (hasMoved) this.emit('addresses')
    return hasMoved
  }

  #onAdvert(advert: Advert): void {
    if (advert.state === 'ended') {
      this.store.dropJob(advert.jobId)
      this.dht.dropJob(advert.jobId)
    }
    this.emit('advert', advert)
  }
}
