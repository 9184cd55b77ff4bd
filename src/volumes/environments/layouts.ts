// Folders in which workers find an environment. Each file in one is a read-only link to the store, so it takes no room.
import { chmodSync, copyFileSync, existsSync, lstatSync, mkdirSync, rmSync, statSync, writeFileSync } from 'node:fs'
import { rm } from 'node:fs/promises'
import { dirname, join } from 'node:path'
import { yieldIfBusy } from '../../base/async.js'
import { Tally } from '../../base/collections.js'
import { debugFor } from '../../base/debug.js'
import { isAtOrUnder } from '../../base/paths.js'
import { codeOf } from '../../protocol/errors.js'
import { contentHash } from '../../protocol/hash.js'
import type { VolumeFile } from '../../protocol/messages/volume.js'
import type { ContentStore } from '../store/content-store.js'

const debug = debugFor('volume')

const MAX_IDLE_LAYOUTS = 8
/** A file has a limit of links, and some file systems have none at all. */
const CANNOT_LINK = ['EMLINK', 'EPERM', 'ENOTSUP']

type File = Pick<VolumeFile, 'hash' | 'bytes' | 'executable'>
/** By their paths in a layout. */
export type Placed = Map<string, File>

/** The files of one listing. */
interface Group {
  /** They were last compared with the script's under this name of its survey. */
  checkedFor: string
  files: Placed
  /** The hash of the listing that they are from, and how they looked on the disk once they were laid. */
  origin?: { listing: string; look: string }
}

export class Layout {
  /** How many jobs use it. */
  users = 0
  /** Some of its content has left the store, so it holds room that nobody counts. */
  isStale = false
  /** By the name of the listing. */
  readonly #groups = new Map<string, Group>()
  /** Invariant: how often each is in `#groups`. */
  readonly #hashes = new Tally<string>()
  readonly #folders = new Set<string>()
  /** By group. Given for each while the layout is held. */
  #unpins: Map<string, () => void> | undefined

  constructor(
    readonly dir: string,
    private readonly store: ContentStore
  ) {}

  has(hash: string): boolean {
    return this.#hashes.has(hash)
  }

  isChecked(name: string, survey: string): boolean {
    return this.#groups.get(name)?.checkedFor === survey
  }

