import { join } from 'node:path'
import { isDeepStrictEqual } from 'node:util'
import * as v from 'valibot'
import { StoredFile } from '../../machine/home/stored-file.js'
import type { Members } from '../../mesh/members.js'
import type { Mesh } from '../../mesh/mesh.js'
import { QUEUES } from '../../mesh/requests.js'
import { MAX_MEMBERS } from '../../protocol/limits.js'
import { type Holding, type Listing, Listings } from '../../protocol/messages/queue.js'
import { type Holder, holdersByQueue, mergeListings } from '../../protocol/queues/listings.js'

const DAY_MS = 24 * 3600_000
/** A node that has been silent for so long is not coming back. One that runs publishes at least daily. */
const FORGET_AFTER_MS = 30 * DAY_MS
/** The gap between two publications doubles while changes keep coming, as they do with each call of a deployment. */
const LEAST_GAP_MS = 100
const MOST_GAP_MS = 3000
const SAVE_AFTER_MS = 2000

/** Which node keeps which queues. Every node has all of it, so that it can tell of queues whose keepers are off. */
export class Directory {
  readonly #file: StoredFile<{ listings: Listing[] }>
  /** By peer id. Only its own node makes a listing. */
  #listings: Map<string, Listing>
  /** `#listings` by queue. Undefined from a change until it is next needed. */
  #holders: Map<string, Holder[]> | undefined
  #publishedAtMs = -Infinity
  #gapMs = LEAST_GAP_MS
  #saving: NodeJS.Timeout | undefined

  constructor(
    private readonly mesh: Mesh,
    private readonly options: { nodeName: () => string; dir: string; members: Members },
    private readonly holdings: () => Holding[]
  ) {
    this.#file = new StoredFile(join(options.dir, 'directory.json'), 1, v.object({ listings: Listings }), '')
    this.#listings = mergeListings(this.#file.readIfIntact()?.listings ?? [])
    mesh.on('linked', (peerId, { self }) => {
      const isNode = self !== undefined
      if (isNode) void this.#send([peerId], this.current())
    })
  }

  /** With this node's own listing as it is now. */
  current(): Listing[] {
    void this.publish()
    return [...this.#listings.values()].filter(listing => this.#counts(listing))
  }

  merge(listings: Listing[]): void {
    const merged = mergeListings([...this.#listings.values(), ...listings.filter(listing => this.#counts(listing))])
    const hasNews = [...merged].some(([node, listing]) => this.#listings.get(node) !== listing)
    if (!hasNews) return
    const newestFirst = [...merged].sort(([, a], [, b]) => b.revision - a.revision)
    this.#listings = new Map(newestFirst.slice(0, MAX_MEMBERS))
    this.#holders = undefined
    this.#saving ??= setTimeout(() => this.save(), SAVE_AFTER_MS).unref()
  }

  /** The other nodes that keep the queue, as far as they have said. */
  holdersOf(queue: string): Holder[] {
    this.#holders ??= holdersByQueue(this.#listings.values())
    const holders = this.#holders.get(queue) ?? []
    return holders.filter(({ listing }) => listing.node !== this.mesh.peerId && this.#counts(listing))
  }

  absentHoldersOf(queue: string): Holder[] {
    return this.holdersOf(queue).filter(({ listing }) => !this.mesh.nodes.has(listing.node))
  }

  nameOf(peerId: string): string {
    const known = this.mesh.nodes.get(peerId)?.name ?? this.options.members.nameOf(peerId)
    return known ?? this.#listings.get(peerId)?.name ?? `the node …${peerId.slice(-8)}`
  }

  /** Call often. */
  publishInTurn(): void {
    if (performance.now() - this.#publishedAtMs >= this.#gapMs) void this.publish()
  }

  /** Tells all nodes what this one keeps, if that has changed. */
  async publish(signal?: AbortSignal): Promise<void> {
    const { peerId: node } = this.mesh
    const name = this.options.nodeName()
    const last = this.#listings.get(node)
    const queues = this.holdings()
    const isOld = queues.length > 0 && Date.now() - (last?.revision ?? 0) > DAY_MS
    if (!isOld && isDeepStrictEqual(queues, last?.queues ?? [])) return
    const wasQuiet = performance.now() - this.#publishedAtMs > 2 * MOST_GAP_MS
    this.#gapMs = wasQuiet ? LEAST_GAP_MS : Math.min(MOST_GAP_MS, 2 * this.#gapMs)
    this.#publishedAtMs = performance.now()
    const listing = { node, name, revision: Math.max(Date.now(), (last?.revision ?? 0) + 1), queues }
    this.merge([listing])
    await this.#send([...this.mesh.nodes.keys()], [listing], signal)
  }

  save(): void {
    if (!this.#saving) return
    clearTimeout(this.#saving)
    this.#saving = undefined
    this.#file.writeIfPossible({ listings: [...this.#listings.values()].filter(listing => this.#counts(listing)) })
  }

  #counts({ node, revision }: Listing): boolean {
    if (node === this.mesh.peerId || this.mesh.nodes.has(node)) return true
    return Date.now() - revision < FORGET_AFTER_MS && !this.options.members.isGoneForGood(node)
  }

  async #send(peerIds: string[], listings: Listing[], signal?: AbortSignal): Promise<void> {
    if (listings.length > 0) await QUEUES.requestAll(this.mesh, peerIds, 'directory', { listings }, signal)
  }
}
