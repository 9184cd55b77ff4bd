// Finds the files of a script's folder that go with its job.
import {
  type Dirent,
  existsSync,
  lstatSync,
  readdirSync,
  readFileSync,
  realpathSync,
  type Stats,
  statSync
} from 'node:fs'
import { join, posix } from 'node:path'
import ignore, { type Ignore } from 'ignore'
import picomatch from 'picomatch'
import { yieldIfBusy } from '../../base/async.js'
import { debugFor } from '../../base/debug.js'
import { formatNumber } from '../../base/format.js'
import { codeOf, ResourceExhaustedError } from '../../protocol/errors.js'
import { MAX_PROJECT_FILES } from '../../protocol/messages/project.js'
import { faultOfPath, isWithin, joinPath, parentOf } from '../../protocol/volume-names.js'
import { type Facts, factsOf } from './hashes.js'
import { pathInProject } from './names.js'

const debug = debugFor('volume')

export const IGNORE_FILE = '.burlaignore'
/** Installed or generated, and of use on this machine only. */
const MADE_HERE = ['node_modules', '__pycache__']
const MARKS_OF_ENVIRONMENT = ['pyvenv.cfg', 'conda-meta']
/** What a name that is no file's gives. */
const NOT_THERE = ['ENOENT', 'ENOTDIR', 'ENAMETOOLONG', 'ELOOP', 'ERR_INVALID_ARG_VALUE']

/** Most are, and this is quicker than the whole rule. */
const PLAIN_PATH = /^\w[\w ./-]{0,200}$/

/** Whether some part of the path is left out by its name alone. */
export const isHidden = (path: string): boolean =>
  path.split('/').some(name => name.startsWith('.') || MADE_HERE.includes(name))

export interface Found {
  /** Where it is, with no symlink on the way. */
  real: string
  stats: Facts
  kind: 'file' | 'folder' | 'other'
}

function foundAt(real: string, stats: Stats): Found {
  const kind = stats.isDirectory() ? 'folder' : 'other'
  return { real, stats: factsOf(stats), kind: stats.isFile() ? 'file' : kind }
}

/** Undefined if the folder has no such rules. */
export function ignoredIn(root: string): Ignore | undefined {
  const file = join(root, IGNORE_FILE)
  if (!existsSync(file)) return undefined
  const rules = readFileSync(file, 'utf8')
  return ignore({ ignorecase: false, allowRelativePaths: true }).add(rules.replace(/^\uFEFF/, ''))
}

export const isPythonEnvironment = (dir: string): boolean =>
  MARKS_OF_ENVIRONMENT.some(mark => existsSync(join(dir, mark)))

export type Omission = 'outside' | 'unreadable' | 'unusual'

/** Which entries one walk takes. */
interface Sieve {
  /** Whether names that start with a dot may be taken. */
  seesDots: boolean
  obeysIgnoreFile: boolean
  /** How many levels of folders it may enter. */
  depth: number
  matches(path: string): boolean
}

export class Survey {
  readonly files = new Map<string, Found>()
  readonly folders = new Set<string>()
  /** By path: what would have gone, and cannot. */
  readonly omitted = new Map<string, Omission>()
  /** Undefined if there is no such file. */
  readonly #ignored: Ignore | undefined

  /** `root` has no symlink in it. */
  constructor(
    readonly root: string,
    private readonly signal: AbortSignal
  ) {
    this.#ignored = ignoredIn(root)
  }

  /** A file or a folder, even one that is otherwise left out. Resolves to the paths of its files. */
  async add(path: string): Promise<string[]> {
    return this.#addUnder(path, { seesDots: false, depth: Infinity, matches: () => true })
  }

  /** What it spells out may be left out otherwise; what it only matches may not. */
  async addGlob(glob: string): Promise<string[]> {
    const { base, glob: rest } = picomatch.scan(glob)
    const depth = rest.includes('**') ? Infinity : rest.split('/').length - 1
    return this.#addUnder(base, { seesDots: /(^|[/{,])\./.test(rest), depth, matches: picomatch(glob) })
  }

  /** The deepest folder of this path that there is, with none of its files, so that calls can write in it. */
  addFolderOf(path: string): void {
    let folder = path
    while (folder !== '' && !this.folders.has(folder) && this.look(folder)?.kind !== 'folder') folder = parentOf(folder)
    this.#noteFolder(folder)
  }

  /** Undefined if nothing is there that could go. A symlink stands for its target, if that is in the folder. */
  look(path: string): Found | undefined {
    const spelled = join(this.root, path)
    try {
      if (!lstatSync(spelled, { throwIfNoEntry: false })) return undefined
      const real = realpathSync.native(spelled)
      const isInside = pathInProject(this.root, real) !== undefined
      if (isInside) return path === '' || !faultOfPath(path) ? foundAt(real, statSync(real)) : undefined
      this.omitted.set(this.#linkOn(path), 'outside')
    } catch (error) {
      if (!NOT_THERE.includes(codeOf(error) ?? '')) this.#omitUnreadable(path, error)
    }
    return undefined
  }

  #ignores(path: string): boolean {
    return this.#ignored?.ignores(path) ?? false
  }

