import { Dirent, type Stats } from 'node:fs'
import { tmpdir } from 'node:os'
import { basename, dirname, isAbsolute, relative, resolve, sep } from 'node:path'
import { isAtOrUnder } from '../../base/paths.js'
import { HAS_SYMLINKS, isWindows } from '../../machine/platform/system.js'
import { isGlob, mentionsIn } from '../../protocol/mentions.js'
import type { Paths } from '../../protocol/messages/worker.js'
import { DEFAULT_MOUNT } from '../../protocol/volume-names.js'
import type { Pipe } from '../pipe.js'
import { isScriptFile } from '../process/argv.js'
import { type Detour, type FsWatcher, unwatched, type Use, watchFs, type Write } from './fs-hooks.js'
import { PathMap } from './path-map.js'
import { type SpawnWatcher, watchSpawns } from './spawn-hooks.js'
import { Spelling } from './spelling.js'
import { lookAt, looksOf, twinOf, withLooks, withoutInsides } from './stand-ins.js'
import { StrayFiles } from './strays.js'

/** A folder that ends with this worker. */
export const SCRATCH = process.env.BURLA_SCRATCH ?? tmpdir()
const SAYS_MISSING = /no such|not (be )?found|not exist|n't exist|missing|(not|n't|unable to|failed to|error) open/i
const SHARED_NAME = basename(DEFAULT_MOUNT)
const SEPARATOR = isWindows ? /[\\/]/ : /\//
const IN_PACKAGE = `${sep}node_modules${sep}`
const WRITES: Partial<Record<Use, Write>> = {
  edits: 'edits',
  empties: 'empties',
  replaces: 'replaces',
  moves: 'replaces'
}

/** What paths need of a worker's volumes, and of its copy of the script's folder. */
export interface PathUser {
  /** Returns whether the file is in one of them. */
  beforeWrite(real: string, write: Write, isNew: boolean): boolean
  /** Blocks until the files that these name are here. */
  bringNow(texts: string[], isExact: boolean): void
}

function renamed(outcome: unknown, from: string, to: string): unknown {
  const change = (text: string): string => text.replaceAll(from, () => to)
  if (typeof outcome === 'string') return change(outcome)
  if (Array.isArray(outcome)) return outcome.map(item => renamed(item, from, to))
  const names = outcome instanceof Dirent ? ['parentPath'] : ['stack', 'message', 'path', 'dest']
  if (!(outcome instanceof Dirent || outcome instanceof Error)) return outcome
  for (const name of names) {
    const text: unknown = Reflect.get(outcome, name)
    if (typeof text === 'string') Reflect.set(outcome, name, change(text))
  }
  return outcome
}

/** Makes a function's paths mean what they mean to its script, and notes where they do not. */
export class CallPaths implements FsWatcher, SpawnWatcher {
  readonly strays: StrayFiles
  /** Set if the worker has volumes, or a copy of the script's folder. */
  user: PathUser | undefined
  /** Sends what calls have returned so far. */
  flush = (): void => {}
  readonly #spelling: Spelling
  readonly #map: PathMap
  /** `/workspace/shared`, as this system spells it. */
  readonly #shared: string
  readonly #firstCwd = process.cwd()
  /** Where calls run, if that is not the script's folder. */
  readonly #scratchCwd: string | undefined
  /** Calls run in the script's own folder, so what they miss it misses too. */
  readonly #isInPlace: boolean

