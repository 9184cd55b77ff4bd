// The listings of the user's own modules, and of the data that lies beside them.
import { existsSync } from 'node:fs'
import { basename, dirname, join, relative, sep } from 'node:path'
import type { Ignore } from 'ignore'
import { yieldIfBusy } from '../../base/async.js'
import { getOrAdd } from '../../base/collections.js'
import { MIB } from '../../protocol/limits.js'
import { type Imports, mirrored, OWN_PREFIX } from '../../protocol/messages/environment.js'
import { isWithin } from '../../protocol/volume-names.js'
import type { Tree } from '../../volumes/environments/offers.js'
import { SMALL_BYTES } from '../../volumes/project/snapshot.js'
import { type Found, ignoredIn, isHidden, isPythonEnvironment } from '../../volumes/project/survey.js'
import { entriesOf, Gathering, look, NATIVE_FILE, textOf } from './files.js'

/** A package's larger file of data goes to a node only when a call opens it. */
const MAX_EAGER_FILE_BYTES = 8 * MIB
/** Past these, a package's deeper folders are listed only when a call comes to them. */
const MAX_LISTED_AT_ONCE = 20_000
/** How far a folder that is no package is searched for modules, for a job that outlives its script. */
const NAMESPACE_DEPTH = 3
const MAX_NAMESPACE_FOLDERS = 500

const isCode = (path: string): boolean => /\.pyc?$/.test(path) || NATIVE_FILE.test(path)
const isPackage = (dir: string): boolean => existsSync(join(dir, '__init__.py'))

/** Each part of each quoted text, if the module looks for files beside itself. */
function namesIn(module: string): Set<string> {
  const source = module.endsWith('.py') ? textOf(module) : ''
  if (!source.includes('__file__')) return new Set()
  const quoted = source.match(/"[^"\n]+"|'[^'\n]+'/g) ?? []
  return new Set(quoted.flatMap(text => text.slice(1, -1).split(/[/\\]/)))
}

/** One listing under one of the user's folders. */
class OwnListing {
  readonly files = new Gathering()
  #eagerBytes = 0
  #searchedFolders = 0

  /** With `isWhole`, nobody will be there to ask for more. */
  constructor(
    private readonly root: string,
    private readonly ignored: Ignore | undefined,
    private readonly isWhole: boolean
  ) {}

  async add(path: string): Promise<void> {
    const found = look(path)
    if (!found || !this.#mayGo(path, found)) return
    if (found.kind !== 'folder') {
      this.files.addFile(path, found)
      return this.#addNamed(dirname(path), namesIn(path))
    }
    // A script may well lie beside an `__init__.py`, and all of its data with it.
    if (isPackage(path) && path !== this.root) return this.#addAll(path, [found.stats.ino])
    if (this.isWhole) return this.#addModules(path, NAMESPACE_DEPTH)
    this.files.addFolder(path)
    for (const [inner, one] of this.#entriesOf(path)) {
      if (one.kind === 'folder') this.files.addFolder(inner)
      else this.#addLazily(inner, one)
      await yieldIfBusy()
    }
  }

  /** A package's files are part of its code. Other data is subject to `.burlaignore`. */
  #mayGo(path: string, { kind }: Found): boolean {
    const inside = relative(this.root, path).replaceAll(sep, '/')
    if (inside === '') return true
    if (isHidden(inside) || (kind === 'folder' && isPythonEnvironment(path))) return false
    if (!this.ignored || isCode(path)) return true
    const isInPackage = isPackage(join(this.root, inside.split('/', 1)[0] ?? ''))
    return isInPackage || !this.ignored.ignores(kind === 'folder' ? `${inside}/` : inside)
  }

  *#entriesOf(dir: string, wants?: (name: string) => boolean): Generator<[string, Found]> {
    for (const { name } of entriesOf(dir)) {
      const path = join(dir, name)
      const found = wants?.(name) === false ? undefined : look(path)
      if (found && this.#mayGo(path, found)) yield [path, found]
    }
  }

