import { Mutex } from '../../base/async.js'
import { getOrAdd } from '../../base/collections.js'
import { debugFor } from '../../base/debug.js'
import { quotedList } from '../../base/format.js'
import { present } from '../../base/invariant.js'
import { MIB } from '../../protocol/limits.js'
import type { Output, ProjectSpec } from '../../protocol/messages/project.js'
import type { ProjectQuestion, VolumeAsk } from '../../protocol/messages/worker.js'
import { PROJECT } from '../../protocol/volume-names.js'
import { bytesOf } from '../duties.js'
import type { OpenUp } from '../files/tree.js'
import type { ProjectCache } from '../project/cache.js'
import { sizeOf } from '../project/names.js'
import { type ProjectFile, SMALL_BYTES, type Snapshot } from '../project/snapshot.js'
import type { Made, ProjectSource, Receipt } from '../project/sources.js'
import { isWritten } from '../versions.js'
import { ownerOfPaths } from './path-owner.js'
import { ProjectView } from './project-view.js'
import type { Views } from './views.js'

const debug = debugFor('volume')

/** The files of a shard's inputs are fetched together up to this much, and its outputs are sent together likewise. */
const GATHER_BYTES = 16 * MIB
/** On a small disk, up to this share of a worker's room. Each file is there twice, as input and again as output. */
const GATHER_SHARE = 1 / 8
/** An input that names a larger part of the folder than this says where its file is, and not that it needs all. */
const MAX_NAMED_SHARE = 1 / 4
const MAX_NOTICES = 10

/** What Python compiles is for this node's interpreter. */
const isOutput = (path: string): boolean => !path.split('/').includes('__pycache__')

export interface ProjectOnNode {
  spec: ProjectSpec
  source: ProjectSource
  cache: ProjectCache
  views: Views
  /** For what holds for all of the job's workers on this node. */
  notifyOnce(text: string): void
  /** Given if the worker may be another user. */
  openUp?: OpenUp
}

type Settle = Extract<VolumeAsk, { op: 'settle' | 'commit' }>
type Staged = Made & { unpin(): void }

/** One worker's copy of the script's folder. Its calls run one at a time, and each finds the files of the snapshot. */
export class ProjectStorage {
  readonly #view: ProjectView
  readonly #mutex = new Mutex()
  /** By shard: outputs whose content is pinned in this node's store, and is nowhere else yet. */
  readonly #staged = new Map<number, Staged[]>()
  /** By shard: what goes to the owner with its next results. */
  readonly #receipts = new Map<number, Receipt[]>()
  /** By shard: why outputs that were sent ahead have not arrived. */
  readonly #failures = new Map<number, unknown>()
  /** What `enter` or a module has written. Calls rely on it, so it stays for as long as the worker lives. */
  readonly #lasting = new Set<string>()
  /** Those of a detached job's worker, which wait for a call, since only that has a job. */
  #early: Staged[] = []
  /** The files that the running call has opened, or that it did if it has just ended. */
  readonly #opened = new Set<string>()
  /** Nothing has been cut short, so the view may go on to another worker. */
  #isSound = true

  constructor(
    readonly dir: string,
    private readonly job: ProjectOnNode,
    private readonly notify: (shard: number | undefined, text: string) => void
  ) {
    this.#view = new ProjectView(job.spec.key, dir, job.views, job.cache, job.source)
    this.#view.view.tree.openUp = job.openUp
  }

