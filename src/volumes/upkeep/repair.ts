import { groupBy } from '../../base/collections.js'
import { debugFor } from '../../base/debug.js'
import type { Version } from '../../protocol/messages/volume.js'
import { COPIES, dutyFor } from '../duties.js'
import { batchesOf } from '../files/batches.js'
import type { Catalogue } from '../store/catalogue.js'
import { placeReplicas } from '../transfer/replicas.js'
import { type Kept, keptIn, newsOfMove, type UpkeepParts, withReplicas } from './parts.js'

const debug = debugFor('volume')

const bytesOfFile = ({ file }: Kept): number => file.bytes

/** Does this node's part in giving each version of a file two replicas again. */
export class Repair {
  /** History may be gone for good, or fit nowhere, so each version of it is tried once until something changes. */
  #triedHistory = new WeakSet<Version>()

  constructor(
    private readonly parts: UpkeepParts,
    private readonly signal: AbortSignal
  ) {}

  retryHistory(): void {
    this.#triedHistory = new WeakSet()
  }

  /** Resolves to the first error about a file that stands, if there was one. */
  async run(catalogue: Catalogue): Promise<unknown> {
    if (this.parts.volumes.nodes().length < COPIES) return undefined
    const [failure] = await this.#mend(catalogue, false)
    await this.#mend(catalogue, true)
    return failure
  }

  /** Resolves to the errors of the steps that have failed. */
  async #mend(catalogue: Catalogue, isHistory: boolean): Promise<unknown[]> {
    const { store, attendance } = this.parts
    const versions = keptIn(catalogue, isHistory).filter(version => !this.#triedHistory.has(version))
    const duties = groupBy(versions, ({ file }) => dutyFor(file.keepers, store.sizes.has(file.hash), attendance))
    const failures: unknown[] = []
    for (const duty of ['restore', 'copy'] as const) {
      for (const batch of batchesOf(duties.get(duty) ?? [], bytesOfFile)) {
        const unchanged = batch.filter(version => catalogue.entryOf(version.path).includes(version))
        if (isHistory) for (const version of unchanged) this.#triedHistory.add(version)
        debug('volume %s: %d files have the duty to %s', catalogue.volume, unchanged.length, duty)
        try {
          if (duty === 'restore') await this.#restore(unchanged, isHistory)
          else await this.#copy(catalogue, unchanged, isHistory)
        } catch (error) {
          debug('volume %s: a step of its repair has failed: %s', catalogue.volume, error)
          failures.push(error)
        }
      }
    }
    return failures
  }

  async #restore(versions: Kept[], isHistory: boolean): Promise<void> {
    const { store, quota } = this.parts
    const wants = versions.map(({ path, file }) => ({ ...file, path }))
    await quota.take(wants, () => store.fetch(wants, this.signal), isHistory)
  }

  async #copy(catalogue: Catalogue, versions: Kept[], isHistory: boolean): Promise<void> {
    const { volumes, store, attendance } = this.parts
    const { volume } = catalogue
    const { signal } = this
    const files = versions
      .filter(({ file }) => dutyFor(file.keepers, true, attendance) === 'copy')
      .map(version => withReplicas(version, [attendance.self]))
    await store.settle(files.map(({ file }) => file.hash))
    const before = new Map(versions.map(({ path, file }) => [path, file.keepers]))
    const preferred = (path: string): string[] => before.get(path) ?? []
    try {
      await placeReplicas({ volumes, volume, preferred, signal, isHistory }, files)
    } finally {
      const repaired = files.filter(({ file }) => file.keepers.length === COPIES)
      const news = repaired.map(({ version, file }) => newsOfMove(catalogue, version, file.keepers))
      await volumes.spread(volume, news, signal)
    }
  }
}
