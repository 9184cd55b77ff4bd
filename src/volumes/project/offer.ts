import { lstatSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { Mutex } from '../../base/async.js'
import { debugFor } from '../../base/debug.js'
import { present } from '../../base/invariant.js'
import { type AnswerOf, type AskOf, Unanswered } from '../../mesh/requests.js'
import { FileNotFoundError, ProtocolError } from '../../protocol/errors.js'
import { contentHash } from '../../protocol/hash.js'
import type { PROJECT_REQUESTS, ProjectOrder } from '../../protocol/messages/project.js'
import { lookOf } from '../files/checks.js'
import { UnfitNames } from '../files/unfit.js'
import type { Loan, VolumeMesh } from '../transfer/volume-mesh.js'
import { type Baseline, type Draft, Landing } from './landing.js'
import { ProjectReader, type Reading } from './reader.js'
import type { OfferedFile } from './selection.js'
import { type Snapshot, UNREAD } from './snapshot.js'
import { Turns } from './turns.js'
import { describeOffer } from './words.js'

const debug = debugFor('volume')

/** A long call of a pool may still be working on an earlier one. */
const MAX_KEPT_SNAPSHOTS = 64

type Ask<Name extends keyof typeof PROJECT_REQUESTS> = AskOf<typeof PROJECT_REQUESTS, Name>
type Answer<Name extends keyof typeof PROJECT_REQUESTS> = AnswerOf<typeof PROJECT_REQUESTS, Name>

interface Published extends Reading {
  hash: string
  encoded: Uint8Array
}

/** The outputs of some calls, from when they are here until their results are accepted. */
interface Delivery {
  drafts: Draft[]
  folders: string[]
  baseline: Baseline
}

export interface OfferHooks {
  notify(text: string): void
  /** The fault is this machine's, so no other node would do better. */
  fail(error: Error): void
}

/** A script's folder, for as long as one of its jobs runs: nodes get its files from here, and bring their outputs. */
export class ProjectOffer {
  readonly turns: Turns
  /** The latest that a node has been given. */
  snapshot: Snapshot<OfferedFile> | undefined
  readonly #reader: ProjectReader
  readonly #landing: Landing
  readonly #loan: Loan = { sources: new Map(), onSent: hash => this.turns.noteSent(hash) }
  readonly #closed = new AbortController()
  /** By hash. The latest is last. */
  readonly #published = new Map<string, Published>()
  readonly #deliveries = new Map<number, Delivery>()
  readonly #placing = new Mutex()
  readonly #said = new Set<string>()
  /** The look at the folder that the next node is to get. Undefined once that is out of date. */
  #looking: Promise<Reading> | undefined
  /** Its files are read only when some node needs copies. */
  #publishing: Promise<Published> | undefined
  #lastDelivery = 0

  /** Unless it `looksAtOnce`, the folder is looked at only when a node asks for it. */
  constructor(
    private readonly order: ProjectOrder,
    { home, volumes, looksAtOnce }: { home: string; volumes: VolumeMesh; looksAtOnce: boolean },
    private readonly hooks: OfferHooks
  ) {
    this.turns = new Turns(node => volumes.mesh.nodes.has(node))
    this.#reader = new ProjectReader(order, home)
    this.#landing = new Landing(order.root, volumes)
    volumes.loans.add(this.#loan)
    this.#closed.signal.addEventListener('abort', () => volumes.loans.delete(this.#loan))
    if (looksAtOnce) this.#look().catch(debug.swallow('cannot look at %s', order.root))
  }

  /** A pool has been given more inputs, whose calls get the folder as it is now. */
  outdate(): void {
    this.#looking = undefined
    this.#publishing = undefined
  }

  /** Whether the file that a node has just made is here, and that node can do here what this user can. */
  async shares({ marker }: Ask<'shares'>): Promise<boolean> {
    const stats = lstatSync(join(this.order.root, marker), { throwIfNoEntry: false })
    if (!stats) return false
    if (stats.uid === (process.getuid?.() ?? stats.uid)) return true
    // Another user's outputs would not be this one's. Commands have always run there, and may read what they do not name.
    if (!this.order.shell) return false
    if (stats.uid === 0) return true
    const { files, folders } = (await this.#look()).snapshot
    const allows = (mode: number, bits: number): boolean => (mode & bits) === bits || ((mode >> 3) & bits) === bits
    const modes = [...folders].map(folder => statSync(join(this.order.root, folder)).mode)
    return [...files.values()].every(one => allows(one.stats.mode, 0o4)) && modes.every(mode => allows(mode, 0o7))
  }

  async latest({ known }: Ask<'snapshot'>): Promise<Answer<'snapshot'>> {
    this.#publishing ??= this.#failingJob(() => this.#publish())
    const { hash, encoded } = await this.#publishing
    return { hash, encoded: hash === known ? undefined : encoded }
  }

  noteHeld(node: string, { snapshot, bits }: Ask<'holds'>): void {
    const { lazyFiles } = this.#publishedAs(snapshot).snapshot
    const held = lazyFiles.filter((_, at) => ((bits[at >> 3] ?? 0) & (1 << (at & 7))) !== 0)
    this.turns.noteHeld(
      node,
      held.map(({ file }) => file.hash)
    )
  }

  async locate(node: string, { snapshot, paths }: Ask<'locate'>, signal: AbortSignal): Promise<Answer<'locate'>> {
    const { originals } = this.#reader
    const offered = this.#publishedAs(snapshot).snapshot.files
    const files = paths.flatMap(path => offered.get(path) ?? [])
    if (files.length < paths.length) throw new ProtocolError('a file that the job does not offer')
    await originals.hash(files, signal)
    const read = files.filter(({ file }) => file.hash !== UNREAD)
    for (const one of read) {
      const source = await originals.sourceOf(one)
      if (source) this.#loan.sources.set(one.file.hash, source)
    }
    const hashes = read.map(({ file }) => file.hash)
    const turn = await this.turns.begin(node, hashes, signal)
    const located = files.map(({ file: { hash } }) =>
      hash === UNREAD ? { holders: [] } : { hash, holders: this.turns.sourcesFor(node, hash) }
    )
    return { turn, files: located }
  }

  /** Fetches them, so that losing the node afterwards loses nothing. They count only once they are placed. */
  async receive(node: string, ask: Ask<'receive'>, gone: AbortSignal): Promise<number> {
    const signal = AbortSignal.any([gone, this.#closed.signal])
    const baseline = this.#baselineOf(this.#publishedAs(ask.snapshot))
    const outputs = ask.files.map(output => ({ ...output, from: [node] }))
    try {
      const drafts = await this.#failingJob(() => this.#landing.fetch(outputs, signal), signal)
      this.#lastDelivery++
      this.#deliveries.set(this.#lastDelivery, { drafts, folders: ask.folders, baseline })
    } finally {
      if (this.#closed.signal.aborted) this.#landing.removeDrafts()
    }
    const delivery = this.#lastDelivery
    if (ask.isFinal) await this.#failingJob(() => this.place([delivery]))
    return delivery
  }

  /** Puts them in the folder, in the order in which they are given. */
  place(numbers: number[]): Promise<void> {
    return this.#placing.run(async () => {
      const unfit = new UnfitNames()
      for (const number of numbers) {
        if (this.#closed.signal.aborted) return
        const { drafts, folders, baseline } = present(this.#deliveries.get(number), 'results name their own deliveries')
        this.#deliveries.delete(number)
        await this.#landing.place(drafts, folders, baseline, unfit)
      }
      for (const text of this.#landing.takeNotices()) this.hooks.notify(text)
      unfit.throwIfAny()
    })
  }

  /** Leaves nothing of ours in the folder. */
  close(): void {
    if (this.#closed.signal.aborted) return
    this.#closed.abort()
    this.#landing.removeDrafts()
    this.#reader.originals.letGo()
    this.#reader.originals.hashes.save()
  }

  #look(): Promise<Reading> {
    this.#looking ??= this.#reader.look(this.#closed.signal)
    return this.#looking
  }

  async #publish(): Promise<Published> {
    const reading = await this.#look()
    await this.#reader.read(reading, 'eager', this.#closed.signal)
    const [size, ...others] = describeOffer(reading, this.order)
    const isFirst = this.#published.size === 0
    for (const text of size !== undefined && isFirst ? [size, ...others] : others) this.#notifyOnce(text)
    const encoded = reading.snapshot.encode()
    const published = { ...reading, encoded, hash: contentHash(encoded) }
    this.#published.delete(published.hash)
    this.#published.set(published.hash, published)
    const [oldest = ''] = this.#published.keys()
    if (this.#published.size > MAX_KEPT_SNAPSHOTS) this.#published.delete(oldest)
    this.snapshot = reading.snapshot
    return published
  }

  /** For one that is no longer kept, the oldest that is. */
  #publishedAs(hash: string): Published {
    const published = this.#published.get(hash) ?? this.#published.values().next().value
    if (!published) throw new ProtocolError('a snapshot that has not been given out')
    return published
  }

  #baselineOf({ snapshot, takenAtMs }: Published): Baseline {
    return {
      takenAtMs,
      isAsOffered: (path, stats) => {
        const offered = snapshot.files.get(path)
        return offered && lookOf(offered.stats) === lookOf(stats)
      },
      onReplacing: (real, stats) => this.#reader.originals.hold(real, stats)
    }
  }

  #notifyOnce(text: string): void {
    if (!this.#said.has(text)) this.hooks.notify(text)
    this.#said.add(text)
  }

  /** A node that is lost, or has lost its files, fails no job. */
  async #failingJob<T>(action: () => Promise<T>, signal = this.#closed.signal): Promise<T> {
    try {
      return await action()
    } catch (error) {
      const isNodesFault = error instanceof Unanswered || error instanceof FileNotFoundError
      if (!isNodesFault && !signal.aborted) this.hooks.fail(error as Error)
      throw error
    }
  }
}
