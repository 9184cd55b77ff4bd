import { createHash } from 'node:crypto'
import { EventEmitter } from 'node:events'
import { getOrAdd, groupBy } from '../../base/collections.js'
import { present } from '../../base/invariant.js'
import { BUCKETS, type Summary, Version } from '../../protocol/messages/volume.js'
import { isWithin } from '../../protocol/volume-names.js'
import { JsonLog } from '../files/json-log.js'
import { currentOf, type Entry, hasRival, headsOf, merged } from '../versions.js'

const DIGEST_BYTES = 8
/** A page ends with the bucket in which it passes this. */
const PAGE_VERSIONS = 4000
/** The log is rewritten once it has this many versions more than three times those that are known. */
const SPARE_VERSIONS = 10_000

/** FNV-1a over UTF-16 code units. */
export function bucketOf(path: string): number {
  let hash = 0x811c9dc5
  for (let at = 0; at < path.length; at++) hash = Math.imul(hash ^ path.charCodeAt(at), 0x01000193)
  return (hash >>> 24) % BUCKETS
}

function digestOf({ path, time, commit, moves = 0, file, keptUntilMs, isReplaced, isConflict }: Version): Buffer {
  const marks = keptUntilMs === undefined ? [] : [keptUntilMs, isReplaced ? 1 : 0, isConflict ? 1 : 0]
  return createHash('sha256')
    .update([path, time, commit, moves, ...(file?.keepers ?? []), ...marks].join('\0'))
    .digest()
}

/** XOR, so that mixing a digest in again takes it out. */
function mixInto(target: Buffer, at: number, digest: Buffer): void {
  for (let offset = 0; offset < DIGEST_BYTES; offset += 4) {
    target.writeInt32LE(target.readInt32LE(at + offset) ^ digest.readInt32LE(offset), at + offset)
  }
}

function without(these: Entry, those: Entry): Version[] {
  const excluded = new Set(those)
  return these.filter(version => !excluded.has(version))
}

export interface Page {
  versions: Version[]
  /** The bucket to ask from for the rest, if there is more. */
  next?: number
}

export interface CatalogueEvents {
  /** Another version stands at that path, or the same one with other `keepers`. */
  changed: [path: string]
  /** For any change to a path's versions. One that has changed is in both lists, as it is and as it was. */
  revised: [added: Version[], dropped: Version[]]
  /** Two versions of that path have turned out not to have seen each other. */
  conflict: [path: string]
}

/** The versions of every path that one volume has ever had. Every node has all of it. */
export class Catalogue extends EventEmitter<CatalogueEvents> {
  /** For each bucket, of all its versions in any order. */
  readonly digests = Buffer.alloc(BUCKETS * DIGEST_BYTES)
  readonly #buckets = Array.from({ length: BUCKETS }, () => new Map<string, Entry>())
  /** Of the entries in `#buckets`. `time` is the greatest, and `files` and `bytes` count what stands. */
  readonly #totals = { time: 0, files: 0, bytes: 0, versions: 0 }
  /** The paths that have had a conflict since the last version that replaced all others. */
  readonly #contested = new Set<string>()
  /** Has every version in `#buckets`, and outdated ones until it is rewritten. */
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

  /** Of the files that stand. */
  get bytes(): number {
    return this.#totals.bytes
  }

