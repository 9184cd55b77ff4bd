import { closeSync, fstatSync, lstatSync, rmSync } from 'node:fs'
import { yieldIfBusy, Mutex } from '../../base/async.js'
import { present } from '../../base/invariant.js'
import { ConfigurationError, messageOf } from '../../protocol/errors.js'
import { KIB, MIB } from '../../protocol/limits.js'
import type { Change, Version, VolumeFile } from '../../protocol/messages/volume.js'
import { faultOfPath, parentOf } from '../../protocol/volume-names.js'
import { batchesOf } from '../files/batches.js'
import { newVolumeFile, statsOfFile, whySkipped } from '../files/copy-in.js'
import { Folder, type Stamp, stampOf } from '../files/folder.js'
import { type Found, Tree } from '../files/tree.js'
import type { Catalogue } from '../store/catalogue.js'
import type { ContentStore } from '../store/content-store.js'
import type { VolumeQuota } from '../store/quota.js'
import { isWritten, type Written } from '../transfer/replicas.js'
import { withLatest } from '../transfer/transfers.js'
import type { Lender } from './lender.js'
import type { PathOwner } from './path-owner.js'

/** Each worker has this much of a volume as copies. A node cannot hold a large one once for each, so the rest is links. */
const COPIED_BYTES = 128 * MIB
/** If it is this node that is cut off, the call has gone to another by then. */
const WAIT_FOR_REPLICAS_MS = 20_000
/** The least that a copy takes on the disk. */
const BLOCK_BYTES = 4 * KIB
/** In the stamp of a file that was never here, which is known only so that its removal counts as a change. */
const NO_INODE = -1
/** Any user of a container may write in a view. The folder above it keeps this machine's other users out. */
export const VIEW_MODE = 0o777

export interface ViewParts {
  store: ContentStore
  quota: VolumeQuota
  lender: Lender
}

export interface Staged {
  changes: Change[]
  /** Words on what a volume has no place for. */
  skipped: string[]
  /** Lets go of their content, which nothing else holds until it has replicas. */
  unpin(): void
}

/** One worker's own folder for one volume. Nothing that is written here reaches anyone else until it is committed. */
export class View {
  /** It has every file, and not only those that were fetched. */
  isWhole = false
  readonly tree: Tree
  readonly #folder: Folder
  readonly #mutex = new Mutex()
  /** Where it may differ from the catalogue. */
  readonly #stale = new Set<string>()
  /** Where calls have made changes, which may or may not come to be committed. */
  readonly #staged = new Set<string>()
  /** The known files that count as copies, and not as links. */
  readonly #copied = new Set<string>()
  /** Invariant: the sum over `#copied`, with each file as at least one block. */
  #copiedBytes = 0
  /** Invariant: the sum over all known files. */
  #knownBytes = 0

