// Getting content from whichever peers have it, into draft files. Every chunk is checked against its hash.
import { closeSync, fdatasync, openSync, rmSync } from 'node:fs'
import { dirname, join, posix } from 'node:path'
import { promisify } from 'node:util'
import { forEachLimit } from '../../base/async.js'
import { getOrAdd, groupBy } from '../../base/collections.js'
import { debugFor } from '../../base/debug.js'
import { writeError } from '../../machine/home/stored-file.js'
import { lastContacts } from '../../mesh/contact.js'
import { Unanswered } from '../../mesh/requests.js'
import { FileNotFoundError } from '../../protocol/errors.js'
import { contentHash } from '../../protocol/hash.js'
import { MIB } from '../../protocol/limits.js'
import { type Content, type ContentPart, MAX_PARTS, tagOf } from '../../protocol/messages/volume.js'
import {
  CHUNK_BYTES,
  chunkCount,
  DIGEST_BYTES,
  digestAt,
  digestOf,
  readChunk,
  type Source,
  writeChunk
} from '../files/chunks.js'
import { fetchContent } from './content.js'
import type { VolumeMesh } from './volume-mesh.js'
import { outOfReach } from './words.js'

const debug = debugFor('volume')

/** For a smaller file, asking the DHT takes longer than fetching it from a replica. */
export const PROVIDE_ABOVE_BYTES = 4 * MIB
const LARGE_AT_ONCE = 3
/** Otherwise all of a large file would have to reach the disk at the very end. */
const WRITE_BACK_CHUNKS = 128

export interface Want extends Content {
  /** For messages. */
  path: string
  /** Of a committed file: the tags of the nodes with its replicas. */
  keepers?: string[]
  /** Or else the only peers to ask. */
  from?: string[]
  /** An older version, whose chunks need not travel again. */
  like?(): Source | undefined | Promise<Source | undefined>
}

export interface Receiver<T extends Want> {
  draftPath(want: T): string
  /** The draft is whole, but may not be on the disk yet. */
  add(want: T, draft: string, list: Buffer): void
  onBytes?(bytes: number, hasTravelled: boolean): void
}

/** The open draft of a file that has several chunks. */
interface LargeDraft {
  descriptor: number
  list: Buffer
  /** The indexes of the chunks that have to be fetched, in rising order. */
  missing: number[]
}

const shuffled = <T>(items: Iterable<T>): T[] => [...items].sort(() => Math.random() - 0.5)

/** Chunks in a row make one part. What does not fit in one request is left out. */
function partsOf(hash: string, indexes: number[]): ContentPart[] {
  const parts: ContentPart[] = []
  for (const index of indexes) {
    const last = parts.at(-1)
    const followsLast = last !== undefined && last[1] + last[2] === index
    if (followsLast) last[2]++
    else parts.push([hash, index, 1])
  }
  return parts.slice(0, MAX_PARTS)
}

/** One batch of files. */
export class Download<T extends Want> {
  /** The peers whose stream broke or stalled, which this batch does not ask again. */
  readonly #broken = new Set<string>()
  /** By the likely holders of some content: the peers to ask for it. An order stays fixed while they are tried in turn. */
  readonly #orders = new Map<string, string[]>()

  constructor(
    private readonly volumes: VolumeMesh,
    private readonly receiver: Receiver<T>,
    private readonly signal?: AbortSignal
  ) {}

