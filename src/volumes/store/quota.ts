import { statfsSync } from 'node:fs'
import { yieldIfBusy, Mutex } from '../../base/async.js'
import { getOrAdd } from '../../base/collections.js'
import { debugFor } from '../../base/debug.js'
import { ResourceExhaustedError } from '../../protocol/errors.js'
import { MIB } from '../../protocol/limits.js'
import type { Content, Version } from '../../protocol/messages/volume.js'
import { dutyFor, type Surroundings } from '../versions.js'
import type { Catalogues } from './catalogues.js'
import type { ContentStore } from './content-store.js'

const debug = debugFor('volume')

export const DEFAULT_VOLUME_CACHE_GB = 20
const GIB = 1024 * MIB
/** Left to the machine's owner: this much, or a twentieth of a small disk. */
const SPARE_BYTES = 2 * GIB
/** Content that no commit has named may belong to one that this node has yet to hear of. */
const UNCOMMITTED_MS = 24 * 3600_000
/** Another process that shares the store may be about to commit what it has just stored. */
const SHARED_GRACE_MS = 600_000

export interface QuotaOptions {
  nodeName: string
  /** For the replicas that it holds. Default: as much as the disk takes. */
  storeGb?: number
  /** For all other content. */
  cacheGb: number
  /** Other processes use the same store, as the embedded nodes of several scripts do. */
  isShared: boolean
}

/** Content that this node has agreed to keep, and whose commit has not come yet. */
interface Reservation {
  /** How many files it was asked for. Invariant: above 0 while it is in `#reserved`. */
  count: number
  /** When it was last asked for. */
  atMs: number
  bytes: number
}

const sum = (sizes: Iterable<number>): number => [...sizes].reduce((total, bytes) => total + bytes, 0)
const bytesOf = (contents: Content[]): number => sum(contents.map(content => content.bytes))

/** Decides what content fits on a node's disk, and removes what it no longer needs. */
export class VolumeQuota {
  /** By hash. */
  readonly #reserved = new Map<string, Reservation>()
  /** It was some file's, until that was replaced or removed. */
  readonly #released = new Set<string>()
  readonly #trims = new Mutex()
  readonly #startedAtMs = performance.now()
  /** Replicas and reservations at the last survey, plus what was admitted since. Infinite before the first, to force one. */
  #keptBytes = Infinity
  /** On its way, and not on the disk yet. */
  #incomingBytes = 0

  constructor(
    private readonly options: QuotaOptions,
    private readonly store: ContentStore,
    private readonly catalogues: Catalogues,
    private readonly around: Surroundings
  ) {}

  get cacheBytes(): number {
    return this.options.cacheGb * GIB
  }

  onChanged({ file }: Version, earlier: Version | undefined): void {
    if (earlier?.file && this.store.sizes.has(earlier.file.hash)) this.#released.add(earlier.file.hash)
    if (!file) return
    this.store.use(file.hash)
    const reservation = this.#reserved.get(file.hash)
    if (reservation && file.keepers.includes(this.around.self)) this.#unreserve(file.hash, reservation)
  }

