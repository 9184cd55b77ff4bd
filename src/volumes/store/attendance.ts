import { awakeMs } from '../../base/clock.js'
import { tagOf } from '../../protocol/messages/volume.js'
import type { Surroundings } from '../duties.js'
import type { VolumeMesh } from '../transfer/volume-mesh.js'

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

  /** Whether it may soon answer again: it has only just left, or is linked and silent. */
  mayComeBack(tag: string): boolean {
    if (!this.isPresent(tag)) return !this.isLost(tag)
    return this.volumes.nodes().some(({ peerId }) => tagOf(peerId) === tag && this.volumes.isSilent(peerId))
  }
}
