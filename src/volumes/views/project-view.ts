import { writeError } from '../../machine/home/stored-file.js'
import { codeOf } from '../../protocol/errors.js'
import { MIB } from '../../protocol/limits.js'
import type { Change } from '../../protocol/messages/volume.js'
import { batchesOf } from '../files/batches.js'
import type { ProjectCache } from '../project/cache.js'
import { sizeOf } from '../project/names.js'
import { type ProjectFile, type Snapshot, UNREAD } from '../project/snapshot.js'
import type { ProjectSource } from '../project/sources.js'
import { EVERYTHING } from './path-owner.js'
import type { Listing, View } from './view.js'
import type { Views } from './views.js'

/** A call is taken to write about as much as it reads, and the store then takes a copy of that. */
const ROOM_PER_BYTE = 3
const LEAST_ROOM_BYTES = MIB

/** What one view shows of a script's folder. It stays with the view from worker to worker. */
class ProjectListing implements Listing {
  readonly title = 'the script’s folder'
  readonly isProject = true
  snapshot: Snapshot | undefined
  /** Where the view has something else than `snapshot`, although no call is changing it. */
  readonly outOfStep = new Set<string>()

  constructor(readonly volume: string) {}

  get bytes(): number {
    return this.snapshot?.bytes ?? 0
  }

  get(path: string): Change | undefined {
    return this.snapshot?.files.get(path)
  }

  under(): Iterable<Change> {
    return this.snapshot?.files.values() ?? []
  }
}

function looksTheSame(a: ProjectFile | undefined, b: ProjectFile): boolean {
  if (a?.isEager !== b.isEager || a.file.bytes !== b.file.bytes) return false
  const hasSameContent = !b.isEager || a.file.hash === b.file.hash
  return hasSameContent && a.file.modifiedMs === b.file.modifiedMs && a.file.executable === b.file.executable
}

/**
 * A worker's folder with the files of a snapshot. Invariant, between calls: each eager file is there, and each other
 * file is there if it is `held`, and otherwise has a stand-in.
 */
export class ProjectView {
  readonly view: View
  /** By path: the lazy files that are here, and whether an input has named them or a call has opened them. The latest is last. */
  readonly held = new Map<string, { one: ProjectFile; why: 'named' | 'opened' }>()
  readonly #listing: ProjectListing

  constructor(
    key: string,
    dir: string,
    private readonly views: Views,
    private readonly cache: ProjectCache,
    private readonly source: ProjectSource
  ) {
    this.view = views.take(`/${key}`, dir, true, name => new ProjectListing(name))
    this.#listing = this.view.listing as ProjectListing
  }

  get snapshot(): Snapshot | undefined {
    return this.#listing.snapshot
  }

  /** Undoes all that an earlier worker has left. */
  async takeOver(): Promise<void> {
    if (!this.snapshot) return
    for (const path of await this.view.clearChanges(EVERYTHING)) this.#listing.outOfStep.add(path)
    this.view.removeFoldersBut(this.snapshot.folders)
  }

  /** Resolves to the eager files that cannot be had. */
  async show(snapshot: Snapshot, signal: AbortSignal): Promise<ProjectFile[]> {
    const { snapshot: before, outOfStep } = this.#listing
    if (snapshot !== before) {
      for (const path of this.held.keys()) outOfStep.add(path)
      for (const path of before?.files.keys() ?? []) if (!snapshot.files.has(path)) outOfStep.add(path)
      for (const [path, one] of snapshot.files) if (!looksTheSame(before?.files.get(path), one)) outOfStep.add(path)
      this.#listing.snapshot = snapshot
    }
    const paths = [...outOfStep]
    outOfStep.clear()
    await this.view.standIn(paths.filter(path => !snapshot.files.has(path)))
    if (before && snapshot !== before) this.view.removeFoldersBut(snapshot.folders)
    return this.restore(paths, signal)
  }

  /** Makes these paths, and all folders, as the snapshot has them. Resolves to the eager files that cannot be had. */
  async restore(paths: string[], signal: AbortSignal): Promise<ProjectFile[]> {
    const { files, folders } = this.#current
    const eager = paths.flatMap(path => files.get(path) ?? []).filter(one => one.isEager)
    for (const path of paths) this.held.delete(path)
    await this.view.standIn(paths.filter(path => !files.get(path)?.isEager))
    this.view.makeFolders(folders)
    return this.#place(eager, signal)
  }

  isAbsent({ path }: ProjectFile): boolean {
    return this.view.hasStandIn(path)
  }

  /** Resolves to those that cannot be had. */
  async bring(files: ProjectFile[], why: 'named' | 'opened', signal: AbortSignal): Promise<ProjectFile[]> {
    const absent = files.filter(one => this.isAbsent(one))
    const lacking = new Set(await this.#place(absent, signal))
    for (const one of absent) if (!one.isEager && !lacking.has(one)) this.held.set(one.path, { one, why })
    if (absent.length > 0) await this.cache.quota.makeWay(Math.max(LEAST_ROOM_BYTES, 2 * sizeOf(absent)))
    return [...lacking]
  }

  /** For files that no call is changing. */
  async drop(paths: string[]): Promise<void> {
    for (const path of paths) this.held.delete(path)
    await this.view.standIn(paths)
  }

  /** `changed` are the paths that it has kept otherwise than the snapshot has them. */
  async giveBack(changed: Iterable<string>, isSound: boolean): Promise<void> {
    let isReusable = false
    try {
      for (const path of changed) this.#listing.outOfStep.add(path)
      if (isSound) await this.drop([...this.held.keys()])
      isReusable = isSound
    } finally {
      this.views.giveBack(this.view, isReusable)
    }
  }

  get #current(): Snapshot {
    const { snapshot } = this
    if (!snapshot) throw new Error('the worker has not opened its folder')
    return snapshot
  }

  /** Each gets its content, or else a stand-in. Resolves to those. */
  async #place(files: ProjectFile[], signal: AbortSignal): Promise<ProjectFile[]> {
    const { cache, view } = this
    const lacking: ProjectFile[] = []
    for (const batch of batchesOf(files, ({ file }) => file.bytes)) {
      const unpins: (() => void)[] = []
      const pin = (): void => {
        unpins.push(cache.store.pin(batch.map(({ file }) => file.hash).filter(hash => hash !== UNREAD)))
      }
      try {
        pin()
        await cache.quota.makeWay(ROOM_PER_BYTE * sizeOf(batch))
        await this.source.supply(this.#current, batch, pin, signal)
        const missing = new Set(await view.placeStored(batch))
        await view.standIn([...missing].map(({ path }) => path))
        lacking.push(...missing)
      } catch (error) {
        throw codeOf(error) === 'ENOSPC' ? writeError(view.tree.dir, error) : error
      } finally {
        for (const unpin of unpins) unpin()
      }
    }
    return lacking
  }
}
