// A worker sees each path that Node's `fs` is given before it is used, and can put another in its place.
import fs from 'node:fs'
import { syncBuiltinESMExports } from 'node:module'
import { join } from 'node:path'
import { pathOfUrl } from '../../base/paths.js'
import { HAS_SYMLINKS } from '../../machine/platform/system.js'

/** What a call does to the file that is at a path: `edits` and `empties` go through to its other links. */
export type Write = 'edits' | 'empties' | 'replaces'
/** `resolves` is a look that goes by the working directory's name. `moves` also needs all that is under the path. */
export type Use = Write | 'reads' | 'looks' | 'resolves' | 'lists' | 'moves' | 'makes'

/** Another path for one that a function was given. `restore` gets its result or its error. */
export interface Detour {
  path: string
  restore(outcome: unknown): unknown
}

export interface FsWatcher {
  before(path: string, use: Use): Detour | undefined
  /** Whether this entry is to pass for a file. */
  isStandIn(path: string): boolean
}

const { O_WRONLY, O_RDWR, O_TRUNC, O_EXCL, COPYFILE_EXCL } = fs.constants

function byFlags(flags: unknown): Use {
  const has = (letters: RegExp, bits: number): boolean =>
    typeof flags === 'number' ? (flags & bits) !== 0 : typeof flags === 'string' && letters.test(flags)
  if (!has(/[wa+]/, O_WRONLY | O_RDWR)) return 'reads'
  return has(/x/, O_EXCL) ? 'replaces' : has(/w/, O_TRUNC) ? 'empties' : 'edits'
}

const flagIn = (options: unknown): unknown => (options as { flag?: unknown } | null | undefined)?.flag

type UsesOf = (args: unknown[]) => (Use | undefined)[]

const each = (use: Use, ...names: string[]): Record<string, UsesOf> =>
  Object.fromEntries(names.map(name => [name, () => [use]]))

/** By function, what it does to each of its first arguments. Streams open their files through `open`. */
const USES: Record<string, UsesOf> = {
  ...each('reads', 'readFile', 'openAsBlob'),
  ...each('looks', 'stat', 'lstat', 'access', 'exists', 'readlink', 'statfs', 'watch'),
  ...each('lists', 'readdir', 'opendir'),
  ...each('edits', 'truncate', 'chmod', 'chown', 'utimes', 'lutimes'),
  ...each('replaces', 'rm', 'rmdir', 'unlink'),
  ...each('makes', 'mkdir', 'mkdtemp'),
  ...each('resolves', 'realpath'),
  open: args => [byFlags(args[1])],
  writeFile: args => [byFlags(flagIn(args[2]) ?? 'w')],
  appendFile: args => [byFlags(flagIn(args[2]) ?? 'a')],
  copyFile: args => ['reads', Number(args[2]) & COPYFILE_EXCL ? 'replaces' : 'empties'],
  cp: () => ['moves', 'replaces'],
  rename: () => ['moves', 'replaces'],
  link: () => ['reads', 'replaces'],
  symlink: () => [undefined, 'replaces']
}

let watcher: FsWatcher | undefined

/** Throws for a call of that function which is not to happen. */
let screen: ((name: string, uses: (Use | undefined)[]) => void) | undefined

export function screenFs(given: typeof screen): void {
  screen = given
}

export function watchFs(given: FsWatcher | undefined): void {
  watcher = given
}

/** For our own use of `fs`, which must see what is really there. */
export function unwatched<T>(action: () => T): T {
  const saved = watcher
  watcher = undefined
  try {
    return action()
  } finally {
    watcher = saved
  }
}

export function pathIn(argument: unknown): string | undefined {
  if (argument instanceof URL) return argument.protocol === 'file:' ? pathOfUrl(argument) : undefined
  return typeof argument === 'string' || Buffer.isBuffer(argument) ? argument.toString() : undefined
}

/** Changes `args`. */
function detoursFor(args: unknown[], uses: (Use | undefined)[], seeing: FsWatcher): Detour[] {
  return uses.flatMap((use, at) => {
    const path = use && pathIn(args[at])
    const detour = use && path && !path.includes('\0') ? seeing.before(path, use) : undefined
    if (detour) args[at] = detour.path
    return detour ?? []
  })
}

type AnyFunction = (...args: unknown[]) => unknown
type Style = 'sync' | 'callback' | 'promise'

function callWith(detours: Detour[], call: (args: unknown[]) => unknown, args: unknown[]): unknown {
  const restore = (outcome: unknown): unknown => detours.reduce((value, detour) => detour.restore(value), outcome)
  const rethrow = (error: unknown): never => {
    throw restore(error)
  }
  const callback = args.at(-1)
  if (typeof callback === 'function')
    return call([...args.slice(0, -1), (...outcomes: unknown[]) => (callback as AnyFunction)(...outcomes.map(restore))])
  try {
    const result = call(args)
    return result instanceof Promise ? result.then(restore, rethrow) : restore(result)
  } catch (error) {
    return rethrow(error)
  }
}

/** As that function would report it. */
function failWith(error: unknown, style: Style, args: unknown[]): unknown {
  const callback = args.at(-1)
  if (style === 'promise') return Promise.reject(error as Error)
  if (style === 'sync' || typeof callback !== 'function') throw error
  return process.nextTick(callback, error)
}

function hook(owner: object, key: string, style: Style, usesOf: UsesOf): void {
  const original: unknown = Reflect.get(owner, key)
  if (typeof original !== 'function') return
  const hooked = new Proxy(original, {
    apply(_, self, args: unknown[]): unknown {
      const seeing = watcher
      if (!seeing) return Reflect.apply(original, self, args)
      let detours: Detour[]
      try {
        screen?.(key, usesOf(args))
        detours = unwatched(() => detoursFor(args, usesOf(args), seeing))
      } catch (error) {
        return failWith(error, style, args)
      }
      const call = (given: unknown[]): unknown => Reflect.apply(original, self, given)
      return detours.length === 0 ? call(args) : callWith(detours, call, args)
    }
  })
  Reflect.set(owner, key, hooked)
}

/** Every way of listing a folder gives these. */
function hookEntries(): void {
  const entries = fs.Dirent.prototype as unknown as Record<
    'isFile' | 'isDirectory' | 'isSymbolicLink',
    (this: fs.Dirent) => boolean
  >
  const { isFile } = entries
  const kindOfStandIns = HAS_SYMLINKS ? 'isSymbolicLink' : 'isDirectory'
  const isOfThatKind = entries[kindOfStandIns]
  const isStandIn = (entry: fs.Dirent): boolean => {
    const seeing = watcher
    if (!seeing || !isOfThatKind.call(entry)) return false
    return unwatched(() => seeing.isStandIn(join(String(entry.parentPath), String(entry.name))))
  }
  entries.isFile = function () {
    return isFile.call(this) || isStandIn(this)
  }
  entries[kindOfStandIns] = function () {
    return isOfThatKind.call(this) && !isStandIn(this)
  }
}

/** Once, before any of the user's code can take a function of `fs`. */
export function hookFs(): void {
  for (const owner of [fs.realpath, fs.realpathSync])
    hook(owner, 'native', owner === fs.realpath ? 'callback' : 'sync', () => ['resolves'])
  for (const [name, usesOf] of Object.entries(USES)) {
    hook(fs, name, 'callback', usesOf)
    hook(fs, `${name}Sync`, 'sync', usesOf)
    hook(fs.promises, name, 'promise', usesOf)
  }
  hookEntries()
  syncBuiltinESMExports()
}