  /** Runs `fill`, which brings that content here, if it fits on the disk. */
  async take(contents: Content[], fill: () => Promise<void>): Promise<void> {
    const missing = new Map(
      contents.filter(({ hash }) => !this.store.has(hash)).map(({ hash, bytes }) => [hash, bytes])
    )
    const bytes = sum(missing.values())
    const lackingBytes = bytes > 0 ? bytes + this.#incomingBytes - this.#freeBytes() : 0
    if (lackingBytes > 0) await this.trim(lackingBytes)
    if (bytes > 0 && this.#freeBytes() < bytes)
      throw new ResourceExhaustedError(
        `the disk of ${this.options.nodeName} has no room for more of a volume.\nFree some space there, give it another disk with --shared-dir, or use the volume with { lazy: true }.`
      )
    this.#incomingBytes += bytes
    try {
      await fill()
    } finally {
      this.#incomingBytes -= bytes
    }
  }

  /** Like `take`, for content that this node is to hold a replica of. */
  async keep(contents: Content[], fill: () => Promise<void>): Promise<void> {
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

  /** Removes what no file has any more, and the cache beyond its cap; `moreBytes` of the cache besides, if it has them. */
  trim(moreBytes = 0): Promise<void> {
    return this.#trims.run(async () => {
      const { store } = this
      this.#doom(moreBytes)
      for (const hash of store.doomed) {
        await store.remove(hash)
        store.doomed.delete(hash)
        await yieldIfBusy()
      }
      for (const hash of this.#released) if (!store.sizes.has(hash)) this.#released.delete(hash)
    })
  }

  /** Counts them toward `storeGb`, or throws. */
  #admit(contents: Content[]): void {
    const { storeGb = Infinity, nodeName } = this.options
    if (storeGb === Infinity) return
    const isTooMuch = (bytes: number): boolean => this.#keptBytes + bytes > storeGb * GIB
    let bytes = bytesOf(contents)
    // The running total is quick, and may be too high. A survey goes through every file.
    if (isTooMuch(bytes)) {
      const { kept } = this.#survey()
      bytes = bytesOf(contents.filter(({ hash }) => !kept.has(hash)))
    }
    if (isTooMuch(bytes) || storeGb === 0)
      throw new ResourceExhaustedError(
        `${nodeName} has no room for more of volumes: it keeps at most ${storeGb} GB.\nRemove files with \`burla-node volume rm\`, add a node, or raise --volume-store.`
      )
    this.#keptBytes += bytes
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

  /** Chooses what `trim` removes: all waste, and then of the cache what was used longest ago. */
  #doom(moreBytes: number): void {
    const { store } = this
    const { kept, named } = this.#survey()
    const cache = new Map<string, number>()
    for (const [hash, bytes] of store.sizes) {
      if (kept.has(hash) || this.#mayBeInUse(hash)) continue
      const isWaste = !named.has(hash) && (this.#released.has(hash) || this.#isPastItsCommit(hash))
      if (isWaste) store.doomed.add(hash)
      else cache.set(hash, bytes)
    }
    if (store.doomed.size > 0) debug('removing the content of %d files that no volume has', store.doomed.size)

    const cachedBytes = sum(cache.values())
    const mostBytes = Math.min(this.cacheBytes, cachedBytes - moreBytes)
    let leftBytes = cachedBytes
    for (const [hash, bytes] of cache) {
      if (leftBytes <= mostBytes) break
      store.doomed.add(hash)
      leftBytes -= bytes
    }
    if (leftBytes < cachedBytes) debug('evicting %d of the %d bytes in the cache', cachedBytes - leftBytes, cachedBytes)
  }

  #mayBeInUse(hash: string): boolean {
    if (this.store.isPinned(hash)) return true
    return this.options.isShared && this.store.ageMs(hash) < SHARED_GRACE_MS
  }

  /** Whether a commit of this content would have come by now. */
  #isPastItsCommit(hash: string): boolean {
    // A daemon does not remember what it reserved before it was started.
    const hasWaited = this.options.isShared || performance.now() - this.#startedAtMs > UNCOMMITTED_MS
    return hasWaited && this.store.ageMs(hash) > UNCOMMITTED_MS
  }

  /** `named` is the content here that any file has. `kept` has the size of each that must stay. */
  #survey(): { named: Set<string>; kept: Map<string, number> } {
    const named = new Set<string>()
    const kept = new Map<string, number>()
    for (const [hash, { atMs, bytes }] of this.#reserved) {
      if (performance.now() - atMs > UNCOMMITTED_MS) this.#reserved.delete(hash)
      else kept.set(hash, bytes)
    }
    for (const catalogue of this.catalogues.all()) {
      for (const { file } of catalogue.under('')) {
        if (!file || !this.store.sizes.has(file.hash)) continue
        named.add(file.hash)
        if (dutyFor(file.keepers, true, this.around) !== 'none') kept.set(file.hash, file.bytes)
      }
    }
    this.#keptBytes = sum(kept.values())
    return { named, kept }
  }

  #freeBytes(): number {
    const { bavail, blocks, bsize } = statfsSync(this.store.dir)
    return bavail * bsize - Math.min(SPARE_BYTES, (blocks * bsize) / 20)
  }
}
