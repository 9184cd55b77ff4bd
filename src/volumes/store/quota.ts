import { statfsSync } from 'node:fs'
import { yieldIfBusy, Mutex } from '../../base/async.js'
import { getOrAdd } from '../../base/collections.js'
import { debugFor } from '../../base/debug.js'
import { ResourceExhaustedError } from '../../protocol/errors.js'
import { MIB } from '../../protocol/limits.js'
import type { Content } from '../../protocol/messages/volume.js'
import { bytesOf, type Claim, collect, strongestOf } from '../duties.js'
import type { ContentStore } from './content-store.js'

const debug = debugFor('volume')

/** By default, the cache takes this much or that share of the disk, whichever is more. */
export const DEFAULT_VOLUME_CACHE_GB = 20
const DEFAULT_CACHE_SHARE = 1 / 10
const GIB = 1024 * MIB
/** Left to the machine's owner: this much, or a twentieth of a small disk. */
const SPARE_BYTES = 2 * GIB
/** For calls, whose writes we cannot make room for. History leaves this much of the disk free, or as much as it takes. */
const SHARE_FREE_OF_HISTORY = 1 / 4
/** Content that no commit has named may belong to one that this node has yet to hear of. */
const UNCOMMITTED_MS = 24 * 3600_000
/** Another process that shares the store may be about to commit what it has just stored. */
const SHARED_GRACE_MS = 600_000

export interface QuotaOptions {
  nodeName: () => string
  /** For the replicas that it holds, with their history. Default: as much as the disk takes. */
  storeGb?: number
  /** For all other content. */
  cacheGb?: number
  /** Other processes use the same store, as the embedded nodes of several scripts do. */
  isShared: boolean
}

/** One user of the store, such as the volumes. It says why it needs which of the content that is there. */
export type Claimant = (has: (hash: string) => boolean) => Iterable<Claim>

/** Content that this node has agreed to keep, and whose commit has not come yet. */
interface Reservation {
  /** How many files it was asked for. Invariant: above 0 while it is in `#reserved`. */
  count: number
  /** When it was last asked for. */
  atMs: number
  bytes: number
}

const bytesWith = (need: Claim['need'], claims: Iterable<Claim>): number =>
  bytesOf([...claims].filter(claim => claim.need === need))

/** Decides what content fits on a node's disk, and removes what it no longer needs. */
export class Quota {
  /** The last trim passed over content that was pinned, and that may be due for removal. */
  hasSparedPinned = false
  /** By hash. */
  readonly #reserved = new Map<string, Reservation>()
  /** It has had a claim, and may have none now. */
  readonly #released = new Set<string>()
  readonly #trims = new Mutex()
  readonly #startedAtMs = performance.now()
  /** Replicas and reservations at the last survey, plus what was admitted since. Infinite before the first, to force one. */
  #keptBytes = Infinity
  /** At the last survey. */
  #historyBytes = 0
  /** On its way, and not on the disk yet. */
  #incomingBytes = 0
  #defaultCacheBytes: number | undefined

  /** `onShortage` lets go of what is pinned only in case it is used again. */
  constructor(
    private readonly options: QuotaOptions,
    private readonly store: ContentStore,
    private readonly claimants: Claimant[],
    private readonly onShortage?: () => void
  ) {}

  get cacheBytes(): number {
    const { cacheGb } = this.options
    if (cacheGb !== undefined) return cacheGb * GIB
    this.#defaultCacheBytes ??= Math.max(DEFAULT_VOLUME_CACHE_GB * GIB, DEFAULT_CACHE_SHARE * this.#disk().diskBytes)
    return this.#defaultCacheBytes
  }

  /** What can be written without removing anything. */
  get freeBytes(): number {
    const { freeBytes, diskBytes } = this.#disk()
    return freeBytes - Math.min(SPARE_BYTES, diskBytes / 20) - this.#incomingBytes
  }

  /** A claim on it has ended. If that was the last, it is waste at once. */
  release(hash: string): void {
    if (this.store.sizes.has(hash)) this.#released.add(hash)
  }

