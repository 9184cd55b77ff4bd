import { setTimeout as sleep } from 'node:timers/promises'
import { yieldIfBusy, Mutex } from '../../base/async.js'
import { debugFor } from '../../base/debug.js'
import { ConfigurationError, FileNotFoundError, messageOf } from '../../protocol/errors.js'
import type { Change, VolumeFile } from '../../protocol/messages/volume.js'
import { faultOfPath, isWithin } from '../../protocol/volume-names.js'
import { batchesOf } from '../files/batches.js'
import { isDraft, whySkipped } from '../files/copy-in.js'
import { isStampOf, pathsIn, type Stamp } from '../files/folder.js'
import { HAS_POSIX_FILES } from '../files/platform.js'
import { Tree } from '../files/tree.js'
import type { Attendance } from '../store/attendance.js'
import type { ContentStore } from '../store/content-store.js'
import type { Quota } from '../store/quota.js'
import { isWritten, type Written } from '../versions.js'
import type { Lender } from './lender.js'
import { EVERYTHING, type PathOwner } from './path-owner.js'
import { ViewFiles } from './view-files.js'

const debug = debugFor('volume')

/** If it is this node that is cut off, the call has gone to another by then. */
const WAIT_FOR_REPLICAS_MS = 20_000
const RETRY_MS = 1000
/** Any user of a container may write in a view. The folder above it keeps this machine's other users out. */
export const VIEW_MODE = 0o777

/** A tree of files named by their hash, which may change: all that a view needs to know of what it shows. */
export interface Listing {
  /** Views of one name can take each other's place. */
  readonly volume: string
  /** For messages. Default: the volume of that name. */
  readonly title?: string
  /** It is a script's folder, which has empty folders too, and whose user fills the view. */
  readonly isProject?: boolean
  /** Of all its files. */
  readonly bytes: number
  /** With no `file`, the path has been removed. It is the same object for as long as the path has not changed. */
  get(path: string): Change | undefined
  under(top: string): Iterable<Change>
  on?(event: 'changed', listener: (path: string) => void): unknown
  off?(event: 'changed', listener: (path: string) => void): unknown
}

export interface ViewParts {
  store: ContentStore
  quota: Quota
  lender: Lender
  attendance: Attendance
}

export interface Staged {
  changes: Change[]
  /** Words on what a volume has no place for. */
  skipped: string[]
  /** The paths of that, which is no longer in the view. */
  cleared: string[]
  newFolders: string[]
  /** Lets go of their content, which nothing else holds until it has replicas. */
  unpin(): void
}

/** The files whose content could not be got, and the error about the first. */
interface Shortfall {
  lacking: Written[]
  error: FileNotFoundError | undefined
}

/** One worker's own folder for one volume. Nothing that is written here reaches anyone else until it is committed. */
export class View {
  /** It has every file, and not only those that were fetched. */
  isWhole = false
  readonly tree: Tree
  readonly #files: ViewFiles
  readonly #mutex = new Mutex()
  /** Where it may differ from the listing. */
  readonly #stale = new Set<string>()
  /** Where calls have made changes, which may or may not come to be committed. */
  readonly #staged = new Set<string>()
  /** By path, until that is staged: the content that a call's `remove` has found in the listing. */
  readonly #removed = new Map<string, string>()

