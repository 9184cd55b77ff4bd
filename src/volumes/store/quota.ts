import { statfsSync } from 'node:fs'
import { yieldIfBusy, Mutex } from '../../base/async.js'
import { ResourceExhaustedError } from '../../protocol/errors.js'
import { MIB } from '../../protocol/limits.js'
import { type Content, type Version } from '../../protocol/messages/volume.js'
import { dutyFor, type Surroundings } from '../versions.js'
import type { Catalogues } from './catalogues.js'
import type { ContentStore } from './content-store.js'

export const DEFAULT_VOLUME_CACHE_GB = 20
const GIB = 1024 * MIB
/** Left to the machine's owner: this much, or a twentieth of a small disk. */
const SPARE_BYTES = 2 * GIB
/** Content that no commit has named may belong to one that this node has yet to hear of. */
const UNCLAIMED_MS = 24 * 3600_000
/** Another process that shares the store may be about to commit what it has just stored. */
const SHARED_GRACE_MS = 600_000

export interface RoomOptions {
  nodeName: string
  /** For the copies that it keeps. Default: what the disk has room for. */
  storeGb?: number
  cacheGb: number
  isShared: boolean
}

/** Decides what content a node has room for, and removes what it no longer needs. */
export class VolumeQuota {
  /** Kept at someone's request, whose commit has not come yet. */
  readonly #promised = new Map<string, { count: number; atMs: number; bytes: number }>()
  /** It was some file's, until that was replaced or removed. */
  readonly #released = new Set<string>()
  readonly #trims = new Mutex()
  readonly #startedAtMs = performance.now()
  #keptBytes = Infinity
  /** On its way, and not on the disk yet. */
  #incomingBytes = 0

  constructor(
    private readonly options: RoomOptions,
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
    const promise = file.keepers.includes(this.around.self) ? this.#promised.get(file.hash) : undefined
    if (promise && --promise.count === 0) this.#promised.delete(file.hash)
  }

  /** Runs `fill`, which brings that content here, if the disk has room for it. */
  async take(contents: Content[], fill: () => Promise<void>): Promise<void> {
    const missing = new Map(
      contents.filter(({ hash }) => !this.store.has(hash)).map(({ hash, bytes }) => [hash, bytes])
    )
    const bytes = [...missing.values()].reduce((sum, size) => sum + size, 0)
    if (bytes > 0 && this.#freeBytes() < bytes + this.#incomingBytes)
      await this.trim(bytes + this.#incomingBytes - this.#freeBytes())
    if (bytes > 0 && this.#freeBytes() < bytes)
      throw new ResourceExhaustedError(
        `the disk of ${this.options.nodeName} has no room for more of a volume.\nFree some space there, give it another disk with --shared-dir, or use the volume with { lazy: true }.`
      )
    this.#incomingBytes += bytes
    await fill().finally(() => (this.#incomingBytes -= bytes))
  }

  /** Like `take`, for content that this node is to be a keeper of. */
  async keep(contents: Content[], fill: () => Promise<void>): Promise<void> {
    const { storeGb = Infinity, nodeName } = this.options
    const hashes = contents.map(content => content.hash)
    if (storeGb < Infinity) {
      let bytes = contents.reduce((sum, content) => sum + content.bytes, 0)
      if (this.#keptBytes + bytes > storeGb * GIB) {
        const { kept } = this.#survey()
        bytes = contents.reduce((sum, content) => sum + (kept.has(content.hash) ? 0 : content.bytes), 0)
      }
      if (this.#keptBytes + bytes > storeGb * GIB || storeGb === 0)
        throw new ResourceExhaustedError(
          `${nodeName} has no room for more of volumes: it keeps at most ${storeGb} GB.\nRemove files with \`burla-node volume rm\`, add a node, or raise --volume-store.`
        )
      this.#keptBytes += bytes
    }
    const unpin = this.store.pin([...hashes])
    const promises = contents.map(({ hash, bytes }) => this.#promise(hash, bytes))
    try {
      await this.take(contents, fill)
      for (const hash of hashes) this.store.renew(hash)
    } catch (error) {
      for (const [at, promise] of promises.entries()) if (--promise.count === 0) this.#promised.delete(hashes[at]!)
      throw error
    } finally {
      unpin()
    }
  }

  /** Removes what no file has any more, and the cache beyond its cap; `moreBytes` of the cache besides, if it has them. */
  trim(moreBytes = 0): Promise<void> {
    return this.#trims.run(async () => {
      const { store } = this
      const { kept, named } = this.#survey()
      const isFree = (hash: string): boolean =>
        !kept.has(hash) && !store.isPinned(hash) && !(this.options.isShared && store.ageMs(hash) < SHARED_GRACE_MS)
      const spare = [...store.sizes].filter(([hash]) => isFree(hash))
      const isOld = (hash: string): boolean =>
        (this.options.isShared || performance.now() - this.#startedAtMs > UNCLAIMED_MS) &&
        store.ageMs(hash) > UNCLAIMED_MS
      const isWaste = (hash: string): boolean => !named.has(hash) && (this.#released.has(hash) || isOld(hash))
      const cache = spare.filter(([hash]) => !(isWaste(hash) && store.doomed.add(hash)))
      let bytes = cache.reduce((sum, [, size]) => sum + size, 0)
      const mostBytes = Math.min(this.cacheBytes, bytes - moreBytes)
      for (const [hash, size] of cache) {
        if (bytes <= mostBytes) break
        store.doomed.add(hash)
        bytes -= size
      }
      for (const hash of store.doomed) {
        await store.remove(hash)
        store.doomed.delete(hash)
        await yieldIfBusy()
      }
      for (const hash of this.#released) if (!store.sizes.has(hash)) this.#released.delete(hash)
    })
  }

  #promise(hash: string, bytes: number): { count: number } {
    const promise = Object.assign(this.#promised.get(hash) ?? { count: 0 }, { atMs: performance.now(), bytes })
    promise.count++
    this.#promised.set(hash, promise)
    return promise
  }

  /** The content that any file has, and that of which this node's copy is needed. */
  #survey(): { named: Set<string>; kept: Map<string, number> } {
    const [named, kept] = [new Set<string>(), new Map<string, number>()]
    for (const [hash, { atMs, bytes }] of this.#promised) {
      if (performance.now() - atMs > UNCLAIMED_MS) this.#promised.delete(hash)
      else kept.set(hash, bytes)
    }
    for (const catalogue of this.catalogues.all()) {
      for (const { file } of catalogue.under('')) {
        if (!file || !this.store.sizes.has(file.hash)) continue
        named.add(file.hash)
        if (dutyFor(file.keepers, true, this.around) !== 'none') kept.set(file.hash, file.bytes)
      }
    }
    this.#keptBytes = [...kept.values()].reduce((sum, bytes) => sum + bytes, 0)
    return { named, kept }
  }

  #freeBytes(): number {
    const { bavail, blocks, bsize } = statfsSync(this.store.dir)
    return bavail * bsize - Math.min(SPARE_BYTES, (blocks * bsize) / 20)
  }
}