  /** If no peer has one of them, it gets the others and then rejects with `FileNotFoundError`. */
  async run(wants: T[]): Promise<void> {
    const { volumes } = this
    const known = new Set(volumes.nodes().map(node => node.peerId))
    let lacking = await this.#getAll(wants)
    // A node that this peer has yet to reach may have them.
    if (lacking.some(want => !want.from)) {
      await lastContacts(volumes.mesh)
      this.#orders.clear()
      const hasNewNode = volumes.nodes().some(node => !known.has(node.peerId))
      if (hasNewNode) lacking = await this.#getAll(lacking)
    }
    const [first] = lacking
    if (first?.from?.some(peerId => this.#broken.has(peerId)))
      throw new Unanswered('the connection to the source broke')
    if (first) throw unavailable(first, first.from ? [] : await volumes.namesOfAbsent(first.keepers ?? []))
  }

  /** Resolves to those that no connected peer has. */
  async #getAll(wants: T[]): Promise<T[]> {
    const lacking = await this.#small(wants.filter(want => want.bytes <= CHUNK_BYTES))
    const large = wants.filter(want => want.bytes > CHUNK_BYTES)
    await forEachLimit(large, LARGE_AT_ONCE, async want => {
      try {
        await this.#large(want)
      } catch (error) {
        if (!(error instanceof FileNotFoundError)) throw error
        lacking.push(want)
      }
    })
    for (const { path, hash } of lacking) debug('no connected peer has the content %s of %s', hash, path)
    return lacking
  }

  /** Nodes with replicas and providers first, in no fixed order so that they share the load, and then any node. */
  #peersFor({ from, keepers = [] }: Want, providers: string[] = []): string[] {
    if (from) return from
    const key = [...keepers, ...providers].join()
    return getOrAdd(this.#orders, key, () => {
      const nodes = shuffled(this.volumes.nodes().map(node => node.peerId))
      const likely = nodes.filter(peerId => keepers.includes(tagOf(peerId)) || providers.includes(peerId))
      const own = likely.filter(peerId => peerId === this.volumes.mesh.peerId)
      return this.volumes.answeringFirst([...new Set([...own, ...likely, ...nodes])])
    })
  }

  async #fetch(
    peerId: string,
    parts: ContentPart[],
    onReply: (payload: Uint8Array | undefined) => Promise<boolean>
  ): Promise<void> {
    this.signal?.throwIfAborted()
    if (this.#broken.has(peerId)) return
    const isWhole = await fetchContent(this.volumes.mesh, peerId, parts, payload => {
      this.signal?.throwIfAborted()
      return onReply(payload)
    })
    if (isWhole) return
    debug('the stream of content from %s broke', peerId)
    this.#broken.add(peerId)
    this.volumes.noteSilent(peerId)
  }

  /** A node that has sent a bad chunk is told, so that it can get a sound copy. */
  #reportDamage(peerId: string, hash: string): void {
    debug('%s has sent damaged content for %s', peerId, hash)
    const isNode = this.volumes.nodes().some(node => node.peerId === peerId)
    if (isNode)
      this.volumes.ask(peerId, 'verify', { hash }).catch(debug.swallow('cannot have %s verify %s', peerId, hash))
  }

  /** `fill` writes the content, and resolves to its chunk list. */
  async #draft(want: T, fill: (descriptor: number) => Promise<Buffer>): Promise<void> {
    const draft = this.receiver.draftPath(want)
    try {
      const descriptor = openSync(draft, 'wx')
      const list = await fill(descriptor).finally(() => closeSync(descriptor))
      this.receiver.add(want, draft, list)
    } catch (error) {
      rmSync(draft, { force: true })
      const isFromDisk = Boolean((error as NodeJS.ErrnoException).syscall)
      throw isFromDisk ? writeError(join(dirname(draft), posix.basename(want.path)), error) : error
    }
  }

  /** Files of one chunk, many to a request. Each round asks the next peer of each. Resolves to those that none has. */
  async #small(wants: T[]): Promise<T[]> {
    const left = new Set(wants)
    const lacking: T[] = []
    for (let round = 0; left.size > 0; round++) {
      const byPeer = groupBy(left, want => this.#peersFor(want)[round])
      for (const want of byPeer.get(undefined) ?? []) {
        left.delete(want)
        lacking.push(want)
      }
      byPeer.delete(undefined)
      await forEachLimit(byPeer as Map<string, T[]>, LARGE_AT_ONCE, ([peerId, group]) =>
        this.#smallFrom(peerId, group, left)
      )
    }
    return lacking
  }

  /** Takes those that arrive out of `left`. */
  #smallFrom(peerId: string, wants: T[], left: Set<T>): Promise<void> {
    const parts = wants.map(({ hash }): ContentPart => [hash, 0, 1])
    const unanswered = wants.values()
    return this.#fetch(peerId, parts, async chunk => {
      const want = unanswered.next().value
      if (!want) return false
      if (!chunk) return true
      const list = await digestOf(chunk)
      const isSound = contentHash(list) === want.hash && chunk.length === want.bytes
      if (!isSound) {
        this.#reportDamage(peerId, want.hash)
        return true
      }
      await this.#draft(want, descriptor => writeChunk(descriptor, 0, chunk).then(() => list))
      this.receiver.onBytes?.(chunk.length, true)
      left.delete(want)
      return true
    })
  }

  async #large(want: T): Promise<void> {
    const { hash, bytes } = want
    const mayHaveProviders = !want.from && bytes > PROVIDE_ABOVE_BYTES
    const providers = mayHaveProviders ? await this.volumes.mesh.dht.providers(hash) : []
    const peers = this.#peersFor(want, providers)
    const list = await this.#listOf(want, peers)
    await this.#draft(want, async descriptor => {
      const missing = await this.#reuse(want, list, descriptor)
      await this.#fetchChunks(want, peers, { descriptor, list, missing })
      return list
    })
  }

  async #fetchChunks(want: T, peers: string[], { descriptor, list, missing }: LargeDraft): Promise<void> {
    const { hash, bytes } = want
    /** How many of `missing` are in the draft. They come in that order. */
    let got = 0
    let writingBack = Promise.resolve()
    const take = async (peerId: string, chunk: Uint8Array | undefined): Promise<boolean> => {
      const index = missing[got]
      if (!chunk || index === undefined) return false
      const isTooLong = chunk.length > Math.min(CHUNK_BYTES, bytes - index * CHUNK_BYTES)
      if (isTooLong) return false
      // A bad chunk is written too, and then written over.
      const digesting = digestOf(chunk)
      await writeChunk(descriptor, index, chunk)
      const digest = await digesting
      if (!digest.equals(digestAt(list, index))) {
        this.#reportDamage(peerId, hash)
        return false
      }
      this.receiver.onBytes?.(chunk.length, true)
      got++
      if (got % WRITE_BACK_CHUNKS === 0) {
        writingBack = writingBack.then(() => promisify(fdatasync)(descriptor))
        // It may fail long before it is awaited.
        writingBack.catch(debug.swallow('cannot write the draft of %s to the disk', want.path))
      }
      return true
    }
    try {
      for (const peerId of peers) {
        // One request may not cover all that is missing, so a peer is asked for as long as it delivers.
        while (got < missing.length) {
          const gotBefore = got
          await this.#fetch(peerId, partsOf(hash, missing.slice(got)), chunk => take(peerId, chunk))
          if (got === gotBefore) break
        }
      }
    } finally {
      await writingBack
    }
    if (got < missing.length) throw unavailable(want)
  }

  async #listOf(want: T, peers: string[]): Promise<Buffer> {
    const listBytes = chunkCount(want.bytes) * DIGEST_BYTES
    let list: Buffer | undefined
    for (const peerId of peers) {
      await this.#fetch(peerId, [[want.hash, 0, 0]], payload => {
        const isSound = payload?.length === listBytes && contentHash(payload) === want.hash
        if (isSound) list = Buffer.from(payload)
        else if (payload) this.#reportDamage(peerId, want.hash)
        return Promise.resolve(false)
      })
      if (list) return list
    }
    throw unavailable(want)
  }

  /** Copies the chunks that an older version has too. Returns the indexes of the others. */
  async #reuse(want: T, list: Buffer, draft: number): Promise<number[]> {
    const all = Array.from({ length: chunkCount(want.bytes) }, (_, index) => index)
    const older = await openOlder(want)
    if (!older) return all
    const missing: number[] = []
    try {
      const buffer = Buffer.allocUnsafe(CHUNK_BYTES)
      for (const index of all) {
        const digest = digestAt(list, index)
        const from = older.places.get(digest.toString('hex'))
        const chunk = from === undefined ? undefined : await readChunk(older.descriptor, older.bytes, from, buffer)
        // The older file may have changed since its list was made.
        const isSame = chunk !== undefined && digest.equals(await digestOf(chunk))
        if (!isSame) {
          missing.push(index)
          continue
        }
        await writeChunk(draft, index, chunk)
        this.receiver.onBytes?.(chunk.length, false)
      }
    } finally {
      closeSync(older.descriptor)
    }
    return missing
  }
}

/** `places` has the index of each chunk, by its digest in hex. */
async function openOlder(
  want: Want
): Promise<{ descriptor: number; bytes: number; places: Map<string, number> } | undefined> {
  try {
    const source = await want.like?.()
    if (!source) return undefined
    const list = source.list()
    const places = new Map(
      Array.from({ length: chunkCount(source.bytes) }, (_, index) => [digestAt(list, index).toString('hex'), index])
    )
    return { descriptor: source.open(), bytes: source.bytes, places }
  } catch (error) {
    // It would only have saved time.
    debug('cannot read the older version of %s: %s', want.path, error)
    return undefined
  }
}

function unavailable({ path, from }: Want, absent: string[] = []): FileNotFoundError {
  if (!from) return outOfReach(path, absent)
  return new FileNotFoundError(`${JSON.stringify(path)} could not be stored: it changed while it was being read.`)
}
