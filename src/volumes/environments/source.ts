// Gets the listings and the files of an environment into a node's store: from nodes that have them, or else from the script.
import { readFileSync } from 'node:fs'
import { forEachLimit } from '../../base/async.js'
import { debugFor } from '../../base/debug.js'
import { retry } from '../../base/retry.js'
import { type AnswerOf, type AskOf, ENVIRONMENTS, Unanswered } from '../../mesh/requests.js'
import { decodeCbor } from '../../protocol/cbor.js'
import { FileNotFoundError } from '../../protocol/errors.js'
import { MAX_HEADER_DEPTH } from '../../protocol/limits.js'
import {
  type ENVIRONMENT_REQUESTS,
  EnvironmentIndex,
  type EnvironmentSpec,
  ListingTable
} from '../../protocol/messages/environment.js'
import { validate } from '../../protocol/messages/fields.js'
import type { Content } from '../../protocol/messages/volume.js'
import { bytesOf } from '../duties.js'
import { batchesOf } from '../files/batches.js'
import type { ProjectCache } from '../project/cache.js'
import { type ProjectFile, Snapshot } from '../project/snapshot.js'
import type { Want } from '../transfer/download.js'
import type { VolumeMesh } from '../transfer/volume-mesh.js'

const debug = debugFor('volume')

const RETRY_MS = 250
const BATCHES_AT_ONCE = 2
/** For the nodes that keep a queue's environment. One of them owns the queue, so it is not away for long. */
const WAIT_FOR_KEEPERS_MS = 20_000
/** A node that is slow to say whether it has a file is not waited for. */
const HOLDS_MS = 1000

type Requests = typeof ENVIRONMENT_REQUESTS

/** A script's maps all have the same. */
let lastIndex: { hash: string; index: EnvironmentIndex } | undefined

export interface Listed {
  content: Content
  snapshot: Snapshot
}

export interface Meter {
  /** So much more has to be fetched. */
  expect(bytes: number): void
  got(bytes: number): void
}

export function decodeTable(encoded: Uint8Array): Map<string, Content> {
  return new Map(validate(ListingTable, decodeCbor(encoded, MAX_HEADER_DEPTH)).listings)
}

/** All that it gets stays in the store until `signal` is aborted. */
export class EnvironmentSource {
  readonly #unpins: (() => void)[] = []
  #table: Promise<Map<string, Content>> | undefined

  constructor(
    private readonly spec: EnvironmentSpec,
    private readonly volumes: VolumeMesh,
    private readonly cache: ProjectCache,
    private readonly signal: AbortSignal,
    private readonly onListing: (listing: Content) => void
  ) {
    signal.addEventListener('abort', () => {
      for (const unpin of this.#unpins) unpin()
    })
  }

  async index(): Promise<EnvironmentIndex> {
    const { hash } = this.spec.index
    const encoded = await this.#read(this.spec.index)
    if (lastIndex?.hash !== hash)
      lastIndex = { hash, index: validate(EnvironmentIndex, decodeCbor(encoded, MAX_HEADER_DEPTH)) }
    return lastIndex.index
  }

  /** Empty unless the environment is stored with a queue. */
  table(): Promise<Map<string, Content>> {
    const { table } = this.spec
    this.#table ??= table ? this.#read(table).then(decodeTable) : Promise.resolve(new Map())
    return this.#table
  }

  /** Undefined if the script has nothing of that name. */
  async listingOf(name: string): Promise<Content | undefined> {
    const { offer, table } = this.spec
    const ask = async (): Promise<Content | undefined> => (await this.#askLender('list', { offer, name })).listing
    const content = table ? (await this.table()).get(name) : await this.#persist(ask)
    if (!content) return undefined
    await this.#get(content)
    this.onListing(content)
    return content
  }

  /** Of what `listingOf` has given. */
  snapshotOf({ hash }: Content): Snapshot {
    return Snapshot.decode('/', readFileSync(this.cache.store.pathOf(hash)))
  }

  async list(name: string): Promise<Listed | undefined> {
    const content = await this.listingOf(name)
    return content && { content, snapshot: this.snapshotOf(content) }
  }

  /** `files` are of that listing, and have their hashes. */
  async supply(listing: Content, files: ProjectFile[], meter?: Meter): Promise<void> {
    const distinct = [...new Map(files.map(one => [one.file.hash, one])).values()]
    this.pin(distinct.map(({ file }) => file.hash))
    const wants = (await this.cache.lacking(distinct)).map(({ path, file }) => ({ ...file, path }))
    meter?.expect(bytesOf(wants))
    const batches = batchesOf(wants, want => want.bytes)
    await forEachLimit(batches, BATCHES_AT_ONCE, batch => this.#persist(() => this.#fetchBatch(listing, batch, meter)))
  }

  pin(hashes: string[]): void {
    this.signal.throwIfAborted()
    this.#unpins.push(this.cache.store.pin(hashes))
  }

  /** The script may be gone from a queue's job. */
  get #hasLender(): boolean {
    return this.spec.table === undefined || this.volumes.mesh.isLinked(this.spec.lender)
  }

  async #get(content: Content): Promise<void> {
    this.pin([content.hash])
    const [lacking] = await this.cache.lacking([{ file: content }])
    if (lacking) await this.#persist(() => this.#fetch([{ ...content, path: 'a list of files' }], []))
  }

  async #read(content: Content): Promise<Buffer> {
    await this.#get(content)
    return readFileSync(this.cache.store.pathOf(content.hash))
  }

