import { createHash } from 'node:crypto'
import { EventEmitter } from 'node:events'
import { BUCKETS, type Summary, Version } from '../../protocol/messages/volume.js'
import { isWithin } from '../../protocol/volume-names.js'
import { JsonLog } from '../files/json-log.js'
import { supersedes } from '../versions.js'

const DIGEST_BYTES = 8
/** A page ends with the bucket in which it passes this. */
const PAGE_VERSIONS = 4000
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

function mixInto(target: Buffer, at: number, digest: Uint8Array): void {
  for (let byte = 0; byte < DIGEST_BYTES; byte++) target[at + byte]! ^= digest[byte]!
}

/** The latest version of every path that one volume has ever had. Every node has all of it. */
export class Catalogue extends EventEmitter<{ changed: [version: Version, earlier: Version | undefined] }> {
  /** For each bucket, of all its versions in any order. */
  readonly digests = Buffer.alloc(BUCKETS * DIGEST_BYTES)
  readonly #buckets = Array.from({ length: BUCKETS }, () => new Map<string, Version>())
  readonly #totals = { time: 0, files: 0, bytes: 0, paths: 0 }
  readonly #log: JsonLog<Version>
  /** A few lists of keepers serve all files. */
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
    return this.#buckets[bucketOf(path)]!.get(path)
  }

  *under(top: string): Generator<Version> {
    const file = this.get(top)?.file && this.get(top)
    if (file) yield file
    for (const bucket of file ? [] : this.#buckets)
      for (const version of bucket.values()) if (isWithin(top, version.path)) yield version
  }

  list(top: string, from: number): { versions: Version[]; next?: number } {
    return from === 0 && this.get(top)?.file ? { versions: [this.get(top)!] } : this.#page(from, () => true, top)
  }

  /** The buckets that another node, with these digests, does not have as we do. */
  differingFrom(digests: Uint8Array, from: number): { versions: Version[]; next?: number } {
    const part = (all: Uint8Array, bucket: number): Uint8Array =>
      all.subarray(bucket * DIGEST_BYTES, (bucket + 1) * DIGEST_BYTES)
    return this.#page(from, bucket => Buffer.compare(part(digests, bucket), part(this.digests, bucket)) !== 0, '')
  }

  /** They count at once, and are on the disk when it resolves. */
  async merge(versions: Version[]): Promise<void> {
    const news = versions.filter(version => supersedes(version, this.get(version.path)))
    if (news.length > 0) this.#log.append(news)
    for (const version of news) this.#adopt(version)
    if (!this.isShared && this.#log.length > 2 * this.#totals.paths + SPARE_VERSIONS)
      this.#log.replace([...this.under('')])
    await this.#log.sync()
  }

  #page(from: number, isWanted: (bucket: number) => boolean, top: string): { versions: Version[]; next?: number } {
    const versions: Version[] = []
    for (let bucket = from; bucket < BUCKETS; bucket++) {
      if (versions.length >= PAGE_VERSIONS) return { versions, next: bucket }
      for (const version of isWanted(bucket) ? this.#buckets[bucket]!.values() : [])
        if (isWithin(top, version.path)) versions.push(version)
    }
    return { versions }
  }

  #adopt(version: Version): void {
    const { path, file } = version
    const bucket = bucketOf(path)
    const earlier = this.#buckets[bucket]!.get(path)
    if (!supersedes(version, earlier)) return
    if (file && !this.#keepers.has(file.keepers.join())) this.#keepers.set(file.keepers.join(), file.keepers)
    if (file) file.keepers = this.#keepers.get(file.keepers.join())!
    this.#buckets[bucket]!.set(path, version)
    for (const one of earlier ? [earlier, version] : [version])
      mixInto(this.digests, bucket * DIGEST_BYTES, digestOf(one))
    const totals = this.#totals
    totals.time = Math.max(totals.time, version.time)
    totals.paths += earlier ? 0 : 1
    totals.files += Number(file !== undefined) - Number(earlier?.file !== undefined)
    totals.bytes += (file?.bytes ?? 0) - (earlier?.file?.bytes ?? 0)
    this.emit('changed', version, earlier)
  }
}
