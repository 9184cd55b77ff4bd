// Gives a process folders at paths of our choosing, with bubblewrap, where Linux allows that without root.
import { execFile } from 'node:child_process'
import {
  accessSync,
  constants,
  mkdirSync,
  readdirSync,
  readlinkSync,
  realpathSync,
  statSync,
  symlinkSync
} from 'node:fs'
import { dirname, join, relative } from 'node:path'
import { promisify } from 'node:util'
import { debugFor } from '../../base/debug.js'
import { isLinux } from './system.js'

const debug = debugFor('machine')

export const BUBBLEWRAP = 'bwrap'
const PROBE_MS = 10_000
/** Each mount takes longer than the one before, so the entries of a fuller folder become links instead. */
const MAX_MOUNTED_ENTRIES = 64
const COVERED = '.burla-covered'

export interface Mount {
  source: string
  target: string
}

let probing: Promise<boolean> | undefined

export function canMount(): Promise<boolean> {
  if (!isLinux) return Promise.resolve(false)
  probing ??= promisify(execFile)(BUBBLEWRAP, ['--dev-bind', '/', '/', 'true'], { timeout: PROBE_MS }).then(
    () => true,
    (error: unknown) => {
      debug('workers get no mounts, since bubblewrap does not run: %s', error)
      return false
    }
  )
  return probing
}

function isOpenFolder(path: string): boolean {
  try {
    accessSync(path, constants.X_OK)
    return statSync(path).isDirectory()
  } catch (error) {
    debug('%s is no folder that this user can enter: %s', path, error)
    return false
  }
}

/** `target` with no link in it, and the folder in which its way has to be made, if it has to. */
function wayTo(target: string): { real: string; blockedIn: string | undefined } {
  let open = target
  while (open !== '/' && !isOpenFolder(open)) open = dirname(open)
  const real = realpathSync(open)
  return { real: join(real, relative(open, target)), blockedIn: open === target ? undefined : real }
}

/** Puts the empty `cover` in the place of `dir`, with all of its entries but `replaced`, so that others can be made there. */
function coverArguments(dir: string, cover: string, replaced: Set<string>): string[] {
  mkdirSync(cover)
  const entries = readdirSync(dir, { withFileTypes: true }).filter(({ name }) => !replaced.has(name))
  const areLinked = entries.length > MAX_MOUNTED_ENTRIES && dir !== '/'
  const args = ['--bind', cover, dir, ...(areLinked ? ['--dev-bind', dir, join(dir, COVERED)] : [])]
  for (const entry of entries) {
    const path = join(dir, entry.name)
    if (areLinked) symlinkSync(join(COVERED, entry.name), join(cover, entry.name))
    else if (entry.isSymbolicLink()) symlinkSync(readlinkSync(path), join(cover, entry.name))
    else args.push('--dev-bind-try', path, path)
  }
  return args
}

/** The process sees all that we do, and each source at its target. Nothing is made on this machine outside `scratch`. */
export function mountArguments(mounts: Mount[], scratch: string): string[] {
  const inOrder = mounts.toSorted((a, b) => a.target.length - b.target.length)
  const ways = inOrder.map(({ source, target }) => ({ source, ...wayTo(target) }))
  const replaced = new Map<string, Set<string>>()
  for (const { real, blockedIn } of ways) {
    const isInMount = ways.some(other => real.startsWith(`${other.real}/`))
    if (blockedIn === undefined || isInMount) continue
    const [first = ''] = relative(blockedIn, real).split('/')
    replaced.set(blockedIn, new Set([...(replaced.get(blockedIn) ?? []), first]))
  }
  const covers = [...replaced]
    .sort(([a], [b]) => a.length - b.length)
    .flatMap(([dir, names], at) => coverArguments(dir, join(scratch, String(at)), names))
  const binds = ways.flatMap(({ source, real }) => ['--bind', source, real])
  return [...(replaced.has('/') ? [] : ['--dev-bind', '/', '/']), ...covers, ...binds]
}