  constructor(
    dir: string,
    readonly listing: Listing,
    private readonly parts: ViewParts
  ) {
    this.tree = new Tree(dir, VIEW_MODE, listing.isProject)
    this.#files = new ViewFiles(this.tree, parts.store, parts.quota, parts.lender)
    listing.on?.('changed', this.#onChanged)
  }

  /** The files that it should have, and whose content is out of reach. */
  get gaps(): Written[] {
    return [...this.#files.gaps.values()]
  }

  close(): void {
    this.listing.off?.('changed', this.#onChanged)
    this.#files.close()
  }

  async makeWhole(signal: AbortSignal): Promise<void> {
    if (!this.isWhole) {
      for (const { path } of this.listing.under('')) this.#stale.add(path)
    }
    this.isWhole = true
    await this.update(signal)
  }

  async update(signal: AbortSignal): Promise<void> {
    await this.#replaceSpoilt(signal)
    await this.#syncOrLeaveGaps(() => [...this.#stale], this.isWhole, signal)
  }

  /** Resolves to whether there is anything at `top`. */
  async fetch(top: string, signal: AbortSignal): Promise<boolean> {
    const paths = (): string[] => [...this.listing.under(top)].map(version => version.path)
    const { error } = await this.#syncWhile(() => true, paths, true, signal)
    if (error) throw error
    const stats = this.tree.stat(top)
    if (!stats) return false
    if (stats.isFile() || top === '') return true
    return stats.isDirectory() && (await this.tree.walk(top)).length > 0
  }

  /** As if the call had deleted them, whether or not they are here. Returns their paths. */
  remove(top: string): Promise<string[]> {
    return this.#mutex.run(async () => {
      const committed = [...this.listing.under(top)].filter(isWritten)
      const paths = new Set([...committed, ...(await this.tree.walk(top))].map(one => one.path))
      for (const { path, file } of committed) this.#removed.set(path, file.hash)
      for (const path of paths) {
        this.#files.delete(path, this.listing.get(path)?.file)
        await yieldIfBusy()
      }
      return [...paths]
    })
  }

  /**
   * A file out of reach that a call may have wanted to read: it has asked for that path and left it as it was, or it
   * has asked for a folder above it, and its worker is not known to write here.
   */
  gapMetBy({ named }: PathOwner): Written | undefined {
    const files = this.#files
    const isOpen = ({ path }: Written): boolean => !files.isBeingChanged(path)
    const asked = named.flatMap(path => files.gaps.get(path) ?? []).find(isOpen)
    if (asked || this.#staged.size > 0) return asked
    return this.gaps.find(gap => named.some(top => isWithin(top, gap.path)) && isOpen(gap))
  }

  /** Where any call has changed it so far. Until `endLook`, a path leaves that set when it is staged or undone. */
  look(named: string[]): Promise<Set<string>> {
    return this.#mutex.run(async () => {
      const differences = await this.#files.differences(named)
      // A draft is about to get its name, and is nobody's to take until then.
      const paths = new Set(pathsIn(differences).filter(path => !isDraft(path)))
      this.#files.looks.add(paths)
      return paths
    })
  }

  endLook(paths: Set<string>): void {
    this.#files.looks.delete(paths)
  }

  /** Takes the content of what the call has written into the store. If it rejects, `discard` is in order. */
  stage(owner: PathOwner): Promise<Staged> {
    return this.#mutex.run(async () => {
      const files = this.#files
      const differences = await files.differences(owner.named)
      const changed = differences.changed.filter(({ path }) => owner.owns(path))
      const missing = differences.missing.filter(path => owner.owns(path))
      this.#checkNoneIsSpoilt()
      const movedGap = changed.some(({ stats }) => stats?.isSymbolicLink()) && missing.find(one => files.gaps.has(one))
      if (movedGap) throw new FileNotFoundError(`${JSON.stringify(movedGap)} cannot be moved: no node in reach has it.`)

      const stamps = new Map<string, Stamp | undefined>(missing.map(path => [path, undefined]))
      const unpins: (() => void)[] = []
      const staged: Staged = {
        changes: missing.map(path => ({ path, seen: this.#seenAt(path) })),
        skipped: [],
        cleared: [],
        newFolders: differences.newFolders,
        unpin: () => unpins.forEach(unpin => unpin())
      }
      try {
        for (const found of changed) {
          const { path } = found
          const why = whySkipped(found)
          if (why) staged.skipped.push(`${JSON.stringify(path)} is not stored in ${this.#title}: ${why}.`)
          const taken = why ? undefined : await this.#takeIn(path)
          if (taken) {
            unpins.push(this.parts.store.pin([taken.file.hash]))
            staged.changes.push({ path, file: taken.file, seen: this.#seenAt(path) })
            stamps.set(path, taken.stamp)
          } else {
            this.#clear(path)
            staged.cleared.push(path)
          }
          await yieldIfBusy()
        }
      } catch (error) {
        staged.unpin()
        throw error
      }
      for (const [path, stamp] of stamps) {
        files.note(path, stamp)
        this.#removed.delete(path)
        if (!this.listing.isProject) this.#staged.add(path)
      }
      return staged
    })
  }

  /** Undoes what a call has written. */
  async discard(owner: PathOwner, signal: AbortSignal): Promise<void> {
    const { paths, wereHeld } = await this.#mutex.run(() => this.#clearChanges(owner))
    await this.#syncOrLeaveGaps(() => (this.isWhole ? paths : wereHeld), true, signal)
    await this.#replaceSpoilt(signal)
  }

  /** Like `discard`, but it puts nothing back, and resolves to the paths that it has cleared. */
  async clearChanges(owner: PathOwner): Promise<string[]> {
    const { paths } = await this.#mutex.run(() => this.#clearChanges(owner))
    return [...new Set([...paths, ...this.#files.spoilt])]
  }

  /** Puts a stand-in at each path that the listing has a file at, and nothing at the others. */
  standIn(paths: string[]): Promise<void> {
    return this.#mutex.run(async () => {
      for (const path of paths) {
        const version = this.listing.get(path)
        if (this.#files.known.has(path)) this.#clear(path)
        if (version && isWritten(version)) this.#files.placeGap(version)
        await yieldIfBusy()
      }
    })
  }

  hasStandIn(path: string): boolean {
    return this.#files.gaps.has(path)
  }

  /** Places those whose content is in the store, and resolves to the others. */
  async placeStored<Version extends Written>(versions: Version[]): Promise<Version[]> {
    const lacking: Version[] = []
    await this.#mutex.run(async () => {
      for (const version of versions) {
        if (this.parts.store.has(version.file.hash)) await this.#files.place(version, 0)
        else lacking.push(version)
        await yieldIfBusy()
      }
    })
    await this.#files.untilWritesShow()
    return lacking
  }

  makeFolders(folders: Set<string>): void {
    this.#files.makeFolders(folders)
  }

  /** Those that are empty. */
  removeFoldersBut(kept: Set<string>): void {
    this.#files.removeEmpty([...this.#files.folders].filter(folder => !kept.has(folder)))
  }

  /** For another worker, which must find nothing of the last one's. */
  async clean(signal: AbortSignal): Promise<void> {
    this.takeBack()
    await this.discard(EVERYTHING, signal)
    await this.update(signal)
    this.#files.removeEmpty()
  }

  /** For changes that were staged and will not be committed; by default, for all that may not have been. */
  takeBack(paths: Iterable<string> = this.#staged): void {
    for (const path of paths) {
      this.#stale.add(path)
      this.#staged.delete(path)
    }
  }

  /** A view that is not whole lets go of the files that it has had longest. */
  trim(maxBytes: number, isInUse: (path: string) => boolean): Promise<void> {
    return this.#mutex.run(async () => {
      if (this.isWhole) return
      const files = this.#files
      for (const path of files.known.keys()) {
        if (files.knownBytes <= maxBytes) return
        if (!isInUse(path) && files.isUnchanged(path)) this.#clear(path)
        await yieldIfBusy()
      }
    })
  }

  readonly #onChanged = (path: string): void => {
    if (this.isWhole || this.#files.known.has(path)) this.#stale.add(path)
  }

  get #title(): string {
    return this.listing.title ?? `the volume ${this.listing.volume}`
  }

