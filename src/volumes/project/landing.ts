// Puts the files that calls have written into the user's folder, and overwrites nothing that they have not seen.
import { chmodSync, constants, lstatSync, realpathSync, rmSync, type Stats, statSync } from 'node:fs'
import { copyFile } from 'node:fs/promises'
import { join, posix } from 'node:path'
import { yieldIfBusy } from '../../base/async.js'
import { groupBy } from '../../base/collections.js'
import { debugFor } from '../../base/debug.js'
import { syncFile } from '../../machine/disk.js'
import { writeError } from '../../machine/home/stored-file.js'
import { BurlaError } from '../../protocol/errors.js'
import type { Output } from '../../protocol/messages/project.js'
import { joinPath, parentOf } from '../../protocol/volume-names.js'
import { batchesOf } from '../files/batches.js'
import { lookOf } from '../files/checks.js'
import { type Chunked, chunkFile, type Source } from '../files/chunks.js'
import { draftName } from '../files/copy-in.js'
import { setFileTime } from '../files/times.js'
import { Tree } from '../files/tree.js'
import type { UnfitNames } from '../files/unfit.js'
import { Download, type Want } from '../transfer/download.js'
import type { VolumeMesh } from '../transfer/volume-mesh.js'
import { describeRivals } from '../transfer/words.js'
import { pathInProject } from './names.js'
import { isHidden } from './survey.js'
import { describeBeside, type Obstacle } from './words.js'

const debug = debugFor('volume')

const BESIDE = 'from-job'

/** The folder as the calls had it. */
export interface Baseline {
  takenAtMs: number
  /** Undefined if the calls had no file at that path. Otherwise, whether the one that is there now is still that. */
  isAsOffered(path: string, stats: Stats, hash: () => Promise<string>): Promise<boolean> | boolean | undefined
  /** Before an output replaces such a file. */
  onReplacing?(real: string, stats: Stats): void
}

/** An output that is whole on this disk, under another name. */
export interface Draft {
  output: Output
  file: string
}

type Incoming = Output & Pick<Want, 'from' | 'keepers'>

function besideName(name: string, number: number): string {
  const extension = /(?<=.)(\.tar)?\.[^.]{1,8}$/.exec(name)?.[0] ?? ''
  const stem = name.slice(0, name.length - extension.length).slice(0, 200)
  return `${stem}.${BESIDE}${number > 1 ? `-${number}` : ''}${extension}`
}

export class Landing {
  readonly #tree: Tree
  /** By path: what this job has put there last. */
  readonly #placed = new Map<string, { hash: string; look: string; atMs: number }>()
  /** Every draft that has been begun, and has been neither placed nor removed. */
  readonly #drafts = new Set<string>()
  /** What has not been told yet. */
  readonly #besides: { why: Obstacle; path: string; beside: string }[] = []
  readonly #rivals = new Set<string>()
  #hasToldOfRivals = false

  /** `root` has no symlink in it. */
  constructor(
    private readonly root: string,
    private readonly volumes: VolumeMesh
  ) {
    this.#tree = new Tree(root)
  }