  constructor(
    private readonly terms: Paths,
    private readonly pipe: Pipe
  ) {
    this.#spelling = new Spelling(terms.root, terms.cwd ?? this.#firstCwd)
    this.#map = new PathMap(terms, this.#spelling)
    this.#shared = this.#spelling.absolute(DEFAULT_MOUNT)
    this.#scratchCwd = terms.cwd === undefined ? this.#firstCwd : undefined
    this.#isInPlace = terms.cwd !== undefined && terms.root === undefined
    this.strays = new StrayFiles(pipe, this.#scratchCwd)
  }

  /** Before any of the user's code runs. */
  enter(): void {
    if (this.terms.cwd !== undefined) process.chdir(this.terms.cwd)
    if (!this.#map.isEmpty) this.#hookCwd()
    watchFs(this)
    watchSpawns(this)
  }

  leave(): void {
    watchFs(undefined)
    watchSpawns(undefined)
    if (this.#isInPlace) process.chdir(this.#firstCwd)
  }

  before(typed: string, use: Use): Detour | undefined {
    const given = this.#spelling.here(typed)
    const spelled = resolve(given)
    const path = this.#map.toScripts(spelled)
    const real = this.#map.toReal(path)
    const isInCopy = this.#isInCopy(path)
    this.#checkShared(path)
    const resolvesMissingScript = use === 'resolves' && isScriptFile(typed) && !lookAt(real)
    if (resolvesMissingScript)
      return { path: process.execPath, restore: outcome => (typeof outcome === 'string' ? typed : outcome) }
    const isOfNoInterest = (this.#isInPlace && !this.user) || (!isInCopy && path.includes(IN_PACKAGE))
    if (isOfNoInterest) return undefined
    const stats = lookAt(real)
    const looks = isInCopy ? looksOf(real, stats) : undefined
    const isLook = use === 'looks' || use === 'resolves'
    if (looks && stats && isLook) {
      const twin = twinOf(looks, SCRATCH)
      return {
        path: twin,
        restore: outcome => withLooks(renamed(outcome, twin, use === 'looks' ? given : path), looks, stats)
      }
    }
    // A stand-in that is a folder can be neither unlinked nor renamed over.
    const needsFile = use === 'reads' || use === 'edits' || use === 'moves' || (use === 'replaces' && !HAS_SYMLINKS)
    if (looks && needsFile) this.#bring([path], true)
    if (isInCopy && use === 'moves' && stats?.isDirectory()) this.#bring([path], false)
    this.#noteIfMissed(path, given, use, stats)
    const write = WRITES[use]
    const isKept = write && this.user?.beforeWrite(real, write, !stats)
    const isLost = (use === 'edits' || use === 'empties') && !isKept && this.#isBesideCopy(path, given)
    if (isLost) this.strays.noteWritten(real, path)
    // On Windows, Node makes every path absolute itself.
    const goesByName =
      isWindows || given !== typed || isAbsolute(given) || use === 'resolves' || use === 'moves' || !isInCopy
    // The system would go up from where the copy really is.
    const goesUp = !this.#map.isEmpty && !isAbsolute(given) && given.split(SEPARATOR).includes('..')
    if (!goesUp && !(real !== spelled && goesByName)) return undefined
    // `mkdtemp` adds to what it is given.
    const end = SEPARATOR.test(given.slice(-1)) ? sep : ''
    const restore = (outcome: unknown): unknown => {
      if (use === 'reads' && !(outcome instanceof Error)) return outcome
      if (typeof outcome === 'string') return this.#map.toScripts(outcome)
      return renamed(HAS_SYMLINKS ? outcome : withoutInsides(outcome), real, path)
    }
    return { path: real + end, restore }
  }

  isStandIn(given: string): boolean {
    const path = this.#map.toScripts(resolve(given))
    const real = this.#map.toReal(path)
    return this.#isInCopy(path) && looksOf(real, lookAt(real)) !== undefined
  }

  beforeSpawn(texts: string[], cwd = '.'): void {
    // In place, all that matters is whether a path leads to the shared folder.
    const isOfNoInterest =
      this.#isInPlace && isAbsolute(cwd) && ![cwd, ...texts].some(text => text.includes(SHARED_NAME))
    if (isOfNoInterest) return
    const wanted: string[] = []
    for (const name of new Set([cwd, ...texts.flatMap(mentionsIn)])) {
      const path = this.#map.toScripts(name === cwd ? this.#resolve(cwd) : this.#resolve(cwd, name))
      this.#checkShared(path)
      if (this.#isInPlace) continue
      const real = this.#map.toReal(path)
      const stats = lookAt(real)
      const isFolder = stats?.isDirectory() === true && name !== cwd && name !== '/'
      const mayLackContent = stats ? isFolder || stats.isSymbolicLink() : isGlob(name)
      if (this.#isInCopy(path) && mayLackContent) wanted.push(path)
      if (!stats) this.#noteMentioned(path, name)
    }
    if (wanted.length > 0) this.#bring(wanted, false)
  }

  forPrograms(text: string): string {
    return this.#map.textToReal(this.#isForeignPath(text) ? this.#spelling.here(text) : text)
  }

  /** An addon or another program says only in words which file it has missed. */
  noteFailure(text: string): void {
    if (this.#isInPlace) return
    // The function's own errors name files too, which it may well have read.
    const saysMissing = SAYS_MISSING.test(text)
    unwatched(() => {
      for (const name of mentionsIn(text)) {
        const path = this.#map.toScripts(this.#resolve(name))
        this.#checkShared(path)
        const real = this.#map.toReal(path)
        const isThere = lookAt(real) !== undefined
        if (!isThere) this.#noteMentioned(path, name)
        const isHooked = real !== path && isAbsolute(name) && isAtOrUnder(resolve(name), path)
        if (saysMissing && isHooked && (isThere || lookAt(dirname(real)))) this.strays.note('unmapped', path)
      }
    })
  }

  /** With each of the worker's own paths as the script knows it. */
  inScriptsWords(text: string): string {
    return this.terms.mapped.reduce((changed, [at, dir]) => changed.replaceAll(dir, () => at), text)
  }

  #resolve(...typed: string[]): string {
    return resolve(...typed.map(path => this.#spelling.here(path)))
  }

  #bring(paths: string[], isExact: boolean): void {
    this.user?.bringNow(
      paths.map(path => this.#spelling.forScript(path)),
      isExact
    )
  }

  /** A backslash has other uses in an argument, so it has to lead into a folder that the copy has. */
  #isForeignPath(text: string): boolean {
    if (!this.#spelling.hasForeignBackslashes || !text.includes('\\')) return false
    const path = this.#map.toScripts(this.#resolve(text))
    const isInSubfolder = dirname(path) !== this.#spelling.root && this.#isInCopy(dirname(path))
    const witness = isInSubfolder ? dirname(path) : path
    const mayBeIt = this.#isInCopy(witness) && witness !== this.#spelling.root
    return mayBeIt && unwatched(() => lookAt(this.#map.toReal(witness))) !== undefined
  }

  #isInCopy(path: string): boolean {
    const { root } = this.#spelling
    return root !== undefined && isAtOrUnder(root, path)
  }

  /** As `../results` is, which a script would expect to get. Programs keep their own files in dot folders and temporary ones. */
  #isBesideCopy(path: string, given: string): boolean {
    const { root } = this.#spelling
    if (root === undefined || this.#isInCopy(path) || path.includes(`${sep}.`)) return false
    const parent = dirname(root)
    return given.startsWith('..') || (isAtOrUnder(parent, path) && !isAtOrUnder(parent, tmpdir()))
  }

  #checkShared(path: string): void {
    if (this.terms.hasShared || !isAtOrUnder(this.#shared, path)) return
    const folder = this.#spelling.root ?? this.terms.cwd ?? this.#firstCwd
    const isOwnFolder = isAtOrUnder(this.#shared, folder) && isAtOrUnder(folder, path)
    if (isOwnFolder) return
    this.flush()
    this.pipe.send({ type: 'wants-shared' })
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0)
  }

  /** As the script can look it up: relative to its working directory where ours is a scratch folder. */
  #note(how: 'missed' | 'mentioned', path: string, given: string, end = ''): void {
    const cwd = this.#scratchCwd
    const isRelative = cwd !== undefined && (!isAbsolute(given) || isAtOrUnder(cwd, path))
    if (isRelative) this.strays.note(how, (relative(cwd, path).replaceAll(sep, '/') || '.') + end)
    // In a container, the scratch folder may be one that the script has too.
    const mayBeScripts = isAbsolute(given) && cwd !== process.env.BURLA_SCRATCH
    if (!isRelative || mayBeScripts) this.strays.note(how, this.#spelling.forScript(path) + end)
  }

  #noteMentioned(path: string, name: string): void {
    this.#note('mentioned', path, name)
    const lacksFolder = name.includes('/') && !lookAt(this.#map.toReal(dirname(path)))
    if (lacksFolder) this.#note('mentioned', dirname(path), name, '/')
  }

  #noteIfMissed(path: string, given: string, use: Use, stats: Stats | undefined): void {
    if (this.#isInPlace) return
    const listsScratch = use === 'lists' && path === this.#scratchCwd
    const isMaking = use === 'empties' || use === 'replaces' || use === 'makes'
    if (listsScratch || (!stats && !isMaking)) return this.#note('missed', path, given)
    const lacksFolder = !stats && use !== 'makes' && !lookAt(this.#map.toReal(dirname(path)))
    if (lacksFolder) this.#note('missed', dirname(path), given)
  }

  #hookCwd(): void {
    const [cwd, chdir] = [process.cwd.bind(process), process.chdir.bind(process)]
    process.cwd = () => this.#map.toScripts(cwd())
    process.chdir = dir => chdir(this.#map.toReal(this.#resolve(dir)))
  }
}