  async #clearChanges(owner: PathOwner): Promise<{ paths: string[]; wereHeld: string[] }> {
    const differences = await this.#files.differences(owner.named)
    const paths = pathsIn(differences).filter(path => owner.owns(path))
    const wereHeld = paths.filter(path => this.#files.isHeld(path))
    for (const path of paths) {
      this.#clear(path)
      await yieldIfBusy()
    }
    // Another call may be about to write in one.
    if (owner.isAlone) this.#files.removeEmpty(differences.newFolders)
    return { paths, wereHeld }
  }

  /** A view that is not whole says nothing of a path that it has not fetched. */
  #seenAt(path: string): string[] | undefined {
    const hashes = [this.#files.known.get(path)?.hash, this.#removed.get(path)].filter(hash => hash !== undefined)
    return hashes.length > 0 || this.isWhole ? hashes : undefined
  }

  /** Whichever call has changed a shared copy, this one may have read the change. */
  #checkNoneIsSpoilt(): void {
    const [path] = this.#files.spoilt
    if (path === undefined) return
    throw new ConfigurationError(
      `${JSON.stringify(path)} of ${this.#title} has been changed in place, and the node had no room to give each worker a copy of it. The change is not stored.\n` +
        'Run it again, or give the node more room: free its disk, or raise --volume-cache.'
    )
  }

  async #replaceSpoilt(signal: AbortSignal): Promise<void> {
    const paths = [...this.#files.spoilt]
    if (paths.length === 0) return
    await this.#mutex.run(() => Promise.resolve(paths.forEach(path => this.#clear(path))))
    await this.#syncOrLeaveGaps(() => paths, true, signal)
  }

  /** Undefined if it has gone, or is no longer a file. */
  async #takeIn(path: string): Promise<{ file: VolumeFile; stamp: Stamp } | undefined> {
    const refuse = (why: string): Error =>
      new ConfigurationError(`${JSON.stringify(path)} cannot be stored in ${this.#title}: ${why}`)
    const fault = faultOfPath(path)
    if (fault) throw refuse(`${fault}.`)
    let descriptor: number
    try {
      descriptor = this.tree.open(path)
    } catch (error) {
      if (!this.tree.stat(path)) return undefined
      throw refuse(messageOf(error))
    }
    const taken = await this.#files.takeIn(descriptor)
    // A script that is edited on Windows stays one that can be run.
    if (taken && !HAS_POSIX_FILES) taken.file.executable = this.listing.get(path)?.file?.executable
    return taken
  }

  /** A call may only want to write, so content that is out of reach is waited for only while it may soon be back. */
  async #syncOrLeaveGaps(paths: () => string[], adds: boolean, signal: AbortSignal): Promise<void> {
    const files = this.#files
    const isWorthWaiting = ({ path, file }: Written): boolean =>
      !files.gaps.has(path) && file.keepers.some(tag => this.parts.attendance.mayComeBack(tag))
    const { lacking } = await this.#syncWhile(isWorthWaiting, paths, adds, signal)
    if (lacking.length === 0) return
    await this.#mutex.run(async () => {
      for (const version of lacking) {
        files.placeGap(version)
        this.#stale.add(version.path)
        await yieldIfBusy()
      }
    })
  }

  /** The second attempt is at once, and in any case: a file may have been replaced while it was being fetched. */
  async #syncWhile(
    isWorthWaiting: (lacking: Written) => boolean,
    paths: () => string[],
    adds: boolean,
    signal: AbortSignal
  ): Promise<Shortfall> {
    const deadlineMs = performance.now() + WAIT_FOR_REPLICAS_MS
    let shortfall = await this.#sync(paths(), adds, signal)
    if (shortfall.error) shortfall = await this.#sync(paths(), adds, signal)
    while (shortfall.lacking.some(isWorthWaiting) && performance.now() < deadlineMs) {
      await sleep(RETRY_MS, undefined, { signal })
      shortfall = await this.#sync(paths(), adds, signal)
    }
    await this.#files.untilWritesShow()
    return shortfall
  }

  /** Makes these paths as the listing has them. Unless `adds`, a file that is not here stays away. */
  async #sync(paths: string[], adds: boolean, signal: AbortSignal): Promise<Shortfall> {
    const { store, quota } = this.parts
    const wanted = await this.#mutex.run(() => this.#sortOut(paths, adds))
    const shortfall: Shortfall = { lacking: [], error: undefined }
    const noteIfLacking = (error: unknown): void => {
      if (!(error instanceof FileNotFoundError)) throw error
      debug('volume %s: content is missing for a view: %s', this.listing.volume, error)
      shortfall.error ??= error
    }
    for (const batch of batchesOf(wanted, ({ file }) => file.bytes)) {
      const wants = batch.map(({ path, file }) => ({
        ...file,
        path,
        like: () => store.find(this.#files.known.get(path)?.hash ?? '')
      }))
      const unpin = store.pin(wants.map(want => want.hash))
      try {
        await quota.take(wants, () => store.fetch(wants, signal)).catch(noteIfLacking)
        await this.#mutex.run(async () => {
          for (const version of batch) {
            signal.throwIfAborted()
            if (store.has(version.file.hash)) await this.#place(version).catch(noteIfLacking)
            if (!store.isSound(version.file.hash)) shortfall.lacking.push(version)
            await yieldIfBusy()
          }
        })
      } finally {
        unpin()
      }
    }
    return shortfall
  }

  /** Clears what has been removed, and resolves to the files that have to be placed. */
  async #sortOut(paths: string[], adds: boolean): Promise<Written[]> {
    const files = this.#files
    const wanted: Written[] = []
    for (const path of paths) {
      const version = this.listing.get(path)
      const stamp = files.known.get(path)
      const isSame = stamp && version?.file ? isStampOf(stamp, version.file) : !stamp && !version?.file
      const staysAway = !stamp && !adds
      // That makes it the last that `trim` lets go of.
      if (isSame && stamp) files.renew(path, stamp)
      if (isSame || staysAway) this.#stale.delete(path)
      else if (version && isWritten(version)) wanted.push(version)
      else if (!files.isBeingChanged(path)) this.#clear(path, { comesBack: false })
      await yieldIfBusy()
    }
    return wanted
  }

  async #place(version: Written): Promise<void> {
    const { path, file } = version
    const isPlaced = await this.#files.place(version, this.isWhole ? this.listing.bytes - file.bytes : 0)
    if (!isPlaced) return
    if (this.listing.get(path) === version) this.#stale.delete(path)
    else this.#stale.add(path)
  }

  /** With `comesBack`, the next update of a whole view puts the committed file there. */
  #clear(path: string, { comesBack = true } = {}): void {
    this.#files.clear(path)
    this.#removed.delete(path)
    if (comesBack && this.isWhole) this.#stale.add(path)
    else this.#stale.delete(path)
  }
}