  #addLazily(path: string, found: Found): void {
    const file = this.files.addFile(path, found)
    if (file) file.isEager = false
  }

  #addIfSmall(path: string, found: Found, maxBytes: number): void {
    const { size } = found.stats
    const isSmall = size <= maxBytes && this.#eagerBytes + size <= SMALL_BYTES
    if (!isSmall && !this.isWhole && !isCode(path)) return this.#addLazily(path, found)
    this.files.addFile(path, found)
    this.#eagerBytes += size
  }

  /** `way` has the inodes of the folders that lead to it, and its own. */
  async #addAll(dir: string, way: number[]): Promise<void> {
    this.files.addFolder(dir)
    const isFull = !this.isWhole && way.length > 1 && this.files.count > MAX_LISTED_AT_ONCE
    for (const [path, found] of isFull ? [] : this.#entriesOf(dir)) {
      if (found.kind !== 'folder') this.#addIfSmall(path, found, MAX_EAGER_FILE_BYTES)
      else if (!way.includes(found.stats.ino)) await this.#addAll(path, [...way, found.stats.ino])
      await yieldIfBusy()
    }
  }

  /** No hook sees an extension open a file, so those that a module spells out come along with it. */
  async #addNamed(dir: string, names: Set<string>, way: number[] = []): Promise<void> {
    if (names.size === 0) return
    for (const [path, found] of this.#entriesOf(dir, name => names.has(name))) {
      const { ino } = found.stats
      if (found.kind !== 'folder') this.#addIfSmall(path, found, SMALL_BYTES)
      else if (this.isWhole) await this.#addAll(path, [ino])
      else if (!way.includes(ino)) await this.#addNamed(path, names, [...way, ino])
    }
  }

  async #addModules(dir: string, depth: number): Promise<void> {
    this.#searchedFolders++
    for (const [path, found] of this.#entriesOf(dir, name => isCode(name) || /^\w+$/.test(name))) {
      const isModule = found.kind === 'folder' ? isPackage(path) : isCode(path)
      const mayHaveMore = found.kind === 'folder' && depth > 1 && this.#searchedFolders < MAX_NAMESPACE_FOLDERS
      if (isModule) await this.add(path)
      else if (mayHaveMore) await this.#addModules(path, depth - 1)
    }
  }
}

/** The folders that one job's script imports its own modules from. */
export class OwnFiles {
  /** The longest first. */
  readonly #roots: string[]
  /** What an import may ask for by its name. */
  readonly #modules: string[]
  /** By the name of the listing, so that all nodes get a file as the first did. */
  readonly #trees = new Map<string, Tree>()

  constructor({ folders, placed }: Imports) {
    const own = folders.filter(({ kind }) => kind === 'own')
    const archives = folders.filter(({ kind }) => kind === 'archive').map(({ path }) => path)
    const entries = own.flatMap(({ path, entries: names }) => names.map(name => join(path, name)))
    this.#roots = [...own.map(({ path }) => path), ...archives].sort((a, b) => b.length - a.length)
    this.#modules = [...entries, ...archives, ...placed.map(([, path]) => path)]
  }

  /** Undefined for a name that is not under any of the folders. */
  find(name: string): Tree | undefined {
    const tree = this.#trees.get(name) ?? this.#treeOf(name.slice(OWN_PREFIX.length), false)
    return tree && getOrAdd(this.#trees, name, () => tree)
  }

  all(): [name: string, tree: Tree][] {
    return this.#modules.map(mirrored).flatMap(path => {
      const tree = this.#treeOf(path, true)
      return tree ? [[OWN_PREFIX + path, tree] as [string, Tree]] : []
    })
  }

  #treeOf(listed: string, isWhole: boolean): Tree | undefined {
    const root = this.#roots.find(one => isWithin(mirrored(one), listed))
    if (root === undefined) return undefined
    const inside = listed.slice(mirrored(root).length).split('/').filter(Boolean)
    if (inside.some(name => name === '..' || name !== basename(name))) return undefined
    const path = join(root, ...inside)
    const read: Tree['read'] = async () => {
      const listing = new OwnListing(root, ignoredIn(root), isWhole)
      await listing.add(path)
      return listing.files.snapshot
    }
    return { id: `${OWN_PREFIX}${path}`, read }
  }
}