  answer(ask: ProjectQuestion, signal: AbortSignal): Promise<unknown> {
    return this.#inTurn(async () => {
      if (ask.op === 'need') return this.#need(ask.names, signal)
      if (ask.op === 'bring') return this.#bring(ask, signal)
      await this.#view.takeOver()
      return this.#showLatest(signal)
    })
  }

  /** Before each shard of a pool. Resolves to whether calls have to say what they need. */
  refresh(signal: AbortSignal): Promise<boolean> {
    return this.#inTurn(() => this.#showLatest(signal))
  }

  /** Resolves to whether the call has made anything. */
  settle(ask: Extract<Settle, { op: 'settle' }>, signal: AbortSignal): Promise<boolean> {
    return this.#inTurn(async () => {
      const { view } = this.#view
      const { made, touched } = ask.succeeded
        ? await this.#stage(ask)
        : { made: undefined, touched: await view.clearChanges(ownerOfPaths(PROJECT, ask)) }
      const all = ask.succeeded ? [...this.#early.splice(0), ...(made ? [made] : [])] : []
      if (all.length > 0)
        getOrAdd(this.#staged, ask.shard, () => []).push(...all.map(one => ({ ...one, job: ask.job })))
      const passing = touched.filter(path => !ask.succeeded || !this.#lasting.has(path))
      this.#tellOfLacking(await this.#view.restore(passing, signal))
      await this.#trimOpened()
      if (made) await this.#makeWayAfter(made, ask.shard, signal)
      return all.length > 0
    })
  }

  /** For what is written outside any call. */
  async commit(ask: Settle, signal: AbortSignal): Promise<void> {
    const { made, touched } = await this.#inTurn(() => this.#stage(ask))
    for (const path of touched) this.#lasting.add(path)
    for (const path of touched) this.#view.held.delete(path)
    if (!made) return
    const isDetached = this.job.spec.snapshot !== undefined
    if (isDetached) this.#early.push(made)
    else await this.job.source.keep(made, true, signal).finally(() => made.unpin())
  }

  /** If it rejects, none of the outputs since the shard's last results count. */
  async keep(shard: number, signal: AbortSignal): Promise<void> {
    try {
      if (this.#failures.has(shard)) throw this.#failures.get(shard)
      await this.#send(shard, signal)
    } catch (error) {
      this.onShardEnded(shard)
      throw error
    }
  }

  async #send(shard: number, signal: AbortSignal): Promise<void> {
    const staged = this.#staged.get(shard) ?? []
    this.#staged.delete(shard)
    try {
      for (const made of joined(staged)) {
        const receipt = await this.job.source.keep(made, false, signal)
        getOrAdd(this.#receipts, shard, () => []).push(receipt)
      }
    } finally {
      for (const one of staged) one.unpin()
    }
  }

  takeReceipts(shard: number): Receipt[] {
    const receipts = this.#receipts.get(shard) ?? []
    this.#receipts.delete(shard)
    return receipts
  }

  onShardEnded(shard: number): void {
    for (const one of this.#staged.get(shard) ?? []) one.unpin()
    for (const byShard of [this.#staged, this.#receipts, this.#failures]) byShard.delete(shard)
  }

  async close(): Promise<void> {
    for (const one of [...this.#early, ...[...this.#staged.values()].flat()]) one.unpin()
    await this.#view.giveBack(this.#lasting, this.#isSound).catch(debug.swallow('cannot tidy %s', this.dir))
  }

  get #snapshot(): Snapshot {
    return present(this.#view.snapshot, 'a worker opens its folder first')
  }

  get #maxGroupBytes(): number {
    return this.job.spec.shell ? Infinity : Math.max(SMALL_BYTES, MAX_NAMED_SHARE * this.#snapshot.bytes)
  }

  get #gatherBytes(): number {
    const { cache, views } = this.job
    const shareOf = (bytes: number): number => (GATHER_SHARE * bytes) / views.inUse
    const { freeBytes } = cache.quota
    return shareOf(freeBytes) >= GATHER_BYTES ? GATHER_BYTES : Math.min(GATHER_BYTES, shareOf(freeBytes + cache.bytes))
  }

  /** The next call is taken to write as much as the last, of which the store then takes a copy. */
  async #makeWayAfter(made: Made, shard: number, signal: AbortSignal): Promise<void> {
    const waiting = (this.#staged.get(shard) ?? []).flatMap(one => one.files)
    // It concerns earlier calls too, so the worker hears of it when it asks to keep them all.
    const noteFailure = (error: unknown): unknown => this.#failures.set(shard, error)
    if (bytesOf(waiting) > this.#gatherBytes) await this.#send(shard, signal).catch(noteFailure)
    await this.job.cache.quota.makeWay(2 * bytesOf(made.files))
  }

  #inTurn<T>(action: () => Promise<T>): Promise<T> {
    return this.#mutex.run(action).catch((error: unknown) => {
      this.#isSound = false
      throw error
    })
  }

  async #showLatest(signal: AbortSignal): Promise<boolean> {
    const snapshot = await this.job.source.latest(signal)
    this.#tellOfLacking(await this.#view.show(snapshot, signal))
    return snapshot.isLazy
  }

  #tellOfLacking([first]: ProjectFile[]): void {
    if (first) this.job.notifyOnce(this.job.source.errorFor(first.path).message.replace('\n', ' '))
  }

  /** Resolves to how many of these inputs have their files here. */
  async #need(inputs: string[][], signal: AbortSignal): Promise<number> {
    const maxBytes = this.#gatherBytes
    const wanted = new Set<ProjectFile>()
    let bytes = 0
    let count = 0
    for (const texts of inputs) {
      const { files } = this.#snapshot.names.namedBy(texts, this.#maxGroupBytes)
      const more = files.filter(one => !one.isEager && !wanted.has(one))
      bytes += sizeOf(more)
      if (count > 0 && bytes > maxBytes && more.length > 0) break
      for (const one of more) wanted.add(one)
      count++
    }
    const spent = [...this.#view.held.values()].filter(({ one, why }) => why === 'named' && !wanted.has(one))
    await this.#view.drop(spent.map(({ one }) => one.path))
    // A call that reads one that cannot be had is told so then.
    await this.#view.bring([...wanted], 'named', signal)
    return count
  }

  /** Resolves to the paths of those that were not here. */
  async #bring({ texts, isExact }: Extract<ProjectQuestion, { op: 'bring' }>, signal: AbortSignal): Promise<string[]> {
    const { names } = this.#snapshot
    const { files, tooLarge } = isExact
      ? { files: texts.flatMap(text => names.spelledIn(text)), tooLarge: [] }
      : names.namedBy(texts, this.#maxGroupBytes)
    if (tooLarge.length > 0)
      this.job.notifyOnce(
        `${quotedList(tooLarge)} is too large to go to each node, so a program that a call starts finds links in place of its files. Name the files to it, or list them in \`files\`.`
      )
    const absent = [...new Set(files)].filter(one => this.#view.isAbsent(one))
    const [lacking] = await this.#view.bring(absent, 'opened', signal)
    if (lacking) throw this.job.source.errorFor(lacking.path)
    for (const { path } of absent) this.#opened.add(path)
    return absent.map(({ path }) => path)
  }

  /** A file that each call opens stays while there is room, since the next would have to copy it again. */
  async #trimOpened(): Promise<void> {
    const opened = [...this.#view.held.values()].filter(({ why }) => why === 'opened').map(({ one }) => one)
    const older = opened.filter(({ path }) => !this.#opened.has(path))
    this.#opened.clear()
    if (older.length === 0) return
    const { quota } = this.job.cache
    let bytes = sizeOf(opened)
    const maxBytes = Math.min(quota.cacheBytes, (quota.freeBytes + bytes) / 4) / this.job.views.inUse
    const spent: string[] = []
    for (const { path, file } of older) {
      if (bytes <= maxBytes) break
      spent.push(path)
      bytes -= file.bytes
    }
    await this.#view.drop(spent)
  }

  async #stage(ask: Settle): Promise<{ made: Staged | undefined; touched: string[] }> {
    const snapshot = this.#snapshot
    const staged = await this.#view.view.stage(ownerOfPaths(PROJECT, ask))
    for (const text of staged.skipped.slice(0, MAX_NOTICES)) this.notify(ask.shard, text)
    const appended = new Set(ask.op === 'settle' ? ask.appended : [])
    const files = staged.changes
      .filter(isWritten)
      .filter(({ path }) => isOutput(path))
      .map(({ path, file }): Output => {
        const { hash, bytes, modifiedMs, executable } = file
        this.job.cache.adopt(hash)
        return { path, hash, bytes, modifiedMs, executable, isAppended: appended.has(path) || undefined }
      })
    const folders = staged.newFolders.filter(folder => isOutput(folder) && !snapshot.folders.has(folder))
    const touched = [...staged.changes.map(({ path }) => path), ...staged.cleared]
    const made = { files, folders, snapshot, unpin: () => staged.unpin() }
    return { made: files.length + folders.length > 0 ? made : undefined, touched }
  }
}

/** Those in a row that can go together do. */
function joined(all: Made[]): Made[] {
  const runs: Made[] = []
  for (const made of all) {
    const last = runs.at(-1)
    if (last?.snapshot === made.snapshot && last.job === made.job) {
      last.files = last.files.concat(made.files)
      last.folders = last.folders.concat(made.folders)
    } else {
      runs.push({ ...made })
    }
  }
  return runs
}