  /** A claim has come for content that this node was asked to `keep`. */
  confirm(hash: string): void {
    const reservation = this.#reserved.get(hash)
    if (reservation) this.#unreserve(hash, reservation)
  }

  /** Has the cache and history make way for that much, as far as they can. */
  async makeWay(bytes: number): Promise<void> {
    const shortBytes = bytes > 0 ? bytes - this.freeBytes : 0
    if (shortBytes <= 0) return
    this.onShortage?.()
    await this.trim(shortBytes)
  }

  /** Runs `write`, which takes that much of the disk, if it fits. The cache and history make way for it. */
  async makeRoom<T>(bytes: number, write: () => Promise<T>): Promise<T> {
    await this.makeWay(bytes)
    // What is on its way may be written in part, so it is not counted against this once more.
    if (bytes > 0 && this.freeBytes + this.#incomingBytes < bytes)
      throw new ResourceExhaustedError(
        `the disk of ${this.options.nodeName()} has no room for more of a volume, or of a job's files.\nFree some space there, give it another disk with --shared-dir, or use the volume with { lazy: true }.`
      )
    this.#incomingBytes += bytes
    try {
      return await write()
    } finally {
      this.#incomingBytes -= bytes
    }
  }

  /** Runs `fill`, which brings that content here, if it fits on the disk. Nothing makes way for history. */
  async take(contents: Content[], fill: () => Promise<void>, isHistory = false): Promise<void> {
    const missing = new Map(contents.filter(({ hash }) => !this.store.has(hash)).map(one => [one.hash, one]))
    const bytes = bytesOf(missing.values())
    if (isHistory && bytes > 0) this.#admitHistory(bytes)
    await this.makeRoom(bytes, fill)
  }

  /** Like `take`, for content that this node is to hold a replica of. */
  async keep(contents: Content[], fill: () => Promise<void>, isHistory = false): Promise<void> {
    if (isHistory) this.#admitHistory(bytesOf(contents))
    this.#admit(contents)
    const unpin = this.store.pin(contents.map(content => content.hash))
    const reserved = contents.map(content => ({ hash: content.hash, reservation: this.#reserve(content) }))
    try {
      await this.take(contents, fill)
      for (const { hash } of contents) this.store.renew(hash)
    } catch (error) {
      for (const { hash, reservation } of reserved) this.#unreserve(hash, reservation)
      throw error
    } finally {
      unpin()
    }
  }

  /** Removes waste, and the cache and history beyond their caps; `shortBytes` of them besides, if they have it. */
  trim(shortBytes = 0): Promise<void> {
    return this.#trims.run(async () => {
      const { store } = this
      this.#doom(shortBytes)
      for (const hash of store.doomed) {
        await store.remove(hash)
        store.doomed.delete(hash)
        await yieldIfBusy()
      }
      for (const hash of this.#released) if (!store.sizes.has(hash)) this.#released.delete(hash)
    })
  }

  /** Counts them toward `storeGb`, or throws. History does not count, since it makes way. */
  #admit(contents: Content[]): void {
    const { storeGb = Infinity, nodeName } = this.options
    if (storeGb === Infinity) return
    const isTooMuch = (bytes: number): boolean => this.#keptBytes + bytes > storeGb * GIB
    let bytes = bytesOf(contents)
    // The running total is quick, and may be too high. A survey goes through every file.
    if (isTooMuch(bytes)) {
      const claims = this.#survey()
      bytes = bytesOf(contents.filter(({ hash }) => claims.get(hash)?.need !== 'replica'))
    }
    if (isTooMuch(bytes) || storeGb === 0)
      throw new ResourceExhaustedError(
        `${nodeName()} has no room for more of volumes: it keeps at most ${storeGb} GB.\nRemove files with \`burla-node volume rm\`, add a node, or raise --volume-store.`
      )
    this.#keptBytes += bytes
  }

  #admitHistory(bytes: number): void {
    this.#survey()
    const fits = this.#historyBytes + bytes <= this.#mostHistoryBytes() && bytes <= this.freeBytes
    if (!fits) throw new ResourceExhaustedError(`${this.options.nodeName()} has no room for earlier versions of files.`)
  }

  /** As of the last survey. */
  #mostHistoryBytes(): number {
    const { storeGb = Infinity } = this.options
    const { freeBytes, diskBytes } = this.#disk()
    const roomBytes = freeBytes + this.#historyBytes
    const onDiskBytes = Math.max(roomBytes - SHARE_FREE_OF_HISTORY * diskBytes, roomBytes / 2)
    return Math.min(onDiskBytes, storeGb * GIB - this.#keptBytes)
  }

  #reserve({ hash, bytes }: Content): Reservation {
    const reservation = getOrAdd(this.#reserved, hash, () => ({ count: 0, atMs: 0, bytes }))
    reservation.count++
    reservation.atMs = performance.now()
    reservation.bytes = bytes
    return reservation
  }

  #unreserve(hash: string, reservation: Reservation): void {
    reservation.count--
    if (reservation.count === 0) this.#reserved.delete(hash)
  }

