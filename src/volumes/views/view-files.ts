import { closeSync, fchmodSync, fstatSync, rmSync, type Stats } from 'node:fs'
import { posix } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { debugFor } from '../../base/debug.js'
import { KIB, MIB } from '../../protocol/limits.js'
import type { VolumeFile } from '../../protocol/messages/volume.js'
import { standInTarget } from '../../protocol/stand-ins.js'
import { parentOf } from '../../protocol/volume-names.js'
import { CHUNK_BYTES } from '../files/chunks.js'
import { isExecutable, newVolumeFile } from '../files/copy-in.js'
import { type Differences, Folder, pathsIn, type Stamp, stampOf } from '../files/folder.js'
import { CLOCK_STEP_MS } from '../files/platform.js'
import { writeStandIn } from '../files/stand-ins.js'
import { fileTimeOf, setFileTime } from '../files/times.js'
import type { Tree } from '../files/tree.js'
import type { ContentStore } from '../store/content-store.js'
import type { Quota } from '../store/quota.js'
import type { Written } from '../versions.js'
import { type Lender, modeOf } from './lender.js'

const debug = debugFor('volume')

/** Each view has this much as copies of its own, however short the node is of room. */
const OWED_BYTES = 128 * MIB
/** The least that a copy takes on the disk. */
const BLOCK_BYTES = 4 * KIB
/** In the stamp of a file that is not here, which is known only so that its removal counts as a change. */
const NO_INODE = -1

const stampOfAbsent = ({ hash, bytes }: VolumeFile): Stamp => ({
  hash,
  bytes,
  inode: NO_INODE,
  mtimeMs: 0,
  executable: false
})

/** The files in one view's folder: how each got there, and what calls have done to them since. */
export class ViewFiles {
  /** By path: the files whose content is out of reach, or is fetched only at need. Each has a stand-in. */
  readonly gaps = new Map<string, Written>()
  /** The paths of links to a shared copy that some call has changed. */
  readonly spoilt = new Set<string>()
  /** For each look that is open: the changes that it has found, and that nobody has dealt with since. */
  readonly looks = new Set<Set<string>>()
  /** Invariant: the sum over all known files. */
  knownBytes = 0
  readonly #folder: Folder
  /** By path: why the view has a copy of its own. A link has no entry, nor has what calls have written. */
  readonly #copies = new Map<string, 'owed' | 'granted'>()
  /** Invariant: the sum over the owed copies, with each as at least one block. */
  #owedBytes = 0
  #placedAtMs = -Infinity

  constructor(
    readonly tree: Tree,
    private readonly store: ContentStore,
    private readonly quota: Quota,
    private readonly lender: Lender
  ) {
    this.#folder = new Folder(
      tree,
      stamp => lender.inspect(stamp.inode),
      ({ path, stats }) => this.#isGap(path, stats)
    )
    lender.on('spoilt', this.#onSpoilt)
  }

  /** By path, in the order in which they were last noted. */
  get known(): ReadonlyMap<string, Stamp> {
    return this.#folder.known
  }

  get folders(): ReadonlySet<string> {
    return this.#folder.folders
  }