  /** Content that is already at its path does not travel. */
  async fetch(outputs: Incoming[], signal: AbortSignal): Promise<Draft[]> {
    const drafts: Draft[] = []
    const receiver = {
      draftPath: (output: Output) => this.#newDraft(output.path),
      add: (output: Output, file: string) => void drafts.push({ output, file })
    }
    const wants: (Want & Output)[] = []
    for (const output of outputs) {
      const there = await this.#readIfAlike(output)
      if (there?.hash === output.hash) drafts.push({ output, file: await this.#copy(output.path) })
      else wants.push({ ...output, like: () => this.#olderVersionOf(output.path) })
    }
    for (const batch of batchesOf(wants, want => want.bytes))
      await new Download(this.volumes, receiver, signal).run(batch)
    return drafts
  }

  /** The caller hears from `unfit` of those whose names this disk cannot hold. */
  async place(drafts: Draft[], folders: string[], baseline: Baseline, unfit: UnfitNames): Promise<void> {
    const fits = (path: string): boolean => unfit.attempt(path, () => this.#tree.checkName(path))
    for (const draft of drafts) {
      if (fits(draft.output.path)) await this.#writing(draft.output.path, () => this.#placeOne(draft, baseline))
      await yieldIfBusy()
    }
    for (const folder of folders) {
      if (!fits(folder)) continue
      const { path, isBlocked } = this.#resolve(folder)
      const isNew = !isBlocked && !this.#tree.stat(path)
      if (isNew) await this.#writing(folder, () => Promise.resolve(this.#tree.makeFolder(path)))
    }
  }

  /** Sentences on what has happened since they were last taken. */
  takeNotices(): string[] {
    const besides = [...groupBy(this.#besides.splice(0), one => one.why)].map(([why, some]) =>
      describeBeside(
        why,
        some.map(({ path, beside }) => [path, beside])
      )
    )
    if (this.#hasToldOfRivals || this.#rivals.size === 0) return besides
    // Calls that clash once tend to do so all through their job.
    this.#hasToldOfRivals = true
    return [...besides, describeRivals([...this.#rivals])]
  }

  removeDrafts(): void {
    for (const file of this.#drafts) {
      try {
        rmSync(file, { force: true })
      } catch (error) {
        debug('cannot remove %s: %s', file, error)
      }
    }
    this.#drafts.clear()
  }

  async #writing<T>(path: string, write: () => Promise<T>): Promise<T> {
    try {
      return await write()
    } catch (error) {
      throw error instanceof BurlaError ? error : writeError(join(this.root, path), error)
    }
  }

  /** In the folder that is to have the file, or the nearest above it, since that may be on another disk. */
  #newDraft(typed: string): string {
    let folder = parentOf(this.#resolve(typed).path)
    while (folder !== '' && !this.#tree.stat(folder)?.isDirectory()) folder = parentOf(folder)
    const file = join(this.root, folder, draftName())
    this.#drafts.add(file)
    return file
  }

  #copy(typed: string): Promise<string> {
    return this.#writing(typed, async () => {
      const draft = this.#newDraft(typed)
      await copyFile(join(this.root, this.#resolve(typed).path), draft, constants.COPYFILE_FICLONE)
      return draft
    })
  }

  async #readIfAlike({ path: typed, bytes }: Output): Promise<Chunked | undefined> {
    const { path } = this.#resolve(typed)
    const stats = this.#tree.stat(path)
    return stats?.isFile() && stats.size === bytes ? this.#read(path, stats) : undefined
  }

  async #olderVersionOf(typed: string): Promise<Source | undefined> {
    const { path } = this.#resolve(typed)
    const stats = this.#tree.stat(path)
    const older = stats?.isFile() ? await this.#read(path, stats) : undefined
    return older && { bytes: older.bytes, open: () => this.#tree.open(path), list: () => older.list }
  }

  async #read(path: string, { size }: Stats): Promise<Chunked | undefined> {
    try {
      return await chunkFile(this.#tree.open(path), size)
    } catch (error) {
      debug('cannot read %s in %s: %s', path, this.root, error)
      return undefined
    }
  }

  /** Follows the links that stay in the folder. A step that cannot be taken gets a name beside it. */
  #resolve(typed: string): { path: string; isBlocked: boolean } {
    const names = typed.split('/')
    let path = ''
    let isBlocked = false
    for (const [at, name] of names.entries()) {
      const isLast = at === names.length - 1
      let next = this.#step(joinPath(path, name), isLast)
      for (let number = 1; next === undefined; number++) {
        isBlocked = true
        next = this.#step(joinPath(path, besideName(name, number)), isLast)
      }
      path = next
    }
    return { path, isBlocked }
  }

  /** Where that leads, if it is free or of the right kind. */
  #step(path: string, isLast: boolean): string | undefined {
    const file = join(this.root, path)
    const own = lstatSync(file, { throwIfNoEntry: false })
    if (!own) return path
    try {
      const stats = own.isSymbolicLink() ? statSync(file) : own
      const isRightKind = isLast ? stats.isFile() : stats.isDirectory()
      if (!isRightKind) return undefined
      return own.isSymbolicLink() ? pathInProject(this.root, realpathSync.native(file)) : path
    } catch (error) {
      debug('the link %s leads nowhere: %s', file, error)
      return undefined
    }
  }

  async #placeOne({ output, file }: Draft, baseline: Baseline): Promise<void> {
    const resolved = this.#resolve(output.path)
    const why = await this.#obstacleAt(resolved.path, output, baseline)
    const path = why ? await this.#freeNameBeside(resolved.path, output.hash) : resolved.path
    const before = this.#tree.stat(path)
    const placed = this.#placed.get(path)
    const isRival = placed !== undefined && placed.hash !== output.hash && placed.atMs >= baseline.takenAtMs
    if (isRival) this.#rivals.add(output.path)
    const isNewlyBeside = path !== output.path && !placed && (why !== undefined || resolved.isBlocked)
    if (isNewlyBeside) this.#besides.push({ why: why ?? 'in the way', path: output.path, beside: path })

    const mode = (before ?? statSync(file)).mode & 0o777
    const wasExecutable = (mode & 0o100) !== 0
    if (before || output.executable) chmodSync(file, modeFor(mode, wasExecutable, output.executable === true))
    setFileTime(file, output.modifiedMs)
    // A power cut must leave one version or the other.
    if (before) await syncFile(file, 'r')
    const isEditedMeanwhile = before !== undefined && !this.#looksLike(path, lookOf(before))
    if (isEditedMeanwhile) return this.#placeOne({ output, file }, baseline)
    if (before && !placed) baseline.onReplacing?.(join(this.root, path), before)
    this.#tree.moveIn(file, path)
    this.#drafts.delete(file)
    this.#placed.set(path, { hash: output.hash, look: lookOf(lstatSync(join(this.root, path))), atMs: Date.now() })
  }

  #looksLike(path: string, look: string | undefined): boolean {
    const stats = this.#tree.stat(path)
    return stats !== undefined && lookOf(stats) === look
  }

  /** Why the file that is there has to stay, if it has. */
  async #obstacleAt(path: string, output: Output, baseline: Baseline): Promise<Obstacle | undefined> {
    const stats = this.#tree.stat(path)
    if (!stats) return undefined
    const placed = this.#placed.get(path)
    let reading: Promise<Chunked | undefined> | undefined
    const hash = async (): Promise<string> => {
      reading ??= this.#read(path, stats)
      return (await reading)?.hash ?? ''
    }
    const isOurs = placed?.look === lookOf(stats)
    if (isOurs && placed.atMs >= baseline.takenAtMs) return undefined
    const isAsOffered = await baseline.isAsOffered(output.path, stats, hash)
    const isReadOnly = (stats.mode & 0o222) === 0
    if (isAsOffered && !isReadOnly) return undefined
    const isSameContent = stats.size === output.bytes && (await hash()) === output.hash
    if (isSameContent) return undefined
    if (isReadOnly) return 'read-only'
    if (isAsOffered === false || stats.ctimeMs >= baseline.takenAtMs) return 'edited'
    // The result of an earlier run is there to be replaced, but not a file of settings, nor one that was to be added to.
    return output.isAppended || (isHidden(path) && !isOurs) ? 'unseen' : undefined
  }

  /** One that is free, or that has an output of this job or this very content. */
  async #freeNameBeside(path: string, hash: string): Promise<string> {
    for (let number = 1; ; number++) {
      const beside = joinPath(parentOf(path), besideName(posix.basename(path), number))
      const stats = this.#tree.stat(beside)
      if (!stats || this.#looksLike(beside, this.#placed.get(beside)?.look)) return beside
      if (stats.isFile() && (await this.#read(beside, stats))?.hash === hash) return beside
    }
  }
}

/** A file keeps its permissions, as it would if it were written in place. Whoever may read it may run it. */
function modeFor(mode: number, wasExecutable: boolean, isExecutable: boolean): number {
  if (wasExecutable === isExecutable) return mode
  return isExecutable ? mode | ((mode & 0o444) >> 2) : mode & ~0o111
}