  /** Chooses what `trim` removes. */
  #doom(shortBytes: number): void {
    const { store } = this
    const claimed = this.#survey()
    const claims: Claim[] = []
    this.hasSparedPinned = false
    for (const [hash, bytes] of store.sizes) {
      if (store.isPinned(hash)) this.hasSparedPinned = true
      if (this.#mayBeInUse(hash)) continue
      claims.push(claimed.get(hash) ?? { hash, bytes, need: this.#needOfUnclaimed(hash), rank: [-1] })
    }
    // History is not given up for something that would not fit even then.
    const isHistoryAtStake = shortBytes <= bytesOf(claims) - bytesWith('replica', claims)
    this.#historyBytes = bytesWith('history', claims)
    const room = { cacheBytes: this.cacheBytes, historyBytes: this.#mostHistoryBytes(), shortBytes, isHistoryAtStake }
    const doomed = collect(claims, room)
    for (const { hash } of doomed) store.doomed.add(hash)
    for (const need of new Set(doomed.map(claim => claim.need)))
      debug('removing %d bytes of %s from the store', bytesWith(need, doomed), need)
  }

  #mayBeInUse(hash: string): boolean {
    if (this.store.isPinned(hash)) return true
    return this.options.isShared && this.store.ageMs(hash) < SHARED_GRACE_MS
  }

  /** Content whose claim may yet come is the first of the history to go, since it may be a last copy. */
  #needOfUnclaimed(hash: string): Claim['need'] {
    if (this.#released.has(hash)) return 'waste'
    if (this.store.ageMs(hash) <= UNCOMMITTED_MS) return 'history'
    // A daemon does not remember what it reserved before it was started.
    const hasWaited = this.options.isShared || performance.now() - this.#startedAtMs > UNCOMMITTED_MS
    return hasWaited ? 'waste' : 'cache'
  }

  /** The strongest claim on each piece of content, by its hash. */
  #survey(): Map<string, Claim> {
    const has = (hash: string): boolean => this.store.sizes.has(hash)
    const all = this.claimants.flatMap(claimant => [...claimant(has)])
    for (const [hash, { atMs, bytes }] of this.#reserved) {
      if (performance.now() - atMs > UNCOMMITTED_MS) this.#reserved.delete(hash)
      else all.push({ hash, bytes, need: 'replica', rank: [] })
    }
    const claims = strongestOf(all)
    this.#keptBytes = bytesWith('replica', claims.values())
    this.#historyBytes = bytesWith('history', claims.values())
    return claims
  }

  #disk(): { freeBytes: number; diskBytes: number } {
    this.store.makeFolders()
    const { bavail, blocks, bsize } = statfsSync(this.store.dir)
    return { freeBytes: bavail * bsize, diskBytes: blocks * bsize }
  }
}