  constructor(
    dir: string,
    readonly catalogue: Catalogue,
    private readonly parts: ViewParts
  ) {
    this.tree = new Tree(dir, VIEW_MODE)
    this.#folder = new Folder(this.tree)
    catalogue.on('changed', this.#onChanged)
  }

  close(): void {
    this.catalogue.off('changed', this.#onChanged)
    this.#folder.close()
  }

  async makeWhole(signal: AbortSignal): Promise<void> {
    if (!this.isWhole) {
      for (const { path } of this.catalogue.under('')) this.#stale.add(path)
    }
    this.isWhole = true
    await this.update(signal)
  }

  update(signal: AbortSignal): Promise<void> {
    return this.#patiently(() => [...this.#stale], this.isWhole, signal)
  }

  /** Resolves to whether there is anything at `top`. */
  async fetch(top: string, signal: AbortSignal): Promise<boolean> {
    await this.#patiently(() => [...this.catalogue.under(top)].map(version => version.path), true, signal)
    const stats = this.tree.stat(top)
    if (!stats) return false
    if (stats.isFile() || top === '') return true
    return stats.isDirectory() && (await this.tree.walk(top)).length > 0
  }

  /** As if the call had deleted them, whether or not they are here. Returns their paths. */
  remove(top: string): Promise<string[]> {
    return this.#mutex.run(async () => {
      const committed = [...this.catalogue.under(top)].filter(isWritten)
      const paths = new Set([...committed, ...(await this.tree.walk(top))].map(one => one.path))
      for (const { path, file } of committed)
        if (!this.#folder.known.has(path)) this.#note(path, { ...file, inode: NO_INODE, mtimeMs: 0, executable: false })
      for (const path of paths) {
        this.tree.removeFile(path)
        this.#folder.suspect(path)
        await yieldIfBusy()
      }
      return [...paths]
    })
  }

  /** Takes the content of what the call has written into the store. If it rejects, `discard` is in order. */
  stage(owner: PathOwner): Promise<Staged> {
    return this.#mutex.run(async () => {
      const { changed, missing } = await this.#folder.differences(owner.named)
      const stamps = new Map<string, Stamp | undefined>()
      const unpins: (() => void)[] = []
      const staged: Staged = { changes: [], skipped: [], unpin: () => unpins.forEach(unpin => unpin()) }
      for (const path of missing.filter(path => owner.owns(path))) {
        staged.changes.push({ path })
        stamps.set(path, undefined)
      }
      try {
        for (const found of changed.filter(({ path }) => owner.owns(path))) {
          const why = whySkipped(found)
          if (why)
            staged.skipped.push(
              `${JSON.stringify(found.path)} is not stored in the volume ${this.catalogue.volume}: ${why}.`
            )
          const taken = why ? undefined : await this.#takeIn(found)
          if (taken) {
            unpins.push(this.parts.store.pin([taken.file.hash]))
            staged.changes.push({ path: found.path, file: taken.file })
            stamps.set(found.path, taken.stamp)
          } else {
            this.#clear(found.path)
          }
          await yieldIfBusy()
        }
      } catch (error) {
        staged.unpin()
        throw error
      }
      for (const [path, stamp] of stamps) {
        this.#note(path, stamp)
        this.#staged.add(path)
      }
      return staged
    })
  }

  /** Undoes what a call has written. */
  async discard(owner: PathOwner, signal: AbortSignal): Promise<void> {
    const held = await this.#mutex.run(async () => {
      const { changed, missing } = await this.#folder.differences(owner.named)
      const paths = [...changed.map(found => found.path), ...missing].filter(path => owner.owns(path))
      const wereHeld = paths.filter(path => (this.#folder.known.get(path)?.inode ?? NO_INODE) !== NO_INODE)
      for (const path of paths) {
        this.#clear(path)
        await yieldIfBusy()
      }
      return this.isWhole ? paths : wereHeld
    })
    await this.#patiently(() => held, true, signal)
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
      for (const path of this.#folder.known.keys()) {
        if (this.#knownBytes <= maxBytes) return
        if (!isInUse(path) && this.#folder.stampNow(path)) this.#clear(path)
        await yieldIfBusy()
      }
    })
  }

  readonly #onChanged = ({ path }: Version): void => {
    if (this.isWhole || this.#folder.known.has(path)) this.#stale.add(path)
  }

  /** Undefined if it has gone, or is no longer a file. */
  async #takeIn(found: Found): Promise<{ file: VolumeFile; stamp: Stamp } | undefined> {
    const { path } = found
    const refuse = (why: string): Error =>
      new ConfigurationError(`${JSON.stringify(path)} cannot be stored in the volume ${this.catalogue.volume}: ${why}`)
    const fault = faultOfPath(path)
    if (fault) throw refuse(`${fault}.`)
    const before = this.#folder.known.get(path)
    const isWrittenThroughLink = before?.isLent && before.inode === statsOfFile(found).ino
    if (isWrittenThroughLink) {
      await this.parts.lender.revoke(before.hash)
      throw refuse(
        "another program has changed it in place, and the node's workers share it.\nRemove the file before that program writes it."
      )
    }
    let descriptor: number
    try {
      descriptor = this.tree.open(path)
    } catch (error) {
      if (!this.tree.stat(path)) return undefined
      throw refuse(messageOf(error))
    }
    const stats = fstatSync(descriptor)
    if (!stats.isFile()) {
      closeSync(descriptor)
      return undefined
    }
    const content = await this.parts.store.takeIn(descriptor, stats.size)
    return { file: newVolumeFile(content, stats), stamp: stampOf(content, stats) }
  }

  /** Whether a call has written or deleted it, and has not ended yet. */
  #isBeingChanged(path: string): boolean {
    const stats = this.tree.stat(path)
    const isAbsent = !stats || stats.isDirectory()
    return isAbsent ? this.#folder.known.has(path) : !this.#folder.stampNow(path, stats)
  }

  #patiently(paths: () => string[], adds: boolean, signal: AbortSignal): Promise<void> {
    return withLatest(() => this.#sync(paths(), adds, signal), { ms: WAIT_FOR_REPLICAS_MS, signal })
  }

  /** Makes these paths as the catalogue has them. Unless `adds`, a file that is not here stays away. */
  async #sync(paths: string[], adds: boolean, signal: AbortSignal): Promise<void> {
    const { store, quota } = this.parts
    const { known } = this.#folder
    const wanted: (Version & Written)[] = []
    await this.#mutex.run(async () => {
      for (const path of paths) {
        const version = this.catalogue.get(path)
        const stamp = known.get(path)
        const isSame =
          stamp?.hash === version?.file?.hash && Boolean(stamp?.executable) === Boolean(version?.file?.executable)
        const staysAway = !stamp && !adds
        // Noting it again makes it the last that `trim` lets go of.
        if (isSame && stamp) this.#note(path, stamp)
        if (isSame || staysAway) this.#stale.delete(path)
        else if (version && isWritten(version)) wanted.push(version)
        else if (!this.#isBeingChanged(path)) this.#clear(path, { comesBack: false })
        await yieldIfBusy()
      }
    })
    for (const batch of batchesOf(wanted, ({ file }) => file.bytes)) {
      const wants = batch.map(({ path, file }) => ({
        ...file,
        path,
        like: () => store.find(known.get(path)?.hash ?? '')
      }))
      const unpin = store.pin(wants.map(want => want.hash))
      try {
        await quota.take(wants, () => store.fetch(wants, signal))
        await this.#mutex.run(async () => {
          for (const version of batch) {
            signal.throwIfAborted()
            await this.#place(version)
            await yieldIfBusy()
          }
        })
      } finally {
        unpin()
      }
    }
  }

  async #place(version: Version & Written): Promise<void> {
    const { path, file } = version
    const { lender } = this.parts
    const { known } = this.#folder
    const isCopied = file.executable || this.#copiedBytes + Math.max(file.bytes, BLOCK_BYTES) <= COPIED_BYTES
    const draft = await (isCopied ? lender.copy(file) : lender.link(file))
    try {
      if (this.#isBeingChanged(path)) return
      // Where a file and a folder have one name, the folder stays.
      for (let up = parentOf(path); up; up = parentOf(up)) if (known.has(up)) this.#clear(up, { comesBack: false })
      if (this.tree.stat(path)?.isDirectory() && !this.tree.removeIfEmpty(path)) return
      const stamp = stampOf(file, lstatSync(draft))
      this.tree.moveIn(draft, path)
      this.#note(path, stamp, isCopied)
      if (this.catalogue.get(path) === version) this.#stale.delete(path)
      else this.#stale.add(path)
    } finally {
      rmSync(draft, { force: true })
    }
  }

  /** With `comesBack`, the next update of a whole view puts the committed file there. */
  #clear(path: string, { comesBack = true } = {}): void {
    this.tree.removeFile(path)
    this.#note(path, undefined)
    if (comesBack && this.isWhole) this.#stale.add(path)
    else this.#stale.delete(path)
  }

  /** It becomes the newest of the known files. */
  #note(path: string, stamp: Stamp | undefined, isCopied?: boolean): void {
    const { known } = this.#folder
    const before = known.get(path)
    const wasCopied = this.#copied.delete(path)
    this.#knownBytes += (stamp?.bytes ?? 0) - (before?.bytes ?? 0)
    if (wasCopied) this.#copiedBytes -= Math.max(present(before, 'a copied file is known').bytes, BLOCK_BYTES)
    known.delete(path)
    if (!stamp) return
    known.set(path, stamp)
    const countsAsCopy = isCopied ?? wasCopied
    if (!countsAsCopy) return
    this.#copied.add(path)
    this.#copiedBytes += Math.max(stamp.bytes, BLOCK_BYTES)
  }
}
