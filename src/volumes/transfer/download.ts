// Getting content from whichever peers have it, into draft files. Every chunk is checked against its hash.
import { closeSync, fdatasync, openSync, rmSync } from 'node:fs'
import { promisify } from 'node:util'
import { forEachLimit } from '../../base/async.js'
import { groupBy } from '../../base/collections.js'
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

/** For a smaller file, asking the DHT takes longer than fetching it from a keeper. */
export const PROVIDE_ABOVE_BYTES = 4 * MIB
const LARGE_AT_ONCE = 3
/** Otherwise all of a large file would have to reach the disk at the very end. */
const WRITE_BACK_CHUNKS = 128

export interface Want extends Content {
  /** For messages. */
  path: string
  /** The keepers of a committed file. */
  keepers?: string[]
  /** Or else the only peers to ask. */
  from?: string[]
  /** An older version, whose chunks need not travel again. */
  like?(): Source | undefined | Promise<Source | undefined>
}

export interface Receiver<T extends Want> {
  draftPath(): string
  /** The draft is whole, but may not be on the disk yet. */
  add(want: T, draft: string, list: Buffer): void
  onBytes?(bytes: number, hasTravelled: boolean): void
}

const shuffled = <T>(items: Iterable<T>): T[] => [...items].sort(() => Math.random() - 0.5)

function runsOf(hash: string, indexes: number[]): ContentPart[] {
  const parts: ContentPart[] = []
  for (const index of indexes) {
    const last = parts.at(-1)
    if (last && last[1] + last[2] === index) last[2]++
    else parts.push([hash, index, 1])
  }
  return parts.slice(0, MAX_PARTS)
}

