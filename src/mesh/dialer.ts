import type { Connection } from '@libp2p/interface'
import { multiaddr } from '@multiformats/multiaddr'
import { debugFor } from '../base/debug.js'
import { present } from '../base/invariant.js'
import { networkCards } from '../protocol/addresses.js'
import { codeOf } from '../protocol/errors.js'
import { MAX_MEMBERS } from '../protocol/limits.js'
import type { Host } from './host/host.js'
import { CONNECTED } from './wire/transport.js'

const debug = debugFor('mesh')

export const DIAL_MS = 10_000
/** A peer's addresses are tried side by side, each with a small head start over the next. */
const STAGGER_MS = 200
/** TCP gets through in this time even to a busy machine, unless a firewall drops it or the machine is off. */
const STUCK_MS = 300
/** How long a dial that yields waits at least, and at most. */
const YIELD_MS = { least: 500, most: 20_000 }
/** Handshakes that all start together on busy machines all run out of time. One more may start after a while with none. */
const PACE = { atOnce: 3, oneMoreAfterMs: 2000 }
const MAX_TARGETS = 4 * MAX_MEMBERS

export type DialFailure = 'wrong-key' | 'old-release' | 'refused' | 'self' | 'no-route' | 'no-answer'

export interface Target {
  address: string
  /** Who was last said or found to be there. */
  peerId?: string
  /** A dial here has reached that peer. Invariant: `peerId` is then set. */
  answered: boolean
  /** Only mDNS or the DHT has named it, so it may well belong to another mesh. */
  overheard: boolean
  /** Failed dials in a row, which set the pause before the next. */
  failures: number
  /** Why the last dial failed. Undefined after one that succeeded, and after `resume`. */
  failure?: DialFailure
  dialing: boolean
  /** Since the last word of the peer, a dial has failed or is stuck, and no later one has got through. */
  isBlocked: boolean
  /** The peer is to dial first. Until this time, our dial waits for a lull in new links. */
  yieldsUntilMs?: number
  /** Set while the next dial waits for its time. */
  timer?: NodeJS.Timeout
}

export interface DialerHooks {
  /** By a direct connection. A peer that is linked through a relay is still dialed. */
  isLinked(peerId: string): boolean
  /** False once this peer has as many connections as it wants. */
  wantsMore(): boolean
  /** True while new links keep coming. */
  isLinking(): boolean
  /** True for a node of a large mesh, whose first dials are paced. A script is in a hurry. */
  isInCrowd(): boolean
  isOwnAddress(address: string): boolean
  onFailure(address: string, failure: DialFailure): void
  /** The port at which this peer used to answer is closed. */
  onGone(peerId: string): void
}

/** What the dialer has to do with the other way of reaching a peer. */
export interface RelayHooks {
  /** The peer is linked through a relay, or was until it was lost. */
  isRelayed(peerId: string): boolean
  /** Some relay may yet reach it. */
  isTrying(peerId: string): boolean
  /** `isBlocked` may have become true of some peer. */
  review(): void
}

const NO_ROUTE = new Set(['ENETUNREACH', 'EADDRNOTAVAIL', 'EAFNOSUPPORT'])

const isIp6 = (address: string): boolean => address.startsWith('/ip6/')

function classify(error: unknown): DialFailure {
  const name = error instanceof Error ? error.name : undefined
  if (name === 'WrongKeyError') return 'wrong-key'
  if (name === 'OldReleaseError') return 'old-release'
  // A dial in libp2p raises this only when the peer at the address has our own id.
  if (name === 'InvalidPeerIdError') return 'self'
  if (NO_ROUTE.has(codeOf(error) ?? '')) return 'no-route'
  return codeOf(error) === 'ECONNREFUSED' ? 'refused' : 'no-answer'
}

/** A node that has moved often has many addresses, and a relay is asked only when all have been tried. */
const staggerMs = (rank: number): number => Math.min(rank, 5) * STAGGER_MS

function backoffMs({ failures, failure }: Target): number {
  const jitter = 0.75 + Math.random() / 2
  // Neither passes until someone restarts that node, which then dials us.
  if (failure === 'wrong-key' || failure === 'old-release') return Math.min(60_000, 2000 * 2 ** failures) * jitter
  // After some minutes a machine is likely off for the night. When it returns, it dials the others itself.
  const ceilingMs = failures > 150 ? 20_000 : 2500
  return Math.min(ceilingMs, 50 * 2 ** failures) * jitter
}

