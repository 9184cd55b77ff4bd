// mDNS with libp2p's records. Its own module has no IPv6, withholds public addresses, and tells of each peer only once.
import { randomBytes } from 'node:crypto'
import { createSocket } from 'node:dgram'
import { isIP } from 'node:net'
import multicastDns from 'multicast-dns'
import { is } from 'valibot'
import { debugFor } from '../../base/debug.js'
import { isOnLoopback, ownAddresses, withoutPeerId } from '../../protocol/addresses.js'
import { address as Address, peerId as PeerId } from '../../protocol/messages/fields.js'

const debug = debugFor('mesh')

/** One for all meshes, so that a new node can tell its user about a mesh that it has no key for. */
const SERVICE_TAG = '_burla-node._udp.local'
/** All hear all answers. A node that starts asks at once, so others need not ask often. */
const ASK_EVERY_MS = { client: 15_000, node: 60_000 }
/** A link that has just come up loses its first packets, while the switch and the check of the address take their time. */
const CALL_OUT_AFTER_MS = [0, 3000, 12_000]
const REPEAT_AFTER_MS = 10_000
/** A node that leaves the answering to others still answers this often, in case those cannot be dialed. */
const ANSWER_ANYWAY_MS = 60_000
/** While a lab starts up, one answer serves all who have asked within this time. */
const CROWD_PAUSE_MS = 1000
const MAX_REMEMBERED = 4096
/** With more, an answer would not fit one packet. */
const MAX_ADDRESSES = 8
const PORT = 5353
const GROUP = { ip4: '224.0.0.251', ip6: 'ff02::fb' }

export interface Overheard {
  peerId: string
  addresses: string[]
}

export interface MulticastHooks {
  /** Given for a node, which answers. A client only asks. */
  self?(): Overheard
  onOverheard(peer: Overheard): void
  /** Whether enough other members answer here. Any one of them tells the asker of the rest. */
  othersAnswer(): boolean
  isCrowd(): boolean
}

interface Query {
  questions: { name: string }[]
}

type Answer = multicastDns.ResponsePacket['answers'][number]

/** One family's socket, and the groups that it sends to. */
interface Family {
  mdns: multicastDns.MulticastDNS
  groups: string[]
}

const inThisThread = new Set<Multicast>()

/** For a thread that is about to be terminated: Node aborts the process if a datagram arrives at that moment. */
export async function stopAllMulticast(): Promise<void> {
  await Promise.all([...inThisThread].map(multicast => multicast.stop()))
}

/** If every node answered every question, each would read a number of answers that grows with the square of the mesh. */
export function sparingly(answer: (query: Query) => void, hooks: MulticastHooks): (query: Query) => void {
  let answeredAtMs = performance.now()
  /** Set while an answer is put off. */
  let timer: NodeJS.Timeout | undefined
  const answerNow = (query: Query): void => {
    timer = undefined
    answeredAtMs = performance.now()
    answer(query)
  }
  return query => {
    if (timer || query.questions[0]?.name !== SERVICE_TAG) return
    const quietMs = performance.now() - answeredAtMs
    if (quietMs < ANSWER_ANYWAY_MS && hooks.othersAnswer()) return
    const isTooSoon = quietMs < CROWD_PAUSE_MS && hooks.isCrowd()
    if (isTooSoon) timer = setTimeout(answerNow, CROWD_PAUSE_MS - quietMs, query).unref()
    else answerNow(query)
  }
}

function answersFor(instance: string, { peerId, addresses }: Overheard): Answer[] {
  const data = addresses.slice(0, MAX_ADDRESSES).map(address => `dnsaddr=${address}/p2p/${peerId}`)
  return [
    { name: SERVICE_TAG, type: 'PTR', ttl: 120, data: instance },
    { name: instance, type: 'TXT', ttl: 120, data }
  ]
}

/** Anyone on the LAN may send anything. */
export function peerIn(answers: Answer[]): Overheard | undefined {
  const named = answers
    .flatMap(answer => (answer.type === 'TXT' ? answer.data : []))
    .flatMap(text => /^dnsaddr=(.*)/.exec(String(text))?.[1] ?? [])
  const peerId = named[0]?.split('/p2p/')[1]
  const addresses = named.map(withoutPeerId).filter(address => is(Address, address) && !isOnLoopback(address))
  return is(PeerId, peerId) ? { peerId, addresses: addresses.slice(0, MAX_ADDRESSES) } : undefined
}

