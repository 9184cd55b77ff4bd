import { join } from 'node:path'
import { getOrAdd, groupBy } from '../../base/collections.js'
import { debugFor } from '../../base/debug.js'
import { JobCancelledError, ProtocolError } from '../../protocol/errors.js'
import { type Change, type Changes, tagOf } from '../../protocol/messages/volume.js'
import {
  type NamedPath,
  type PathOwners,
  type StorageAsk,
  type VolumeAsk,
  VOLUMES_DIR
} from '../../protocol/messages/worker.js'
import type { OpenUp } from '../files/tree.js'
import type { Catalogues } from '../store/catalogues.js'
import type { Quota } from '../store/quota.js'
import { placeReplicas } from '../transfer/replicas.js'
import type { VolumeMesh } from '../transfer/volume-mesh.js'
import {
  describeConflicts,
  describeGaps,
  describeNearest,
  describeUnclear,
  noSuchFile,
  outOfReach
} from '../transfer/words.js'
import { isWritten } from '../versions.js'
import { Looks } from './looks.js'
import { ownerOfPaths } from './path-owner.js'
import type { Staged, View } from './view.js'
import type { Views } from './views.js'
import type { Storage } from './worker-volumes.js'

const debug = debugFor('volume')

/** Commits reach every node that answers, so a pool asks after those that it may have missed only this often. */
const POOL_ASKS_EVERY_MS = 1000
/** Of files that a volume has no place for, per call. */
const MAX_NOTICES = 10

export interface ViewStorageParts {
  volumes: VolumeMesh
  catalogues: Catalogues
  views: Views
  quota: Quota
  /** Commits what people have put in this node's `--shared-dir`. */
  beforeOpening(volume: string): Promise<unknown> | undefined
}

export interface CallHooks {
  /** Through the job's owner, who refuses it if the call has been given to another node. */
  commit(changes: Changes, signal: AbortSignal): Promise<void>
  notify(shard: number | undefined, text: string): void
  /** For what holds for all of the job's workers on this node. */
  notifyOnce(text: string): void
  /** Given if the worker may be another user. */
  openUp?: OpenUp
}

type StagedIn = Staged & { view: View }

/** One worker's views, and the files of its calls on their way to being committed. */
export class ViewStorage implements Storage {
  readonly isInPlace = false
  readonly mounts = []
  /** By volume. */
  readonly #views = new Map<string, View>()
  /** By volume, once the worker has opened it. Resolves when what the view's last worker left has been undone. */
  readonly #cleaning = new Map<string, Promise<void>>()
  /** By shard: changes whose content is pinned in this node's store, and has no replicas yet. */
  readonly #staged = new Map<number, StagedIn[]>()
  /** By shard: changes that have their replicas, and go to the owner with the next results. */
  readonly #kept = new Map<number, StagedIn[]>()
  /** Fetched outside any call, as in `enter`, and so for as long as the worker lives. */
  readonly #lasting: NamedPath[] = []
  readonly #looks = new Looks()
  readonly #closed = new AbortController()
  /** Resolves when all that was taken back has left the views. It never rejects. */
  #undoing: Promise<unknown> = Promise.resolve()
  /** The worker's calls are being stopped, and may commit no more. */
  #isFenced = false
  /** No cleaning has failed, so the views may go on to another worker. */
  #isSound = true

  constructor(
    private readonly dir: string,
    private readonly parts: ViewStorageParts,
    private readonly hooks: CallHooks
  ) {}