/** libp2p dials nothing by itself. This keeps trying every known address whose peer is not connected. */
export class Dialer {
  readonly #targets = new Map<string, Target>()
  /** The paced dials that are under way. */
  readonly #paced = new Set<Target>()
  /** Those that wait for one of them to end, oldest first. */
  readonly #inLine = new Set<Target>()
  #lastPacedAtMs = -Infinity
  #paused = false
  #stopped = false

  constructor(
    private readonly host: Host,
    private readonly hooks: DialerHooks,
    private readonly relays?: RelayHooks
  ) {}

  /** Addresses from a token or file, which may belong to any number of peers. */
  seed(addresses: string[]): void {
    const ip6DelayMs = this.#ip6DelayMs(addresses)
    for (const address of addresses) this.offer([address], undefined, { delayMs: isIp6(address) ? ip6DelayMs : 0 })
  }

  /** Fresh word that one peer is at these addresses. */
  offer(addresses: string[], peerId?: string, { yields = false, overheard = false, delayMs = 0 } = {}): void {
    if (peerId === this.host.peerId.toString()) return
    for (const [rank, address] of addresses.filter(one => !this.hooks.isOwnAddress(one)).entries()) {
      const target = this.#targets.get(address) ?? this.#add(address)
      if (peerId && target.peerId !== peerId) {
        target.peerId = peerId
        target.answered = false
      }
      target.overheard &&= overheard
      const isOfAnotherMesh = overheard && target.failure === 'wrong-key'
      const isDueAnyway = target.timer !== undefined && target.failures === 0
      const isLinked = peerId !== undefined && this.hooks.isLinked(peerId)
      if (isOfAnotherMesh || isDueAnyway || isLinked) continue
      target.yieldsUntilMs = yields ? performance.now() + YIELD_MS.most : undefined
      this.#tryAfresh(target, (yields ? YIELD_MS.least : delayMs) + staggerMs(rank))
    }
  }

  redial(peerId: string, delayMs: number): void {
    const targets = this.#targetsOf(peerId)
    for (const [rank, target] of targets.sort((a, b) => Number(b.answered) - Number(a.answered)).entries()) {
      target.failures = 0
      target.yieldsUntilMs = undefined
      this.#tryAfresh(target, delayMs + staggerMs(rank))
    }
  }

  /** Stops retrying until `resume`. A script that has no job need not look for nodes. */
  pause(): void {
    this.#paused = true
  }

  /** Forgets past failures, for a caller that wants to know how things stand now. */
  resume(): void {
    this.#paused = false
    const ip6DelayMs = this.#ip6DelayMs([...this.#targets.keys()])
    for (const target of this.#targets.values()) {
      if (target.peerId && this.hooks.isLinked(target.peerId)) continue
      target.failures = 0
      target.failure = undefined
      this.#schedule(target, isIp6(target.address) ? ip6DelayMs : 0)
    }
  }

  /** Known, not connected, and left to this dialer to win back. */
  isAway(peerId: string): boolean {
    return (
      !this.hooks.isLinked(peerId) && this.#targetsOf(peerId).some(target => target.failures > 0 || target.answered)
    )
  }

  hasFailedEverywhere(peerId: string): boolean {
    return this.#targetsOf(peerId).every(target => target.failures > 0)
  }

  /** Unlike `hasFailedEverywhere`, this does not wait for a dial's time to run out. */
  isBlocked(peerId: string): boolean {
    return this.#targetsOf(peerId).every(target => target.isBlocked)
  }

  /** What happened at each address so far. There is no failure while the first attempt is under way. */
  outcomes(): Pick<Target, 'address' | 'peerId' | 'failure' | 'overheard'>[] {
    return [...this.#targets.values()]
  }

  stop(): void {
    this.#stopped = true
    for (const target of this.#targets.values()) clearTimeout(target.timer)
  }

  /** Of a peer that only ever dialed us, we do not know which address was the right one. A firewall may refuse too. */
  #isGone({ answered, peerId }: Target): boolean {
    if (!peerId || this.relays?.isRelayed(peerId)) return false
    if (answered) return true
    if (this.hooks.isLinked(peerId) || this.relays?.isTrying(peerId)) return false
    return this.#targetsOf(peerId).every(({ failure }) => failure === 'refused' || failure === 'no-route')
  }

  /** Nothing says which of these belong to one node. With a head start for IPv4, it is not dialed by both. */
  #ip6DelayMs(addresses: string[]): number {
    const hasBoth = addresses.some(isIp6) && !addresses.every(isIp6)
    return hasBoth && networkCards('0.0.0.0').length > 0 ? STAGGER_MS : 0
  }