/** IPv6 is used on each interface where this machine can be reached by it. */
function openFamilies(): Family[] {
  const own = ownAddresses().filter(({ ip, isVirtual }) => isIP(ip) === 6 && !isVirtual)
  const zones = [...new Set(own.map(({ zone }) => zone))]
  const byIp4 = { mdns: multicastDns(), groups: [GROUP.ip4] }
  if (zones.length === 0) return [byIp4]
  const socket = createSocket({ type: 'udp6', reuseAddr: true, ipv6Only: true })
  // It joins the group on each of a list of interfaces, though its types allow only one.
  const interfaces = zones.map(zone => `::%${zone}`) as unknown as string
  const mdns = multicastDns({ socket, type: 'udp6', ip: GROUP.ip6, bind: '::', interface: interfaces })
  return [byIp4, { mdns, groups: zones.map(zone => `${GROUP.ip6}%${zone}`) }]
}

function send(
  { mdns, groups }: Family,
  packet: { questions: multicastDns.QueryOutgoingPacket['questions'] } | Answer[]
): void {
  for (const address of groups) {
    const onSent = (error: Error | null): void => {
      if (error) debug('cannot send mDNS to %s: %s', address, error)
    }
    if (Array.isArray(packet)) mdns.respond(packet, { address, port: PORT }, onSent)
    else mdns.query(packet, { address, port: PORT }, onSent)
  }
}

export class Multicast {
  /** Not the peer id, which a cloned machine shares. */
  readonly #instance = `${randomBytes(8).toString('hex')}.${SERVICE_TAG}`
  /** By what was said. */
  readonly #heardAtMs = new Map<string, number>()
  /** Empty unless it is running. */
  #families: Family[] = []
  #timers: NodeJS.Timeout[] = []

  constructor(private readonly hooks: MulticastHooks) {}

  start(): void {
    inThisThread.add(this)
    this.#families = openFamilies()
    for (const family of this.#families) {
      family.mdns.on(
        'query',
        sparingly(() => this.#answer(family), this.hooks)
      )
      family.mdns.on('response', ({ answers }) => this.#hear(answers))
      family.mdns.on('error', debug.swallow('cannot use mDNS'))
    }
    this.#ask()
    this.#timers = [setInterval(() => this.#ask(), ASK_EVERY_MS[this.hooks.self ? 'node' : 'client'])]
  }

  /** For new addresses, which may be on new interfaces. Nobody else knows to ask, so a node also answers unasked. */
  restart(): void {
    if (!inThisThread.has(this)) return
    void this.stop()
    this.start()
    const callOut = (): void => {
      this.#ask()
      for (const family of this.#families) this.#answer(family)
    }
    this.#timers.push(...CALL_OUT_AFTER_MS.map(delayMs => setTimeout(callOut, delayMs)))
  }

  async stop(): Promise<void> {
    inThisThread.delete(this)
    for (const timer of this.#timers) clearTimeout(timer)
    const closing = this.#families.splice(0).map(({ mdns }) => new Promise<void>(resolve => mdns.destroy(resolve)))
    await Promise.all(closing)
  }

  #ask(): void {
    for (const family of this.#families) send(family, { questions: [{ name: SERVICE_TAG, type: 'PTR' }] })
  }

  #answer(family: Family): void {
    if (this.hooks.self) send(family, answersFor(this.#instance, this.hooks.self()))
  }

  #hear(answers: Answer[]): void {
    const isOfAnother = (answer: Answer): boolean =>
      answer.type === 'PTR' && answer.name === SERVICE_TAG && answer.data !== this.#instance
    const peer = answers.some(isOfAnother) ? peerIn(answers) : undefined
    if (!peer) return
    // While a lab starts up, each answer comes dozens of times.
    const said = `${peer.peerId} ${peer.addresses.join()}`
    if (performance.now() - (this.#heardAtMs.get(said) ?? -Infinity) < REPEAT_AFTER_MS) return
    if (this.#heardAtMs.size >= MAX_REMEMBERED) this.#heardAtMs.clear()
    this.#heardAtMs.set(said, performance.now())
    this.hooks.onOverheard(peer)
  }
}