  place(volume: string, lazy: boolean): { dir: string; inContainer: string } {
    const { views, catalogues } = this.parts
    const dir = join(this.dir, volume)
    const view = getOrAdd(this.#views, volume, () => views.take(volume, dir, !lazy, name => catalogues.of(name)))
    view.tree.openUp = this.hooks.openUp
    return { dir, inContainer: `${VOLUMES_DIR}/${volume}` }
  }

  async handle(ask: StorageAsk, signal: AbortSignal): Promise<unknown> {
    const { catalogues } = this.parts
    await this.#undoing
    switch (ask.op) {
      case 'open':
        return this.#open(ask, signal)
      case 'refresh':
        for (const [volume, view] of this.#views) {
          await catalogues.fresh(volume, POOL_ASKS_EVERY_MS)
          await view.update(signal)
          await this.#tellOfGaps(view)
        }
        return undefined
      case 'look':
        return this.#look(ask.own)
      case 'settle':
        return this.#settle(ask, signal).finally(() => this.#looks.end(ask.beside?.look))
      case 'writing':
        return undefined
      case 'keep':
        return this.#keepFor(ask.shard, signal)
      case 'commit':
        return this.#commit(ask, signal).finally(() => this.#looks.end(ask.beside?.look))
      case 'list':
        return [...(await catalogues.fresh(ask.volume)).under(ask.path)]
          .filter(isWritten)
          .map(({ path, file }) => ({ path, ...file }))
      case 'reload':
        await catalogues.fresh(ask.volume)
        await this.#viewOf(ask.volume).update(signal)
        return this.#tellOfGaps(this.#viewOf(ask.volume))
      case 'remove':
        await catalogues.fresh(ask.volume)
        return this.#viewOf(ask.volume).remove(ask.path)
      case 'fetch':
        await catalogues.fresh(ask.volume)
        if (ask.shard === undefined) this.#lasting.push([ask.volume, ask.path, false])
        if (await this.#viewOf(ask.volume).fetch(ask.path, signal)) return this.#tellOfConflicts(ask.volume, ask.path)
        throw noSuchFile(ask.volume, ask.path, this.#filesOf(ask.volume))
      case 'nearest':
        return describeNearest(ask.volume, ask.path, this.#filesOf(ask.volume))
    }
  }

  takeChanges(shard: number): Changes {
    const kept = this.#kept.get(shard) ?? []
    this.#kept.delete(shard)
    return changesOf(kept)
  }

  onShardEnded(shard: number): void {
    for (const byShard of [this.#staged, this.#kept]) {
      this.#takeBack(byShard.get(shard) ?? [])
      byShard.delete(shard)
    }
  }

  fence(): void {
    this.#isFenced = true
  }

  close(): void {
    this.#closed.abort()
    this.#looks.endAll()
    for (const staged of [...this.#staged.values()].flat()) staged.unpin()
    void this.#undoing.then(() => this.#views.forEach(view => this.parts.views.giveBack(view, this.#isSound)))
  }

  #filesOf(volume: string): Change[] {
    return [...this.parts.catalogues.of(volume).under('')].filter(isWritten)
  }

  #viewOf(volume: string): View {
    const view = this.#views.get(volume)
    if (!view) throw new ProtocolError(`the worker has not opened the volume ${volume}`)
    return view
  }

  async #open({ volume, lazy, isWhole }: Extract<VolumeAsk, { op: 'open' }>, signal: AbortSignal): Promise<void> {
    const view = this.#viewOf(volume)
    await this.parts.beforeOpening(volume)
    await this.parts.catalogues.fresh(volume)
    // Only a whole view has had a worker before.
    const cleaning = getOrAdd(this.#cleaning, volume, () => (view.isWhole ? view.clean(signal) : Promise.resolve()))
    try {
      await cleaning
    } catch (error) {
      this.#cleaning.delete(volume)
      if (!signal.aborted) this.#isSound = false
      throw error
    }
    if (!isWhole || lazy) return
    await view.makeWhole(signal)
    this.#tellOfConflicts(volume, '')
    await this.#tellOfGaps(view)
  }

  #tellOfConflicts(volume: string, top: string): void {
    const paths = this.parts.catalogues.of(volume).conflictsUnder(top)
    if (paths.length > 0) this.hooks.notifyOnce(describeConflicts(volume, paths))
  }

  async #tellOfGaps({ gaps, listing }: View): Promise<void> {
    if (gaps.length === 0) return
    const absent = await this.parts.volumes.namesOfAbsent([...new Set(gaps.flatMap(({ file }) => file.keepers))])
    const paths = gaps.map(gap => gap.path)
    this.hooks.notifyOnce(describeGaps(listing.volume, paths, absent))
  }

  /** The error for a call that may have wanted a file whose content is out of reach. */
  async #errorOfGap(ask: PathOwners & { succeeded: boolean }): Promise<Error | undefined> {
    const [met] = this.#opened.flatMap(([volume, view]) => view.gapMetBy(ownerOfPaths(volume, ask)) ?? [])
    // One that has failed may have come to it by a mount, and its worker can tell by the error.
    const gap = met ?? (ask.succeeded ? undefined : this.#opened.flatMap(([, view]) => view.gaps)[0])
    return gap && outOfReach(gap.path, await this.parts.volumes.namesOfAbsent(gap.file.keepers))
  }

  /** The views that the worker has opened. One that is only mounted so far may still hold its last worker's files. */
  get #opened(): [string, View][] {
    return [...this.#views].filter(([volume]) => this.#cleaning.has(volume))
  }

  async #look(own: NamedPath[]): Promise<number> {
    const views = this.#opened.map(([, view]) => view)
    await Promise.all(this.#cleaning.values())
    return this.#looks.begin(views, own)
  }

  async #stage(ask: VolumeAsk & PathOwners, only?: string): Promise<StagedIn[]> {
    const all: StagedIn[] = []
    try {
      for (const [volume, view] of this.#opened) {
        if (only !== undefined && volume !== only) continue
        await this.#cleaning.get(volume)
        const staged = await view.stage(this.#looks.ownerIn(view, ask))
        all.push({ ...staged, view })
      }
    } catch (error) {
      this.#takeBack(all)
      throw error
    }
    for (const text of all.flatMap(staged => staged.skipped).slice(0, MAX_NOTICES)) this.hooks.notify(ask.shard, text)
    return all.filter(staged => staged.changes.length > 0)
  }

  /** Resolves to whether the call has changed anything, or for one that has failed, to words on a file out of reach if there is one. */
  async #settle(ask: Extract<VolumeAsk, { op: 'settle' }>, signal: AbortSignal): Promise<boolean | string> {
    const staged = ask.succeeded ? await this.#stage(ask) : []
    const gapError = await this.#errorOfGap(ask)
    if (gapError && ask.succeeded) {
      this.#takeBack(staged)
      throw gapError
    }
    if (staged.length > 0) this.#staged.set(ask.shard, [...(this.#staged.get(ask.shard) ?? []), ...staged])
    const { quota, views } = this.parts
    for (const [volume, view] of this.#opened) {
      const owner = this.#looks.ownerIn(view, ask)
      if (!ask.succeeded) await view.discard(owner, signal)
      if (owner.leavesUnclear()) this.hooks.notifyOnce(describeUnclear(volume))
      const unused = ownerOfPaths(volume, { own: [], others: [...ask.others, ...this.#lasting] })
      await view.trim(quota.cacheBytes / views.inUse, path => !unused.owns(path))
    }
    return gapError?.message ?? staged.length > 0
  }

  async #keep(staged: StagedIn[], signal: AbortSignal): Promise<void> {
    const { volumes } = this.parts
    try {
      for (const [{ listing }, some] of groupBy(staged, one => one.view)) {
        const files = some.flatMap(one => one.changes).filter(isWritten)
        // The nodes with replicas of the last version may have most of this one.
        const preferred = (path: string): string[] => [
          tagOf(volumes.mesh.peerId),
          ...(listing.get(path)?.file?.keepers ?? [])
        ]
        await placeReplicas({ volumes, volume: listing.volume, preferred, signal }, files)
      }
    } catch (error) {
      this.#takeBack(staged)
      throw error
    }
    for (const one of staged) one.unpin()
  }

  async #keepFor(shard: number, signal: AbortSignal): Promise<void> {
    const staged = this.#staged.get(shard) ?? []
    // Until they have replicas they are ours, and the end of the shard must not let go of them.
    this.#staged.delete(shard)
    await this.#keep(staged, signal)
    this.#kept.set(shard, [...(this.#kept.get(shard) ?? []), ...staged])
  }

  async #commit(ask: Extract<VolumeAsk, { op: 'commit' }>, signal: AbortSignal): Promise<void> {
    const staged = await this.#stage(ask, ask.volume)
    if (staged.length === 0) return
    await this.#keep(staged, signal)
    try {
      if (this.#isFenced) throw new JobCancelledError('the call has been stopped, so it cannot commit.')
      if (ask.shard !== undefined) return await this.hooks.commit(changesOf(staged), signal)
      for (const text of await this.parts.volumes.commit(changesOf(staged), signal)) this.hooks.notifyOnce(text)
    } catch (error) {
      this.#takeBack(staged)
      throw error
    }
  }

  /** A later call must not find files that will never be committed, and take them for done. */
  #takeBack(all: StagedIn[]): void {
    for (const staged of all) {
      staged.unpin()
      staged.view.takeBack(staged.changes.map(change => change.path))
      this.#undoing = this.#undoing
        .then(() => staged.view.update(this.#closed.signal))
        .catch(debug.swallow('volume %s: cannot undo changes in a view', staged.view.listing.volume))
    }
  }
}

const changesOf = (all: StagedIn[]): Changes =>
  all.map(({ view, changes }) => ({ volume: view.listing.volume, changes }))