  async #fetchBatch(listing: Content, batch: Want[], meter: Meter | undefined): Promise<void> {
    const { offer, table } = this.spec
    const hashes = batch.map(want => want.hash)
    const asking = this.#hasLender ? this.#askLender('locate', { offer, listing: listing.hash, hashes }) : undefined
    const located = await (table ? asking?.catch(debug.swallow('going on without the script of a queue')) : asking)
    try {
      const holders = located?.holders.length ? located.holders : await this.#holdersOf(batch)
      await this.#fetch(batch, holders, meter)
    } finally {
      if (located) {
        const got = { turn: located.turn, hashes: hashes.filter(hash => this.cache.has(hash)) }
        this.#askLender('got', got).catch(debug.swallow('cannot tell the script what this node has fetched'))
      }
    }
  }

  /** Those that have the largest, from whichever script, mostly have the rest too. */
  async #holdersOf(batch: Want[]): Promise<string[]> {
    const { volumes } = this
    const { hash } = batch.reduce((a, b) => (b.bytes > a.bytes ? b : a))
    const peerIds = volumes.nodes().map(node => node.peerId)
    const others = peerIds.filter(peerId => peerId !== volumes.mesh.peerId && !volumes.isSilent(peerId))
    const holdings = await volumes.holdings(others, [hash], AbortSignal.timeout(HOLDS_MS))
    return [...holdings].flatMap(([peerId, held]) => (held.size > 0 ? peerId : [])).sort(() => Math.random() - 0.5)
  }

  #fetch(wants: Want[], holders: string[], meter?: Meter): Promise<void> {
    const { lender, machine, table } = this.spec
    const keepers = table ? this.volumes.answeringFirst([...this.volumes.mesh.nodes.keys()]) : []
    const from = [...new Set([...holders, ...(this.#hasLender ? [lender] : []), ...keepers])]
    const placed = wants.map(want => ({ ...want, from }))
    return this.cache.fetch(machine, placed, this.signal, bytes => meter?.got(bytes))
  }

  #askLender<Op extends keyof Requests>(op: Op, ask: AskOf<Requests, Op>): Promise<AnswerOf<Requests, Op>> {
    // A turn is ended even after the job, since other nodes may be waiting for it.
    return ENVIRONMENTS.request(this.volumes.mesh, this.spec.lender, op, ask, op === 'got' ? undefined : this.signal)
  }

  /** A script may be out of reach for a while. If its job ends, so does this. */
  async #persist<T>(attempt: () => Promise<T>): Promise<T> {
    const isStored = this.spec.table !== undefined
    try {
      return await retry(attempt, {
        everyMs: RETRY_MS,
        forMs: isStored ? WAIT_FOR_KEEPERS_MS : Infinity,
        signal: this.signal,
        when: error => error instanceof Unanswered || (isStored && error instanceof FileNotFoundError),
        log: debug.swallow('a part of an environment is asked for again')
      })
    } catch (error) {
      if (!(error instanceof FileNotFoundError)) throw error
      const why = isStored ? 'no node in reach has it' : 'it has changed since the script first offered it'
      throw new FileNotFoundError(`a file of the job's Python environment cannot be had: ${why}`, { cause: error })
    }
  }
}