  /** The hash of the listing that a group is from. Undefined if a call has changed its files, or the store has lost some. */
  async intactListingOf(name: string): Promise<string | undefined> {
    const { origin, files } = this.#groups.get(name) ?? {}
    if (!origin || !files || this.isStale) return undefined
    return (await this.#lookOf(files)) === origin.look ? origin.listing : undefined
  }

  /** The script has the same files as before. */
  confirm(name: string, survey: string): void {
    const group = this.#groups.get(name)
    if (group) group.checkedFor = survey
  }

  /** Keeps its content in the store, whatever the cap. */
  hold(): void {
    this.#unpins ??= new Map([...this.#groups].map(([name, { files }]) => [name, this.#pin(files)]))
  }

  letGo(): void {
    for (const unpin of this.#unpins?.values() ?? []) unpin()
    this.#unpins = undefined
  }

  /** Their content is in the store, and pinned. What the group had before and no longer has is removed. */
  async lay(name: string, files: Placed, survey: string, listing?: string): Promise<void> {
    for (const [path, file] of files) {
      await this.#link(path, file)
      await yieldIfBusy()
    }
    const origin = listing === undefined ? undefined : { listing, look: await this.#lookOf(files) }
    this.remove(name, files)
    this.#groups.set(name, { checkedFor: survey, files, origin })
    for (const { hash } of files.values()) this.#hashes.add(hash)
    this.#unpins?.set(name, this.#pin(files))
  }

  remove(name: string, except?: Placed): void {
    for (const [path, { hash }] of this.#groups.get(name)?.files ?? []) {
      this.#hashes.remove(hash)
      if (!except?.has(path)) this.store.unlink(hash, join(this.dir, path))
    }
    this.#groups.delete(name)
    this.#unpins?.get(name)?.()
    this.#unpins?.delete(name)
  }

  /** For a file of this node's own making. */
  write(path: string, content: string, isExecutable = false): void {
    const target = join(this.dir, path)
    this.makeFolder(dirname(path))
    // It may be a link to the store.
    if (existsSync(target)) rmSync(target)
    writeFileSync(target, content)
    chmodSync(target, isExecutable ? 0o755 : 0o644)
  }

  /** Returns where it is. Any user of a container may enter it. */
  makeFolder(path: string): string {
    const folder = join(this.dir, path)
    if (this.#folders.has(folder)) return folder
    if (folder !== this.dir) this.makeFolder(dirname(path))
    mkdirSync(folder, { recursive: true })
    chmodSync(folder, 0o755)
    this.#folders.add(folder)
    return folder
  }

  /** Once its groups are removed. */
  removeFolder(path: string): Promise<void> {
    const dir = join(this.dir, path)
    for (const folder of this.#folders) if (isAtOrUnder(dir, folder)) this.#folders.delete(folder)
    return rm(dir, { recursive: true, force: true })
  }

  removeAll(): void {
    for (const name of [...this.#groups.keys()]) this.remove(name)
    rmSync(this.dir, { recursive: true, force: true })
  }

  #pin(files: Placed): () => void {
    return this.store.pin([...files.values()].map(file => file.hash))
  }

  /** Not by ctime, which changes whenever another layout links to the same content. */
  async #lookOf(files: Placed): Promise<string> {
    const looks: string[] = []
    for (const path of files.keys()) {
      const stats = lstatSync(`${this.dir}/${path}`, { throwIfNoEntry: false })
      looks.push(`${stats?.ino} ${stats?.size} ${stats?.mode} ${stats?.mtimeMs}`)
      await yieldIfBusy()
    }
    return contentHash(looks.join())
  }

  async #link(path: string, { hash, bytes, executable = false }: File): Promise<void> {
    const target = join(this.dir, path)
    const isEmptyAlready = bytes === 0 && statSync(target, { throwIfNoEntry: false })?.size === 0
    if (isEmptyAlready) return
    if (bytes === 0) return this.write(path, '', executable)
    this.makeFolder(dirname(path))
    try {
      await this.store.link(hash, target, executable)
    } catch (error) {
      if (!CANNOT_LINK.includes(codeOf(error) ?? '')) throw error
      debug('cannot link to the content %s, so it is copied: %s', hash, error)
      copyFileSync(this.store.pathOf(hash), target)
    }
  }
}

/** The layout that was used last keeps its content in the store, even if it is larger than the cache. */
export class Layouts {
  /** By key. The latest to be opened is last. */
  readonly #all = new Map<string, Layout>()
  #made = 0

  constructor(
    private readonly dir: string,
    private readonly store: ContentStore
  ) {
    store.on('gone', hash => {
      const spoilt = [...this.#all.values()].filter(layout => layout.has(hash))
      for (const layout of spoilt) layout.isStale = true
      if (spoilt.length > 0) this.#trim()
    })
  }

  /** It is there until `signal` is aborted. */
  open(key: string, signal: AbortSignal): Layout {
    signal.throwIfAborted()
    const layout = this.#all.get(key) ?? this.#make()
    this.#all.delete(key)
    this.#all.set(key, layout)
    layout.users++
    layout.hold()
    signal.addEventListener('abort', () => {
      layout.users--
      this.#trim()
    })
    this.#trim()
    return layout
  }

  /** For when the disk is full. */
  letGoOfLast(): void {
    for (const layout of this.#all.values()) if (layout.users === 0) layout.letGo()
  }

  #make(): Layout {
    this.#made++
    return new Layout(join(this.dir, String(this.#made)), this.store)
  }

  #trim(): void {
    const idle = [...this.#all].filter(([, layout]) => layout.users === 0)
    for (const [at, [key, layout]] of idle.entries()) {
      const isSpare = layout.isStale || idle.length - at > MAX_IDLE_LAYOUTS
      // It is held beside a later one that is in use too, which may have yet to ask for the files that they share.
      const isLastIdle = at === idle.length - 1
      if (!isLastIdle || isSpare) layout.letGo()
      if (!isSpare) continue
      this.#all.delete(key)
      try {
        layout.removeAll()
      } catch (error) {
        debug('cannot remove %s: %s', layout.dir, error)
      }
    }
  }
}