/** One batch of files. */
export class Download<T extends Want> {
  readonly #broken = new Set<string>()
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
    if (lacking.some(want => !want.from)) {
      await lastContacts(volumes.mesh)
      this.#orders.clear()
      if (volumes.nodes().some(node => !known.has(node.peerId))) lacking = await this.#getAll(lacking)
    }
    const [first] = lacking
    if (first?.from?.some(peerId => this.#broken.has(peerId)))
      throw new Unanswered('the connection to the source broke')
    if (first) throw unavailable(first)
  }

  /** Resolves to those that no connected peer has. */
  async #getAll(wants: T[]): Promise<T[]> {
    const lacking = await this.#small(wants.filter(want => want.bytes <= CHUNK_BYTES))
    await forEachLimit(
      wants.filter(want => want.bytes > CHUNK_BYTES),
      LARGE_AT_ONCE,
      want =>
        this.#large(want).catch((error: unknown) => {
          if (!(error instanceof FileNotFoundError)) throw error
          lacking.push(want)
        })
    )
    return lacking
  }

  /** Keepers and providers first, in no fixed order so that they share the load, and then any node. */
  #peersFor({ from, keepers = [] }: Want, providers: string[] = []): string[] {
    if (from) return from
    const key = [...keepers, ...providers].join()
    if (!this.#orders.has(key)) {
      const nodes = shuffled(this.volumes.nodes().map(node => node.peerId))
      const likely = nodes.filter(peerId => keepers.includes(tagOf(peerId)) || providers.includes(peerId))
      const own = likely.filter(peerId => peerId === this.volumes.mesh.peerId)
      this.#orders.set(key, this.volumes.answeringFirst([...new Set([...own, ...likely, ...nodes])]))
    }
    return this.#orders.get(key)!
  }

  async #fetch(
    peerId: string,
    parts: ContentPart[],
    onReply: (payload: Uint8Array | undefined) => Promise<boolean>
  ): Promise<void> {
    this.signal?.throwIfAborted()
    if (this.#broken.has(peerId)) return
    if (
      await fetchContent(this.volumes.mesh, peerId, parts, payload => (this.signal?.throwIfAborted(), onReply(payload)))
    )
      return
    this.#broken.add(peerId)
    this.volumes.noteSilent(peerId)
  }

  /** A node that has sent a bad chunk is told, so that it can get a sound copy. */
  #isSound(peerId: string, hash: string, matches: boolean): boolean {
    if (!matches && this.volumes.nodes().some(node => node.peerId === peerId))
      this.volumes.ask(peerId, 'verify', { hash }).catch(() => {})
    return matches
  }

  async #draft(want: T, fill: (descriptor: number) => Promise<Buffer>): Promise<void> {
    const draft = this.receiver.draftPath()
    try {
      const descriptor = openSync(draft, 'wx')
      this.receiver.add(want, draft, await fill(descriptor).finally(() => closeSync(descriptor)))
    } catch (error) {
      rmSync(draft, { force: true })
      throw (error as { syscall?: string }).syscall ? writeError(draft, error) : error
    }
  }

  async #small(wants: T[]): Promise<T[]> {
    const [left, lacking] = [new Set(wants), [] as T[]]
    for (let round = 0; left.size > 0; round++) {
      const groups = groupBy(left, want => this.#peersFor(want)[round])
      for (const want of groups.get(undefined) ?? []) if (left.delete(want)) lacking.push(want)
      groups.delete(undefined)
      await forEachLimit(groups as Map<string, T[]>, LARGE_AT_ONCE, ([peerId, group]) => {
        const turn = group.values()
        return this.#fetch(
          peerId,
          group.map(({ hash }) => [hash, 0, 1]),
          async chunk => {
            const want = turn.next().value
            if (!want || !chunk) return want !== undefined
            const list = await digestOf(chunk)
            if (!this.#isSound(peerId, want.hash, contentHash(list) === want.hash && chunk.length === want.bytes))
              return true
            await this.#draft(want, descriptor => writeChunk(descriptor, 0, chunk).then(() => list))
            this.receiver.onBytes?.(chunk.length, true)
            return left.delete(want)
          }
        )
      })
    }
    return lacking
  }

  async #large(want: T): Promise<void> {
    const { hash, bytes } = want
    const providers = !want.from && bytes > PROVIDE_ABOVE_BYTES ? await this.volumes.mesh.dht.providers(hash) : []
    const peers = this.#peersFor(want, providers)
    const list = await this.#listOf(want, peers)
    await this.#draft(want, async descriptor => {
      const missing = await this.#reuse(want, list, descriptor)
      let [got, writingBack] = [0, Promise.resolve()]
      try {
        for (const peerId of peers) {
          // One request may not cover all that is missing, so a peer is asked for as long as it delivers.
          for (let before = -1; got > before && got < missing.length;) {
            before = got
            await this.#fetch(peerId, runsOf(hash, missing.slice(got)), async chunk => {
              const index = missing[got]
              if (!chunk || index === undefined || chunk.length > Math.min(CHUNK_BYTES, bytes - index * CHUNK_BYTES))
                return false
              // A bad chunk is written too, and then written over.
              const digesting = digestOf(chunk)
              await writeChunk(descriptor, index, chunk)
              if (!this.#isSound(peerId, hash, (await digesting).equals(digestAt(list, index)))) return false
              this.receiver.onBytes?.(chunk.length, true)
              if (++got % WRITE_BACK_CHUNKS === 0)
                (writingBack = writingBack.then(() => promisify(fdatasync)(descriptor))).catch(() => {})
              return true
            })
          }
        }
      } finally {
        await writingBack
      }
      if (got < missing.length) throw unavailable(want)
      return list
    })
  }

  async #listOf(want: T, peers: string[]): Promise<Buffer> {
    let list: Buffer | undefined
    for (const peerId of peers) {
      await this.#fetch(peerId, [[want.hash, 0, 0]], payload => {
        const isWhole = payload?.length === chunkCount(want.bytes) * DIGEST_BYTES
        if (payload && this.#isSound(peerId, want.hash, isWhole && contentHash(payload) === want.hash))
          list = Buffer.from(payload)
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
        const from = older.places.get(digestAt(list, index).toString('hex'))
        const chunk = from === undefined ? undefined : await readChunk(older.descriptor, older.bytes, from, buffer)
        if (!chunk || !(await digestOf(chunk)).equals(digestAt(list, index))) missing.push(index)
        else await writeChunk(draft, index, chunk).then(() => this.receiver.onBytes?.(chunk.length, false))
      }
    } finally {
      closeSync(older.descriptor)
    }
    return missing
  }
}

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
  } catch {
    // It would only have saved time.
    return undefined
  }
}

function unavailable({ path, from }: Want): FileNotFoundError {
  return new FileNotFoundError(
    from
      ? `${JSON.stringify(path)} could not be stored: it changed while it was being read.`
      : `${JSON.stringify(path)} is in the volume, but no node that can be reached has its content.\n` +
          'Start one of the nodes that keep it, or remove it with `burla-node volume rm`.'
  )
}
