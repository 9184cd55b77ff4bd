import { createHash } from 'node:crypto'
import { EventEmitter } from 'node:events'
import { getOrAdd } from '../../base/collections.js'
import { present } from '../../base/invariant.js'
import { BUCKETS, type Summary, Version } from '../../protocol/messages/volume.js'
import { isWithin } from '../../protocol/volume-names.js'
import { JsonLog } from '../files/json-log.js'
import { supersedes } from '../versions.js'

const DIGEST_BYTES = 8
/** A page ends with the bucket in which it passes this. */
const PAGE_VERSIONS = 4000
/** The log is rewritten once it has this many versions more than twice the number of paths. */
const SPARE_VERSIONS = 10_000

/** FNV-1a over UTF-16 code units. */
export function bucketOf(path: string): number {
  let hash = 0x811c9dc5
  for (let at = 0; at < path.length; at++) hash = Math.imul(hash ^ path.charCodeAt(at), 0x01000193)
  return (hash >>> 24) % BUCKETS
}

function digestOf({ path, time, commit, moves = 0, file }: Version): Buffer {
  return createHash('sha256')
    .update([path, time, commit, moves, ...(file?.keepers ?? [])].join('\0'))
    .digest()
}

/** XOR, so that mixing a digest in again takes it out. */
function mixInto(target: Buffer, at: number, digest: Buffer): void {
  for (let offset = 0; offset < DIGEST_BYTES; offset += 4) {
    target.writeInt32LE(target.readInt32LE(at + offset) ^ digest.readInt32LE(offset), at + offset)
  }
}

export interface Page {
  versions: Version[]
  /** The bucket to ask from for the rest, if there is more. */
  next?: number
}

/** The latest version of every path that one volume has ever had. Every node has all of it. */
export class Catalogue extends EventEmitter<{ changed: [version: Version, earlier: Version | undefined] }> {
  /** For each bucket, of all its versions in any order. */
  readonly digests = Buffer.alloc(BUCKETS * DIGEST_BYTES)
  readonly #buckets = Array.from({ length: BUCKETS }, () => new Map<string, Version>())
  /** Of the versions in `#buckets`. `time` is the greatest, and `paths` counts removals too. */
  readonly #totals = { time: 0, files: 0, bytes: 0, paths: 0 }
  /** Has every version in `#buckets`, and older ones until it is rewritten. */
  readonly #log: JsonLog<Version>
  /** Files with the same `keepers` share one array, to save memory. */
  readonly #keepers = new Map<string, string[]>()

  /** With `isShared`, other processes add to the same file. */
  constructor(
    readonly volume: string,
    path: string,
    private readonly isShared: boolean
  ) {
    super()
    this.setMaxListeners(0)
    this.#log = new JsonLog(path, Version)
  }

  readDisk(): void {
    for (const version of this.#log.readNew()) this.#adopt(version)
  }

  summary(): Summary {
    const digest = Buffer.alloc(DIGEST_BYTES)
    for (let at = 0; at < this.digests.length; at += DIGEST_BYTES) mixInto(digest, 0, this.digests.subarray(at))
    const { time, files, bytes } = this.#totals
    return { volume: this.volume, time, files, bytes, digest }
  }

  get(path: string): Version | undefined {
    return this.#bucket(bucketOf(path)).get(path)
  }

  /** The file at `top`, or else all versions under it, removals too. */
  *under(top: string): Generator<Version> {
    const atTop = this.get(top)
    if (atTop?.file) {
      yield atTop
      return
    }
    for (const bucket of this.#buckets) {
      for (const version of bucket.values()) if (isWithin(top, version.path)) yield version
    }
  }

  list(top: string, from: number): Page {
    const atTop = this.get(top)
    if (from === 0 && atTop?.file) return { versions: [atTop] }
    return this.#page(from, () => true, top)
  }

  /** The buckets that another node, with these digests, does not have as we do. */
  differingFrom(digests: Uint8Array, from: number): Page {
    const part = (all: Uint8Array, bucket: number): Uint8Array =>
      all.subarray(bucket * DIGEST_BYTES, (bucket + 1) * DIGEST_BYTES)
    return this.#page(from, bucket => Buffer.compare(part(digests, bucket), part(this.digests, bucket)) !== 0, '')
  }

  /** They count at once, and are on the disk when it resolves. */
  async merge(versions: Version[]): Promise<void> {
    const news = versions.filter(version => supersedes(version, this.get(version.path)))
    if (news.length > 0) this.#log.append(news)
    for (const version of news) this.#adopt(version)
    const isMostlyOutdated = this.#log.length > 2 * this.#totals.paths + SPARE_VERSIONS
    if (isMostlyOutdated && !this.isShared) this.#log.replace([...this.under('')])
    await this.#log.sync()
  }

  #bucket(index: number): Map<string, Version> {
    return present(this.#buckets[index], 'a catalogue has every bucket')
  }

  #page(from: number, isWanted: (bucket: number) => boolean, top: string): Page {
    const versions: Version[] = []
    for (let bucket = from; bucket < BUCKETS; bucket++) {
      if (versions.length >= PAGE_VERSIONS) return { versions, next: bucket }
      if (!isWanted(bucket)) continue
      for (const version of this.#bucket(bucket).values()) if (isWithin(top, version.path)) versions.push(version)
    }
    return { versions }
  }

  #adopt(version: Version): void {
    const { path, file } = version
    const bucket = bucketOf(path)
    const earlier = this.#bucket(bucket).get(path)
    if (!supersedes(version, earlier)) return
    if (file) file.keepers = getOrAdd(this.#keepers, file.keepers.join(), () => file.keepers)
    this.#bucket(bucket).set(path, version)
    if (earlier) mixInto(this.digests, bucket * DIGEST_BYTES, digestOf(earlier))
    mixInto(this.digests, bucket * DIGEST_BYTES, digestOf(version))
    const totals = this.#totals
    totals.time = Math.max(totals.time, version.time)
    if (!earlier) totals.paths++
    if (earlier?.file) totals.files--
    if (file) totals.files++
    totals.bytes += (file?.bytes ?? 0) - (earlier?.file?.bytes ?? 0)
    this.emit('changed', version, earlier)
  }
}