  /** The first symlink on the way to it. */
  #linkOn(path: string): string {
    const parts = path.split('/')
    const steps = parts.map((_, at) => parts.slice(0, at + 1).join('/'))
    return steps.find(step => lstatSync(join(this.root, step)).isSymbolicLink()) ?? path
  }

  async #addUnder(top: string, sieve: Omit<Sieve, 'obeysIgnoreFile'>): Promise<string[]> {
    const found = this.look(top)
    if (!found) return []
    if (found.kind !== 'folder') return this.#noteFile(top, found) ? [top] : []
    const added: string[] = []
    const obeysIgnoreFile = top === '' || !this.#ignores(`${top}/`)
    this.#noteFolder(top)
    await this.#walk(top, [found.real], { ...sieve, obeysIgnoreFile }, added)
    return added
  }

  /** `way` has the real paths of the folders that lead to this one, and lastly its own. */
  async #walk(folder: string, way: string[], sieve: Sieve, added: string[]): Promise<void> {
    const dir = way.at(-1) ?? this.root
    const isIgnored = (typed: string): boolean => sieve.obeysIgnoreFile && this.#ignores(typed)
    for (const entry of this.#entriesOf(folder, dir)) {
      const pause = yieldIfBusy()
      if (pause) await pause.then(() => this.signal.throwIfAborted())
      const path = joinPath(folder, entry.name)
      const isSkipped = MADE_HERE.includes(entry.name) || (entry.name.startsWith('.') && !sieve.seesDots)
      if (isSkipped || isIgnored(entry.isDirectory() ? `${path}/` : path)) continue
      if (entry.isFile() && !sieve.matches(path)) continue
      const found = entry.isSymbolicLink() ? this.#follow(path, sieve) : this.#lookIn(dir, entry.name, path)
      if (!found) continue
      if (found.kind !== 'folder') {
        if (sieve.matches(path) && this.#noteFile(path, found)) added.push(path)
        continue
      }
      const isCircle = way.includes(found.real)
      if (isPythonEnvironment(found.real) || isCircle || isIgnored(`${path}/`)) continue
      if (sieve.matches(path)) this.#noteFolder(path)
      if (way.length <= sieve.depth) await this.#walk(path, [...way, found.real], sieve, added)
    }
  }

  /** A link is no way round `.burlaignore`. */
  #follow(path: string, sieve: Sieve): Found | undefined {
    const wasOmitted = this.omitted.has(path)
    const found = this.look(path)
    const mayMatter = sieve.depth > 0 || sieve.matches(path)
    if (!mayMatter && !wasOmitted) this.omitted.delete(path)
    const target = found && pathInProject(this.root, found.real)
    if (!found || !target) return undefined
    const isIgnored = this.#ignores(found.kind === 'folder' ? `${target}/` : target)
    return isIgnored && sieve.obeysIgnoreFile ? undefined : found
  }

  #lookIn(dir: string, name: string, path: string): Found | undefined {
    const real = `${dir}/${name}`
    try {
      const stats = lstatSync(real, { throwIfNoEntry: false })
      // Node puts this character for bytes that are not UTF-8, and then finds no file of that name.
      const isUnusual = stats ? !PLAIN_PATH.test(path) && faultOfPath(path) !== undefined : name.includes('\uFFFD')
      if (isUnusual) this.omitted.set(path, 'unusual')
      return stats && !isUnusual ? foundAt(real, stats) : undefined
    } catch (error) {
      this.#omitUnreadable(path, error)
      return undefined
    }
  }

  #entriesOf(folder: string, dir: string): Dirent[] {
    try {
      return readdirSync(dir, { withFileTypes: true })
    } catch (error) {
      this.#omitUnreadable(folder || '.', error)
      return []
    }
  }

  #omitUnreadable(path: string, error: unknown): void {
    debug('cannot read %s in %s: %s', path, this.root, error)
    this.omitted.set(path, 'unreadable')
  }

  /** Returns whether it can go. */
  #noteFile(path: string, found: Found): boolean {
    if (found.kind !== 'file') {
      this.omitted.set(path, 'unusual')
      return false
    }
    this.files.set(path, found)
    this.#noteFolder(parentOf(path))
    return true
  }

  #noteFolder(path: string): void {
    for (let folder = path; folder !== '' && !this.folders.has(folder); folder = parentOf(folder))
      this.folders.add(folder)
    if (Math.max(this.files.size, this.folders.size) <= MAX_PROJECT_FILES) return
    throw new ResourceExhaustedError(
      `${this.root} has over ${formatNumber(MAX_PROJECT_FILES)} files, which is more than a job can offer.\n` +
        `List the ones that it needs in \`files\`, or name the others in ${IGNORE_FILE}.`
    )
  }

  /** Takes out what a negated pattern matches, and all in a folder that it does. */
  drop(glob: string): void {
    const matches = picomatch([glob, posix.join(glob, '**')], { dot: true })
    const isDropped = (path: string): boolean => matches(path) || isWithin(glob, path)
    for (const paths of [this.files, this.omitted]) {
      for (const path of paths.keys()) if (isDropped(path)) paths.delete(path)
    }
  }
}
