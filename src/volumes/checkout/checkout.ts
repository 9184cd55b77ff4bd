import { lstatSync, readdirSync, rmSync, statSync } from 'node:fs'
import { join } from 'node:path'
import * as v from 'valibot'
import { yieldIfBusy, Mutex } from '../../base/async.js'
import { debugFor } from '../../base/debug.js'
import { present } from '../../base/invariant.js'
import { amount, count } from '../../protocol/messages/fields.js'
import type { VolumeDirs } from '../../protocol/messages/volume-orders.js'
import { Content, filePath } from '../../protocol/messages/volume.js'
import { faultOfPath, isWithin } from '../../protocol/volume-names.js'
import { type Outgoing, statsOfFile, whySkipped } from '../files/copy-in.js'
import { Folder, isStampOf, type Stamp, stampOf } from '../files/folder.js'
import { JsonLog } from '../files/json-log.js'
import { Tree } from '../files/tree.js'
import type { UnfitNames } from '../files/unfit.js'
import { download, filesAmong, type Incoming, type Transfer, upload, withLatest } from '../transfer/transfers.js'
import type { VolumeMesh } from '../transfer/volume-mesh.js'
import { noSuchFile } from '../transfer/words.js'
import { dirOfVolume, ownDirOf } from './dirs.js'

const debug = debugFor('volume')

/** With no stamp, the file has been taken away. */
const Noted = v.object({
  path: filePath,
  stamp: v.optional(
    v.object({
      ...Content.entries,
      inode: amount,
      mtimeMs: v.number(),
      ctimeMs: v.optional(v.number()),
      executable: v.boolean()
    })
  ),
  atMs: count
})
type Noted = v.InferOutput<typeof Noted>

export interface OrderContext {
  signal?: AbortSignal
  warn: (text: string) => void
}

/** Which of a folder's changes a commit takes. */
export interface Due {
  isDue: (path: string) => boolean
  /** Whether a file's deletion is meant for the volume too. Default: if this process has fetched or committed it. */
  isRemoval?: (path: string) => boolean
  /** The writes are meant for whatever the volume has, and are no edits of the copies here. */
  isBlind?: boolean
}

/** Which files an update gets: all, those that are here, or all but those whose copy someone has deleted. */
export type Scope = 'all' | 'held' | 'uncleared'

/** Another script may be reading what was fetched this recently. */
const IN_USE_MS = 3600_000
const ABANDONED_DRAFT_MS = 24 * 3600_000
/** The log is rewritten once it has this many notes more than three times the number of files. */
const SPARE_NOTES = 10_000

function removeAbandonedDrafts(dir: string): void {
  if (!statSync(dir, { throwIfNoEntry: false })) return
  for (const name of readdirSync(dir)) {
    const draft = join(dir, name)
    const stats = lstatSync(draft, { throwIfNoEntry: false })
    if (stats && Date.now() - stats.ctimeMs > ABANDONED_DRAFT_MS) rmSync(draft, { force: true })
  }
}

/** A volume's folder on a client. Scripts share it, and a log tells them all which of its files are as they were fetched. */
export class Checkout {
  readonly #folder: Folder
  readonly #log: JsonLog<Noted>
  readonly #draftDir: string
  readonly #mutex = new Mutex()
  /** By path, the oldest first. Invariant: it has the same paths as the folder's `known`. */
  readonly #notedAtMs = new Map<string, number>()
  /**
   * The paths that this process has fetched or committed. Only the deletion of one of these is committed, since a cache
   * that someone has cleared is no order to empty the volume.
   */
  readonly #used = new Set<string>()