  close(): void {
    this.lender.off('spoilt', this.#onSpoilt)
    for (const path of [...this.#copies.keys()]) this.note(path, undefined)
    this.#folder.close()
  }

  isHeld(path: string): boolean {
    return (this.known.get(path)?.inode ?? NO_INODE) !== NO_INODE
  }

  isUnchanged(path: string): boolean {
    return this.#folder.stampNow(path) !== undefined
  }

  /** Whether a call has written or deleted it, and has not ended yet. */
  isBeingChanged(path: string): boolean {
    const stats = this.tree.stat(path)
    if (!stats || stats.isDirectory()) return this.known.has(path)
    return !this.#isGap(path, stats) && !this.#folder.stampNow(path, stats)
  }

  /** What calls have done. A change to a shared copy is in `spoilt` too. */
  async differences(named: string[]): Promise<Omit<Differences, 'proven'>> {
    const { changed, missing, proven, newFolders } = await this.#folder.differences(named)
    for (const path of pathsIn({ changed, missing })) {
      const stamp = this.known.get(path)
      if (stamp?.isLent) await this.lender.inspect(stamp.inode)
    }
    for (const path of proven) this.#resetMode(path)
    return { changed, missing, newFolders }
  }

  /** Puts stored content there, unless a call is changing that path. Resolves to whether it has. */
  async place({ path, file }: Written, laterBytes: number): Promise<boolean> {
    const { lender } = this
    const isOwed = file.executable || this.#owedBytes + Math.max(file.bytes, BLOCK_BYTES) <= OWED_BYTES
    const isGranted = !isOwed && lender.grant(file, laterBytes)
    let isPlaced = false
    const moveIn = (draft: string): void => {
      const stats = this.#moveIn(draft, path)
      if (!stats) return
      isPlaced = true
      this.#placedAtMs = performance.now()
      this.note(path, { ...stampOf(file, stats), isDoubtful: false, isLent: lender.isLent(stats.ino) })
      if (isOwed) this.#owedBytes += Math.max(file.bytes, BLOCK_BYTES)
      if (isOwed || isGranted) this.#copies.set(path, isOwed ? 'owed' : 'granted')
    }
    try {
      await (isOwed || isGranted ? lender.copy(file, moveIn, { isOwed }) : lender.link(file, moveIn))
    } finally {
      if (isGranted && !isPlaced) lender.takeBack(file)
    }
    return isPlaced
  }

  /** Resolves once any write to what has been placed would change its `ctime`. */
  async untilWritesShow(): Promise<void> {
    const leftMs = this.#placedAtMs + CLOCK_STEP_MS - performance.now()
    if (leftMs > 0) await sleep(leftMs)
  }

  placeGap(version: Written): void {
    const { path, file } = version
    const draft = this.store.draftPath()
    writeStandIn(draft, standInTarget(posix.basename(path), file))
    let isPlaced = false
    try {
      isPlaced = this.#moveIn(draft, path) !== undefined
    } finally {
      if (!isPlaced) rmSync(draft, { recursive: true, force: true })
    }
    if (!isPlaced) return
    this.note(path, stampOfAbsent(file))
    this.gaps.set(path, version)
  }

  /** Copies a file that a call has written into the store. Undefined if it is no longer a file. */
  async takeIn(descriptor: number): Promise<{ file: VolumeFile; stamp: Stamp } | undefined> {
    if (!fstatSync(descriptor).isFile()) {
      closeSync(descriptor)
      return undefined
    }
    const stats = this.#makeUsual(descriptor)
    if (stats.size > CHUNK_BYTES)
      await this.quota.makeWay(stats.size).catch(debug.swallow('cannot make way for a file'))
    const content = await this.store.takeIn(descriptor, stats.size)
    const stamp = { ...stampOf(content, stats), isLent: this.lender.isLent(stats.ino) }
    return { file: newVolumeFile(content, stats), stamp }
  }

  /** Deletes it as a call would, whether or not it is here. `file` is what the volume has there. */
  delete(path: string, file: VolumeFile | undefined): void {
    if (file && !this.known.has(path)) this.note(path, stampOfAbsent(file))
    this.tree.removeFile(path)
    this.#folder.suspect(path)
  }

  /** Takes it away here, which is no change to the volume. */
  clear(path: string): void {
    this.tree.removeFile(path)
    this.note(path, undefined)
  }

  /** Those that the last look has not found. */
  makeFolders(folders: Iterable<string>): void {
    for (const folder of folders) {
      if (this.#folder.folders.has(folder)) continue
      this.tree.makeFolder(folder)
      this.#folder.folders.add(folder)
    }
  }

  /** Of these folders, or of all that are known. */
  removeEmpty(folders: Iterable<string> = this.#folder.folders): void {
    for (const folder of [...folders].sort().reverse()) {
      const isGone = this.tree.removeIfEmpty(folder) || !this.tree.stat(folder)
      if (isGone) this.#folder.folders.delete(folder)
    }
  }

  /** Makes it the newest of the known files. */
  renew(path: string, stamp: Stamp): void {
    this.#folder.known.delete(path)
    this.#folder.known.set(path, stamp)
  }

  /** Another file is there now, or none. */
  note(path: string, stamp: Stamp | undefined): void {
    const before = this.known.get(path)
    const copy = this.#copies.get(path)
    if (before && copy === 'owed') this.#owedBytes -= Math.max(before.bytes, BLOCK_BYTES)
    if (before && copy === 'granted') this.lender.takeBack(before)
    for (const byPath of [this.#copies, this.gaps, this.spoilt, this.#folder.known]) byPath.delete(path)
    for (const look of this.looks) look.delete(path)
    this.knownBytes += (stamp?.bytes ?? 0) - (before?.bytes ?? 0)
    if (stamp) this.#folder.known.set(path, stamp)
  }

  readonly #onSpoilt = (inode: number): void => {
    for (const [path, stamp] of this.known) if (stamp.isLent && stamp.inode === inode) this.spoilt.add(path)
  }

  #isGap(path: string, stats: Stats | undefined): boolean {
    return this.gaps.has(path) && stats?.isSymbolicLink() === true
  }

  /** Returns how it looks there, unless it could not go there. */
  #moveIn(draft: string, path: string): Stats | undefined {
    const moved = this.known.has(path) ? undefined : this.tree.moveInIfFree(draft, path)
    if (moved) return moved
    if (this.isBeingChanged(path)) return undefined
    // Where a file and a folder have one name, the folder stays.
    for (let up = parentOf(path); up; up = parentOf(up)) if (this.known.has(up)) this.clear(up)
    if (this.tree.stat(path)?.isDirectory() && !this.tree.removeIfEmpty(path)) return undefined
    this.tree.moveIn(draft, path)
    return this.tree.stat(path)
  }

  /** Gives a file the mode and time that it has in every other view. Returns how it then looks. */
  #makeUsual(descriptor: number): Stats {
    const stats = fstatSync(descriptor)
    // Its other names may be outside the view.
    if (stats.nlink > 1) return stats
    try {
      fchmodSync(descriptor, modeOf({ executable: isExecutable(stats) }))
      setFileTime(descriptor, fileTimeOf(stats))
    } catch (error) {
      debug('a file in %s is another user’s, so it keeps its mode: %s', this.tree.dir, error)
    }
    return fstatSync(descriptor)
  }

  /** For a file that a call may have given another mode, and the same content. */
  #resetMode(path: string): void {
    const stamp = this.known.get(path)
    const stats = this.tree.stat(path)
    if (!stamp || !stats || stamp.isLent || (stats.mode & 0o777) === modeOf(stamp)) return
    const descriptor = this.tree.open(path)
    try {
      this.#makeUsual(descriptor)
    } finally {
      closeSync(descriptor)
    }
  }
}