  #tryAfresh(target: Target, delayMs: number): void {
    if (!target.dialing) target.isBlocked = false
    this.#schedule(target, delayMs)
  }

  #targetsOf(peerId: string): Target[] {
    return [...this.#targets.values()].filter(target => target.peerId === peerId)
  }

  #add(address: string): Target {
    if (this.#targets.size >= MAX_TARGETS) {
      const worst = [...this.#targets.values()].reduce((a, b) => (b.failures > a.failures ? b : a))
      clearTimeout(worst.timer)
      this.#targets.delete(worst.address)
    }
    const target: Target = { address, answered: false, overheard: true, failures: 0, dialing: false, isBlocked: false }
    this.#targets.set(address, target)
    return target
  }

  #schedule(target: Target, delayMs: number): void {
    if (target.dialing || this.#stopped || !this.#targets.has(target.address)) return
    clearTimeout(target.timer)
    target.timer = setTimeout(() => void this.#dial(target), delayMs)
  }

  async #dial(target: Target): Promise<void> {
    target.timer = undefined
    this.#inLine.delete(target)
    if ((this.#paused && target.failures > 0) || (target.peerId && this.hooks.isLinked(target.peerId))) return
    if (!this.hooks.wantsMore()) return this.#schedule(target, 30_000)
    const isYielding = performance.now() < (target.yieldsUntilMs ?? 0) && this.hooks.isLinking()
    if (isYielding) return this.#schedule(target, YIELD_MS.least)
    target.yieldsUntilMs = undefined
    if (!this.#takeTurn(target)) return this.#schedule(target, PACE.oneMoreAfterMs)
    target.dialing = true
    try {
      const connection = await this.#connect(target)
      target.dialing = false
      target.peerId = connection.remotePeer.toString()
      target.answered = true
      target.failures = 0
      target.failure = undefined
      // Does nothing if a link has come up by then.
      this.#schedule(target, DIAL_MS / 4)
    } catch (error) {
      if (this.#stopped) return
      const failure = classify(error)
      debug('cannot dial %s (%s): %s', target.address, failure, error)
      target.dialing = false
      target.isBlocked = true
      target.failures++
      target.failure = failure
      if (failure === 'refused' && this.#isGone(target))
        this.hooks.onGone(present(target.peerId, 'a peer that is gone was known'))
      this.hooks.onFailure(target.address, failure)
      if (failure !== 'self') this.#schedule(target, backoffMs(target))
    } finally {
      this.#moveOn(target)
    }
  }

  /** A dial that has ended or is stuck holds up neither the next in line nor a relay. */
  #moveOn(target: Target): void {
    if (this.#paced.delete(target)) this.#callNext()
    this.relays?.review()
  }

  async #connect(target: Target): Promise<Connection> {
    const stuck = setTimeout(() => {
      target.isBlocked = true
      this.#moveOn(target)
    }, STUCK_MS)
    const onProgress = ({ type }: { type: string }): void => {
      if (type !== CONNECTED) return
      clearTimeout(stuck)
      target.isBlocked = false
    }
    try {
      // With a peer id in the address, libp2p would queue this behind a dial of the same peer's dead address.
      return await this.host.dial(multiaddr(target.address), { signal: AbortSignal.timeout(DIAL_MS), onProgress })
    } finally {
      clearTimeout(stuck)
    }
  }

  /** Only first dials of peers that were just named are paced, so machines that are off hold nothing up. */
  #takeTurn(target: Target): boolean {
    const isPaced = target.peerId !== undefined && target.failures === 0 && this.hooks.isInCrowd()
    if (!isPaced) return true
    const isMoving = performance.now() - this.#lastPacedAtMs < PACE.oneMoreAfterMs
    if (this.#paced.size >= PACE.atOnce && isMoving) {
      this.#inLine.add(target)
      return false
    }
    this.#paced.add(target)
    this.#lastPacedAtMs = performance.now()
    return true
  }

  #callNext(): void {
    for (const target of this.#inLine) {
      this.#inLine.delete(target)
      const isLinked = target.peerId !== undefined && this.hooks.isLinked(target.peerId)
      if (!isLinked) return this.#schedule(target, 0)
    }
  }
}