  readDisk(): void {
    for (const version of this.#log.readNew()) this.#adopt(version.path, merged(this.entryOf(version.path), [version]))
  }

  summary(): Summary {
    const digest = Buffer.alloc(DIGEST_BYTES)
    for (let at = 0; at < this.digests.length; at += DIGEST_BYTES) mixInto(digest, 0, this.digests.subarray(at))
    const { time, files, bytes } = this.#totals
    return { volume: this.volume, time, files, bytes, digest }
  }

  entryOf(path: string): Entry {
    return this.#bucket(bucketOf(path)).get(path) ?? []
  }

  *entries(): Generator<Entry> {
    for (const bucket of this.#buckets) yield* bucket.values()
  }

  /** The version that stands, which may be a removal. */
  get(path: string): Version | undefined {
    return currentOf(this.entryOf(path))
  }

  /** The file at `top`, or else all versions that stand under it, removals too. */
  *under(top: string): Generator<Version> {
    const atTop = this.get(top)
    if (atTop?.file) {
      yield atTop
      return
    }
    for (const entry of this.entries()) {
      const current = currentOf(entry)
      if (current && isWithin(top, current.path)) yield current
    }
  }

  /** The paths at or under `top` whose conflict nobody has settled. */
  conflictsUnder(top: string): string[] {
    return [...this.#contested].filter(path => isWithin(top, path) && hasRival(this.entryOf(path), Date.now()))
  }

  /** The heads of the file at `top`, or else of all paths under it. `withHistory` gives all versions of both. */
  list(top: string, from: number, withHistory = false): Page {
    const isOneFile = !withHistory && from === 0 && this.get(top)?.file !== undefined
    if (isOneFile) return { versions: headsOf(this.entryOf(top)) }
    const pick = (path: string, entry: Entry): Entry => {
      if (!isWithin(top, path)) return []
      return withHistory ? entry : headsOf(entry)
    }
    return this.#page(from, () => true, pick)
  }

  /** The buckets that another node, with these digests, does not have as we do. */
  differingFrom(digests: Uint8Array, from: number): Page {
    const part = (all: Uint8Array, bucket: number): Uint8Array =>
      all.subarray(bucket * DIGEST_BYTES, (bucket + 1) * DIGEST_BYTES)
    const differs = (bucket: number): boolean => Buffer.compare(part(digests, bucket), part(this.digests, bucket)) !== 0
    return this.#page(from, differs, (_, entry) => entry)
  }

  /** They count at once, and are on the disk when it resolves. */
  async merge(versions: Version[]): Promise<void> {
    const nowMs = Date.now()
    const updates = [...groupBy(versions, version => version.path)].map(([path, news]) => {
      const before = this.entryOf(path)
      const entry = merged(before, news, nowMs)
      return { path, entry, added: without(entry, before) }
    })
    const added = updates.flatMap(update => update.added)
    if (added.length > 0) this.#log.append(added)
    for (const { path, entry } of updates) this.#adopt(path, entry)
    const isMostlyOutdated = this.#log.length > 3 * this.#totals.versions + SPARE_VERSIONS
    if (isMostlyOutdated && !this.isShared) this.#log.replace([...this.entries()].flat())
    await this.#log.sync()
  }

  /** Forgets the history that has had its time. */
  expire(): void {
    const nowMs = Date.now()
    for (const entry of this.entries()) {
      const over = entry.find(({ isReplaced, keptUntilMs = 0 }) => isReplaced && keptUntilMs <= nowMs)
      if (over) this.#adopt(over.path, merged(entry, [], nowMs))
    }
  }

  #bucket(index: number): Map<string, Entry> {
    return present(this.#buckets[index], 'a catalogue has every bucket')
  }

  #page(from: number, isWanted: (bucket: number) => boolean, pick: (path: string, entry: Entry) => Entry): Page {
    const versions: Version[] = []
    for (let bucket = from; bucket < BUCKETS; bucket++) {
      if (versions.length >= PAGE_VERSIONS) return { versions, next: bucket }
      if (!isWanted(bucket)) continue
      for (const [path, entry] of this.#bucket(bucket)) versions.push(...pick(path, entry))
    }
    return { versions }
  }

  #adopt(path: string, entry: Entry): void {
    const bucket = bucketOf(path)
    const before = this.entryOf(path)
    const added = without(entry, before)
    const dropped = without(before, entry)
    if (added.length + dropped.length === 0) return
    for (const { file } of added) {
      if (file) file.keepers = getOrAdd(this.#keepers, file.keepers.join(), () => file.keepers)
    }
    this.#bucket(bucket).set(path, entry)
    for (const version of [...added, ...dropped]) mixInto(this.digests, bucket * DIGEST_BYTES, digestOf(version))

    const current = currentOf(entry)
    const earlier = currentOf(before)
    const totals = this.#totals
    totals.time = Math.max(totals.time, ...added.map(version => version.time))
    totals.versions += entry.length - before.length
    totals.files += Number(current?.file !== undefined) - Number(earlier?.file !== undefined)
    totals.bytes += (current?.file?.bytes ?? 0) - (earlier?.file?.bytes ?? 0)

    this.emit('revised', added, dropped)
    if (current !== earlier) this.emit('changed', path)
    const wasContested = this.#contested.delete(path)
    if (!hasRival(entry, Date.now())) return
    this.#contested.add(path)
    if (!wasContested) this.emit('conflict', path)
  }
}
