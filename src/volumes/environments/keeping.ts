// Why a node's store holds on to the files of environments: as replicas for its queues, and otherwise as cache.
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import * as v from 'valibot'
import { coalesce, forEachLimit, yieldIfBusy } from '../../base/async.js'
import { debugFor } from '../../base/debug.js'
import { StoredFile } from '../../machine/home/stored-file.js'
import type { EnvironmentSpec } from '../../protocol/messages/environment.js'
import { hash as hashField } from '../../protocol/messages/fields.js'
import { Content } from '../../protocol/messages/volume.js'
import type { Claim } from '../duties.js'
import type { ProjectCache } from '../project/cache.js'
import { type ProjectFile, Snapshot } from '../project/snapshot.js'
import type { VolumeMesh } from '../transfer/volume-mesh.js'
import { decodeTable, EnvironmentSource } from './source.js'

const debug = debugFor('volume')

const MAX_REMEMBERED = 4000
const LISTINGS_AT_ONCE = 4
const SAVE_AFTER_MS = 500

const Remembered = v.object({ listings: v.array(hashField), installed: v.array(v.tuple([hashField, Content])) })

/** Those with content to keep. An empty file is made where it is needed. */
export const filesWithContent = ({ files }: Snapshot): ProjectFile[] =>
  [...files.values()].filter(({ isEager, file }) => isEager && file.bytes > 0)

const contentsOf = (listing: Buffer): Content[] => filesWithContent(Snapshot.decode('/', listing)).map(one => one.file)

export class Keeping {
  readonly #file: StoredFile<v.InferOutput<typeof Remembered>>
  /** The listings that jobs have used. The latest is last. */
  readonly #used = new Set<string>()
  /** By a hash of what was asked for: the listing of what this node's own installer has made of it. */
  readonly #installed = new Map<string, Content>()
  /** By the hash of a table or listing of some queue: the content that it names. */
  #named = new Map<string, Content[]>()
  #isSaveDue = false
  #mending: (() => Promise<void>) | undefined

  constructor(
    dir: string,
    private readonly volumes: VolumeMesh,
    private readonly cache: ProjectCache,
    private readonly ofQueues: () => EnvironmentSpec[]
  ) {
    this.#file = new StoredFile(join(dir, 'environments.json'), 1, Remembered, '')
  }

  /** After a restart, what jobs have used is cache again, and not content that nobody has a claim on. */
  async recall(): Promise<void> {
    const { listings = [], installed = [] } = this.#file.readIfIntact() ?? {}
    for (const [key, listing] of installed) this.#installed.set(key, listing)
    for (const listing of listings.filter(hash => this.cache.has(hash))) {
      this.#used.add(listing)
      const named = this.#read(listing, contentsOf) ?? []
      for (const hash of [listing, ...named.map(one => one.hash)]) {
        this.cache.adopt(hash)
        this.cache.store.use(hash)
      }
      await yieldIfBusy()
    }
  }

  sourceOf(spec: EnvironmentSpec, signal: AbortSignal): EnvironmentSource {
    return new EnvironmentSource(spec, this.volumes, this.cache, signal, ({ hash }) => this.#noteUse(hash))
  }

  installedAs(key: string): Content | undefined {
    return this.#installed.get(key)
  }

  noteInstalled(key: string, listing: Content): void {
    this.#installed.set(key, listing)
    this.#noteUse(listing.hash)
  }

  /** Runs `then` once all of a queue's environment would outlast a power cut here. By then it has to be among `ofQueues`. */
  async keep<T>(spec: EnvironmentSpec, signal: AbortSignal, then: () => Promise<T>): Promise<T> {
    const done = new AbortController()
    const source = this.sourceOf(spec, AbortSignal.any([signal, done.signal]))
    const { store } = this.cache
    try {
      await source.index()
      await forEachLimit((await source.table()).keys(), LISTINGS_AT_ONCE, async name => {
        const listed = await source.list(name)
        if (listed) await source.supply(listed.content, filesWithContent(listed.snapshot))
      })
      await store.settle([...this.#contentsOf([spec], this.#named)].map(one => one.hash))
      return await then()
    } finally {
      done.abort()
    }
  }

  /** After some content has been lost, gets what queues lack from their other nodes. */
  mend(signal: AbortSignal): void {
    this.#mending ??= coalesce(async () => {
      const isWhole = (spec: EnvironmentSpec): boolean =>
        [...this.#contentsOf([spec], this.#named)].every(({ hash }) => this.cache.has(hash))
      for (const spec of this.ofQueues()) {
        if (isWhole(spec)) continue
        await this.keep(spec, signal, async () => {}).catch(debug.swallow('cannot mend the environment of a queue'))
      }
    })
    void this.#mending()
  }

  *claims(has: (hash: string) => boolean): Generator<Claim> {
    const stillNamed = new Map<string, Content[]>()
    for (const { hash, bytes } of this.#contentsOf(this.ofQueues(), stillNamed)) {
      if (has(hash)) yield { hash, bytes, need: 'replica', rank: [] }
    }
    this.#named = stillNamed
  }

  /** As far as their lists are here. Each list that it reads is put in `named`. */
  *#contentsOf(specs: EnvironmentSpec[], named: Map<string, Content[]>): Generator<Content> {
    const seen = new Set<string>()
    const namedBy = ({ hash }: Content, decode: (encoded: Buffer) => Content[]): Content[] => {
      const contents = seen.has(hash) ? undefined : (this.#named.get(hash) ?? this.#read(hash, decode))
      seen.add(hash)
      if (contents) named.set(hash, contents)
      return contents ?? []
    }
    for (const { index, table } of specs) {
      if (!table) continue
      yield* [index, table]
      for (const listing of namedBy(table, encoded => [...decodeTable(encoded).values()])) {
        yield listing
        yield* namedBy(listing, contentsOf)
      }
    }
  }

  #read(hash: string, decode: (encoded: Buffer) => Content[]): Content[] | undefined {
    try {
      return decode(readFileSync(this.cache.store.pathOf(hash)))
    } catch (error) {
      debug('cannot read the listing %s of an environment: %s', hash, error)
      return undefined
    }
  }

  #noteUse(listing: string): void {
    const isKnown = this.#used.delete(listing)
    this.#used.add(listing)
    if (isKnown || this.#isSaveDue) return
    this.#isSaveDue = true
    setTimeout(() => this.#save(), SAVE_AFTER_MS).unref()
  }

  #save(): void {
    this.#isSaveDue = false
    for (const hash of [...this.#used].slice(0, -MAX_REMEMBERED)) this.#used.delete(hash)
    for (const [key, { hash }] of this.#installed) if (!this.#used.has(hash)) this.#installed.delete(key)
    this.#file.writeIfPossible({ listings: [...this.#used], installed: [...this.#installed] })
  }
}
