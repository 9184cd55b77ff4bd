import { ResourceExhaustedError } from '../../protocol/errors.js'
import { MIB } from '../../protocol/limits.js'
import type { BlobRef } from '../../protocol/messages/lease.js'

export const DEFAULT_STORE_GB = 10
export const DEFAULT_KEEP_DAYS = 7

/** How much of the disk a node's queues take. */
export class Space {
  /** The size of all jobs' files, and of each blob once. */
  bytes = 0
  /** By hash: how many queues have the blob, whose file they share through links. Invariant: above 0. */
  readonly #blobUsers = new Map<string, number>()

  /** `evict` removes the oldest of what has ended, until `isEnough`. */
  constructor(
    private readonly nodeName: () => string,
    private readonly maxGb: number,
    private readonly evict: (isEnough: () => boolean) => void
  ) {}

  addBlobUser({ hash, bytes }: BlobRef): void {
    const users = this.#blobUsers.get(hash) ?? 0
    if (users === 0) this.bytes += bytes
    this.#blobUsers.set(hash, users + 1)
  }

  removeBlobUser({ hash, bytes }: BlobRef): void {
    const users = this.#blobUsers.get(hash) ?? 0
    if (users === 1) this.bytes -= bytes
    if (users > 1) this.#blobUsers.set(hash, users - 1)
    else this.#blobUsers.delete(hash)
  }

  reserveBlobs(blobs: BlobRef[]): void {
    this.reserve(blobs.reduce((sum, blob) => sum + (this.#blobUsers.has(blob.hash) ? 0 : blob.bytes), 0))
  }

  /** Throws unless that much more may be written. */
  reserve(bytes: number): void {
    const maxBytes = this.maxGb * 1024 * MIB
    const fitsWithin = (share: number): boolean => this.bytes + bytes <= share * maxBytes
    if (fitsWithin(1)) return
    // Some more than is needed, so that the next write does not have to look again.
    if (bytes <= maxBytes) this.evict(() => fitsWithin(0.9))
    if (fitsWithin(1)) return
    throw new ResourceExhaustedError(
      `${this.nodeName()} has no room for more of detached jobs: it keeps at most ${this.maxGb} GB.\n` +
        'Wait for jobs to end or cancel some, or raise --store on the nodes.'
    )
  }
}
