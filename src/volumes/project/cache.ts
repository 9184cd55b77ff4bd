import { yieldIfBusy } from '../../base/async.js'
import type { Content } from '../../protocol/messages/volume.js'
import { bytesOf, type Claim } from '../duties.js'
import { CHUNK_BYTES } from '../files/chunks.js'
import type { ContentStore } from '../store/content-store.js'
import type { Quota } from '../store/quota.js'
import type { Want } from '../transfer/download.js'
import { type Snapshot, UNREAD } from './snapshot.js'

const MAX_SNAPSHOTS = 8
const MAX_EARLIER_VERSIONS = 10_000

/** What a node's store has of scripts' folders, outputs and environments. The scripts have it too, so it is all cache. */
export class ProjectCache {
  readonly #hashes = new Set<string>()
  /** By a folder's key. The latest is last. */
  readonly #snapshots = new Map<string, { hash: string; snapshot: Snapshot }>()
  /** By a folder's key and a path: the large file that was last there, whose chunks need not travel again. */
  readonly #earlier = new Map<string, string>()

  constructor(
    readonly store: ContentStore,
    readonly quota: Quota
  ) {}

  get bytes(): number {
    return bytesOf(this.claims())
  }

  *claims(): Generator<Claim> {
    for (const hash of this.#hashes) {
      const bytes = this.store.sizes.get(hash)
      if (bytes !== undefined) yield { hash, bytes, need: 'cache', rank: [] }
      else if (!this.store.isPinned(hash)) this.#hashes.delete(hash)
    }
  }

  /** Pin it first. */
  adopt(hash: string): void {
    this.#hashes.add(hash)
  }

  has(hash: string): boolean {
    return hash !== UNREAD && this.store.has(hash)
  }

  /** Those whose content is not here, or is damaged. */
  async lacking<File extends { file: Content }>(files: File[]): Promise<File[]> {
    for (const { file } of files) {
      if (!this.has(file.hash)) continue
      this.adopt(file.hash)
      if (!this.store.isSound(file.hash)) await this.store.verify(file.hash)
      await yieldIfBusy()
    }
    return files.filter(({ file }) => !this.has(file.hash))
  }

  /** Pin them first. */
  async fetch(key: string, given: Want[], signal: AbortSignal, onBytes?: (bytes: number) => void): Promise<void> {
    const { store } = this
    const wants = given.map(want => ({
      ...want,
      like: () => store.find(this.#earlier.get(`${key}/${want.path}`) ?? '')
    }))
    for (const { hash } of wants) this.adopt(hash)
    await this.quota.take(wants, () => store.fetch(wants, signal, { isDurable: false, onBytes }))
    if (this.#earlier.size > MAX_EARLIER_VERSIONS) this.#earlier.clear()
    for (const { path, hash, bytes } of wants) if (bytes > CHUNK_BYTES) this.#earlier.set(`${key}/${path}`, hash)
  }

  snapshotOf(key: string): { hash: string; snapshot: Snapshot } | undefined {
    return this.#snapshots.get(key)
  }

  /** The same hash gives the same object, by which a view knows that nothing has changed. */
  remember(key: string, hash: string, decode: () => Snapshot): Snapshot {
    const known = this.#snapshots.get(key)
    const snapshot = known?.hash === hash ? known.snapshot : decode()
    this.#snapshots.delete(key)
    this.#snapshots.set(key, { hash, snapshot })
    const [oldest = ''] = this.#snapshots.keys()
    if (this.#snapshots.size > MAX_SNAPSHOTS) this.#snapshots.delete(oldest)
    return snapshot
  }
}