  constructor(
    private readonly volumes: VolumeMesh,
    private readonly volume: string,
    dirs: VolumeDirs & { meshId: string }
  ) {
    this.#folder = new Folder(Tree.at(dirOfVolume(dirs, volume)))
    // To another mesh, the files in a chosen folder are new. Those in our cache are just not its own.
    this.#log = new JsonLog(join(ownDirOf(dirs), 'seen-1', dirs.isChosen ? dirs.meshId : '', `${volume}.jsonl`), Noted)
    this.#draftDir = join(ownDirOf(dirs), 'drafts')
    removeAbandonedDrafts(this.#draftDir)
  }

  /**
   * What has been written or deleted, of the paths that are `isDue`. Resolves to the paths of the copies that have
   * gone and stay in the volume.
   */
  commit({ isDue, isRemoval, isBlind }: Due, context: OrderContext): Promise<string[]> {
    return this.#mutex.run(async () => {
      const { tree, known } = this.#folder
      const { changed, missing } = await this.#differences()
      const seenAt = (path: string): string[] | undefined => {
        const stamp = isBlind ? undefined : known.get(path)
        return stamp && [stamp.hash]
      }
      const files: Outgoing[] = []
      for (const found of changed) {
        const { path } = found
        const why = whySkipped(found) ?? faultOfPath(path)
        if (why) context.warn(`${JSON.stringify(join(tree.dir, path))} is not stored in the volume: ${why}.`)
        else if (isDue(path)) files.push({ tree, from: path, path, stats: statsOfFile(found), seen: seenAt(path) })
      }
      const gone = missing.filter(isDue)
      // The deletion of the whole folder is no order to empty the volume.
      const isMeant = isRemoval ?? ((path: string): boolean => this.#used.has(path) && tree.stat('') !== undefined)
      const removed = new Set(gone.filter(isMeant))
      const changes = [...removed].map(path => ({ path, seen: seenAt(path) }))
      for (const text of await this.volumes.commit([{ volume: this.volume, changes }], context.signal))
        context.warn(text)
      // A cleared copy keeps its stamp where that is what keeps it from coming back.
      const forgotten = isRemoval ? [...removed] : gone
      await this.#note(forgotten.map(path => [path, undefined]))
      await this.#upload(files, context)
      return gone.filter(path => !removed.has(path))
    })
  }

  /** Brings what is at or under `under` up to date. Resolves to whether there is any. */
  update(under: string, scope: Scope, context: OrderContext): Promise<boolean> {
    return this.#mutex.run(() => withLatest(() => this.#update(under, scope, context)))
  }

  async fetch(under: string, context: OrderContext): Promise<void> {
    const hasAny = await this.update(under, 'all', context)
    if (hasAny || under === '') return
    throw noSuchFile(this.volume, under, filesAmong(await this.volumes.list(this.volume, '', context.signal)))
  }

