import { awakeMs } from '../../base/clock.js'
import { groupBy } from '../../base/collections.js'
import { debugFor } from '../../base/debug.js'
import { tagOf, type Version } from '../../protocol/messages/volume.js'
import { batchesOf } from '../files/batches.js'
import { placeReplicas, isWritten } from '../transfer/replicas.js'
import type { VolumeMesh } from '../transfer/volume-mesh.js'
import { COPIES, dutyFor, type Surroundings } from '../versions.js'
import type { Catalogue } from './catalogue.js'
import type { ContentStore } from './content-store.js'
import type { VolumeQuota } from './quota.js'

const debug = debugFor('volume')

/** A daemon that is restarted is back within this, and nothing is copied for it. */
export const LOST_AFTER_MS = 8000

/** Which nodes this one is in touch with, by their tags. */
export class Attendance implements Surroundings {
  readonly self: string
  /** As of the last `update`. It always has `self`. */
  #present = new Set<string>()
  /** When each node last left. One that was never seen counts as away since `#startedAtMs`. */
  readonly #leftAtMs = new Map<string, number>()
  readonly #startedAtMs = awakeMs()

  constructor(private readonly volumes: VolumeMesh) {
    this.self = tagOf(volumes.mesh.peerId)
    this.update()
  }

  /** Returns whether anything has changed. */
  update(): boolean {
    const before = this.#present
    const now = new Set([this.self, ...this.volumes.nodes().map(node => tagOf(node.peerId))])
    const left = [...before].filter(tag => !now.has(tag))
    for (const tag of left) this.#leftAtMs.set(tag, awakeMs())
    this.#present = now
    return left.length > 0 || now.size !== before.size
  }

  isPresent(tag: string): boolean {
    return this.#present.has(tag)
  }

  isLost(tag: string): boolean {
    if (this.isPresent(tag)) return false
    const awaySinceMs = this.#leftAtMs.get(tag) ?? this.#startedAtMs
    return awakeMs() - awaySinceMs >= LOST_AFTER_MS
  }
}

export interface RepairParts {
  volumes: VolumeMesh
  store: ContentStore
  quota: VolumeQuota
  attendance: Attendance
}

/** Does this node's part in giving each file of a volume two replicas again. Resolves to the first error, if there was one. */
export async function repair(catalogue: Catalogue, parts: RepairParts, signal: AbortSignal): Promise<unknown> {
  const { volumes, store, quota, attendance } = parts
  const { volume } = catalogue
  const isCurrent = (version: Version): boolean => catalogue.get(version.path) === version
  let failure: unknown
  const note = (error: unknown): void => {
    debug('volume %s: a step of its repair has failed: %s', volume, error)
    failure ??= error
  }
  if (volumes.nodes().length < COPIES) return undefined

  const duties = groupBy([...catalogue.under('')].filter(isWritten), ({ file }) =>
    dutyFor(file.keepers, store.sizes.has(file.hash), attendance)
  )
  for (const batch of batchesOf(duties.get('restore') ?? [], ({ file }) => file.bytes)) {
    const wants = batch.filter(isCurrent).map(({ path, file }) => ({ ...file, path }))
    debug('volume %s: fetching %d replicas that this node should have and lacks', volume, wants.length)
    await quota.take(wants, () => store.fetch(wants, signal)).catch(note)
  }
  for (const batch of batchesOf(duties.get('copy') ?? [], ({ file }) => file.bytes)) {
    const moved = batch
      .filter(version => isCurrent(version) && dutyFor(version.file.keepers, true, attendance) === 'copy')
      .map(version => ({
        ...version,
        moves: (version.moves ?? 0) + 1,
        file: { ...version.file, keepers: [attendance.self] }
      }))
    debug('volume %s: finding a node for the second replica of %d files', volume, moved.length)
    await store.settle(moved.map(({ file }) => file.hash)).catch(note)
    const preferred = (path: string): string[] => catalogue.get(path)?.file?.keepers ?? []
    await placeReplicas({ volumes, volume, preferred, signal }, moved).catch(note)
    const repaired = moved.filter(({ file }) => file.keepers.length === COPIES)
    await volumes.spread(volume, repaired, signal).catch(note)
  }
  return failure
}