  /** For files that are no longer in the volume. Also takes away what has been written there and not committed. */
  drop(under: string): Promise<void> {
    return this.#mutex.run(async () => {
      this.#readNotes()
      await this.#remove((await this.#folder.tree.walk(under)).map(found => found.path))
    })
  }

  /** Takes these files away here, and not from the volume. */
  forget(paths: string[]): Promise<void> {
    return this.#mutex.run(() => this.#remove(paths))
  }

  /** Lets go of what was fetched longest ago, until this much is left. */
  trim(maxBytes: number): Promise<void> {
    return this.#mutex.run(async () => {
      const { known } = this.#folder
      let bytes = [...known.values()].reduce((sum, stamp) => sum + stamp.bytes, 0)
      const doomed: string[] = []
      for (const [path, atMs] of this.#notedAtMs) {
        if (bytes <= maxBytes || Date.now() - atMs < IN_USE_MS) break
        if (this.#used.has(path) || !this.#folder.stampNow(path)) continue
        bytes -= present(known.get(path), 'a file with a stamp is known').bytes
        doomed.push(path)
      }
      if (doomed.length > 0) debug('volume %s: evicting %d files from its folder', this.volume, doomed.length)
      await this.#remove(doomed)
    })
  }

  close(): void {
    this.#folder.close()
  }

  async #update(under: string, scope: Scope, context: OrderContext): Promise<boolean> {
    const { signal, warn } = context
    const folder = this.#folder
    const { tree, known } = folder
    const versions = await this.volumes.list(this.volume, under, signal, warn)
    const { changed, missing } = await this.#differences()
    const written = new Set(changed.map(found => found.path))
    const cleared = new Set(missing)
    const removals = versions.filter(version => !version.file).map(version => version.path)
    await this.#remove(removals.filter(path => cleared.has(path) || (!written.has(path) && folder.stampNow(path))))
    const files = filesAmong(versions)
    const wanted: Incoming[] = []
    for (const { path, file } of files) {
      const stamp = folder.stampNow(path)
      const staysCleared = scope === 'uncleared' && cleared.has(path) && known.get(path)?.hash === file.hash
      const isWanted = scope === 'held' ? stamp !== undefined : !staysCleared
      if (written.has(path)) warn(`${join(tree.dir, path)} has changes that are not committed, so it is left as it is.`)
      else if (stamp && isStampOf(stamp, file)) this.#used.add(path)
      else if (isWanted) wanted.push({ path, file })
      await yieldIfBusy()
    }
    await download(this.#transfer(context), wanted, { tree, draftDir: this.#draftDir }, (drafts, unfit) =>
      this.#place(drafts, unfit)
    )
    return files.length > 0 || [...written].some(path => isWithin(under, path))
  }

  /** Each is noted before it is there, lest a power cut make it look written, and again since moving changes its `ctime`. */
  async #place(drafts: [Incoming, string][], unfit: UnfitNames): Promise<void> {
    const { tree } = this.#folder
    this.#readNotes()
    const free = drafts.filter(([{ path }]) => this.#makeWayAt(path))
    await this.#note(free.map(([{ path, file }, draft]) => [path, stampOf(file, lstatSync(draft))]))
    const placed: [string, Stamp | undefined][] = []
    for (const [{ path, file }, draft] of free) {
      const isThere = unfit.attempt(path, () => tree.moveIn(draft, path))
      // With its stamp, it would look deleted, and the next commit would remove it from the volume.
      if (!isThere) placed.push([path, undefined])
      const stats = isThere && tree.stat(path)
      if (stats) placed.push([path, stampOf(file, stats)])
      await yieldIfBusy()
    }
    await this.#note(placed)
  }

  /** Returns whether a fetched file may go there. The script may have written there during the download. */
  #makeWayAt(path: string): boolean {
    const { tree } = this.#folder
    const isFreeOrOurs = !tree.stat(path) || this.#folder.stampNow(path) !== undefined
    return isFreeOrOurs || tree.removeIfEmpty(path)
  }

  /** A file that something is still writing is left for the next commit. */
  async #upload(files: Outgoing[], context: OrderContext): Promise<void> {
    const { tree } = this.#folder
    try {
      await upload(this.#transfer(context), files, batch =>
        this.#note(batch.map(([{ path, stats }, file]) => [path, stampOf(file, stats)]))
      )
    } catch (error) {
      const isStill = ({ path, stats }: Outgoing): boolean => tree.stat(path)?.ctimeMs === stats.ctimeMs
      const moving = files.find(file => !isStill(file))
      if (!moving || context.signal?.aborted) throw error
      debug('volume %s: a commit has failed, and goes on without %s: %s', this.volume, moving.path, error)
      context.warn(`${join(tree.dir, moving.path)} is still being written, so it is not committed yet.`)
      const rest = files.filter(file => isStill(file) && !this.#folder.stampNow(file.path))
      await this.#upload(rest, context)
    }
  }

  #transfer(context: OrderContext): Transfer {
    return { volumes: this.volumes, volume: this.volume, ...context }
  }

  /** Another script notes a file before it puts it there, so a second look accounts for what it did during the first. */
  async #differences(): ReturnType<Folder['differences']> {
    this.#readNotes()
    const first = await this.#folder.differences()
    const hasNewNotes = this.#readNotes()
    const differences = hasNewNotes ? await this.#folder.differences(first.changed.map(found => found.path)) : first
    // So that the next script need not read them again.
    const { known } = this.#folder
    const sure = differences.proven.filter(path => !known.get(path)?.isDoubtful)
    await this.#writeNotes(sure.map(path => [path, known.get(path)]))
    return differences
  }

  async #remove(paths: string[]): Promise<void> {
    for (const path of paths) {
      this.#folder.tree.removeFile(path)
      await yieldIfBusy()
    }
    await this.#note(paths.filter(path => this.#folder.known.has(path)).map(path => [path, undefined]))
  }

  /** For what this process has fetched, committed or taken away. */
  async #note(stamps: [string, Stamp | undefined][]): Promise<void> {
    for (const [path, stamp] of stamps) {
      if (stamp) this.#used.add(path)
      else this.#used.delete(path)
    }
    await this.#writeNotes(stamps)
  }

  async #writeNotes(stamps: [string, Stamp | undefined][]): Promise<void> {
    if (stamps.length === 0) return
    const notes = stamps.map(([path, stamp]) => ({ path, stamp, atMs: Date.now() }))
    this.#readNotes()
    for (const note of notes) this.#adopt(note)
    const { known } = this.#folder
    const isMostlyOutdated = this.#log.length >= 3 * known.size + SPARE_NOTES
    // Parsing leaves out the fields of a stamp that are not stored.
    if (isMostlyOutdated) {
      const all = [...this.#notedAtMs].map(([path, atMs]) => ({ path, stamp: known.get(path), atMs }))
      this.#log.replace(all.map(note => v.parse(Noted, note)))
    } else {
      this.#log.append(notes.map(note => v.parse(Noted, note)))
    }
    await this.#log.sync()
  }

  /** Returns whether there were any. */
  #readNotes(): boolean {
    const notes = [...this.#log.readNew()]
    for (const note of notes) this.#adopt(note)
    return notes.length > 0
  }

  #adopt({ path, stamp, atMs }: Noted): void {
    const { known } = this.#folder
    const earlier = known.get(path)
    this.#notedAtMs.delete(path)
    if (!stamp) {
      known.delete(path)
      return
    }
    known.set(path, { ...stamp, earlier: earlier && { ...earlier, earlier: undefined } })
    this.#notedAtMs.set(path, atMs)
  }
}
