// A worker with volumes sees each write of Node's `fs` before it happens.
import fs from 'node:fs'
import { syncBuiltinESMExports } from 'node:module'
import { basename, dirname, join, resolve } from 'node:path'
import { fileURLToPath } from 'node:url'
import { debugFor } from '../base/debug.js'
import { codeOf } from '../protocol/errors.js'
import { draftName } from '../volumes/files/copy-in.js'
import { fileTimeOf, setFileTime } from '../volumes/files/times.js'

const debug = debugFor('worker')

/** What a call does to the file that is at a path: `edits` and `empties` go through to its other links. */
export type Write = 'edits' | 'empties' | 'replaces'

const { O_WRONLY, O_RDWR, O_TRUNC, O_EXCL, COPYFILE_EXCL, COPYFILE_FICLONE } = fs.constants

function byFlags(flags: unknown): Write | undefined {
  const has = (letters: RegExp, bits: number): boolean =>
    typeof flags === 'number' ? (flags & bits) !== 0 : typeof flags === 'string' && letters.test(flags)
  if (!has(/[wa+]/, O_WRONLY | O_RDWR)) return undefined
  return has(/x/, O_EXCL) ? 'replaces' : has(/w/, O_TRUNC) ? 'empties' : 'edits'
}

const flagIn = (options: unknown): unknown => (options as { flag?: unknown } | null | undefined)?.flag

/** By function, what it does to each of its first arguments. Streams open their files through `open`. */
const WRITES: Record<string, (args: unknown[]) => (Write | undefined)[]> = {
  open: args => [byFlags(args[1])],
  writeFile: args => [byFlags(flagIn(args[2]) ?? 'w')],
  appendFile: args => [byFlags(flagIn(args[2]) ?? 'a')],
  copyFile: args => [undefined, Number(args[2]) & COPYFILE_EXCL ? 'replaces' : 'empties'],
  truncate: () => ['edits'],
  chmod: () => ['edits'],
  utimes: () => ['edits'],
  cp: () => [undefined, 'replaces'],
  rename: () => ['replaces', 'replaces'],
  rm: () => ['replaces'],
  unlink: () => ['replaces']
}

function pathIn(argument: unknown): string | undefined {
  if (argument instanceof URL) return argument.protocol === 'file:' ? fileURLToPath(argument) : undefined
  return typeof argument === 'string' || Buffer.isBuffer(argument) ? resolve(argument.toString()) : undefined
}

/** `onWrite` may use `fs` itself. */
export function hookWrites(onWrite: (path: string, write: Write) => void): void {
  let isInside = false
  const notice = (args: unknown[], writes: (Write | undefined)[]): void => {
    for (const [at, write] of writes.entries()) {
      const path = write && pathIn(args[at])
      if (path) onWrite(path, write)
    }
  }
  for (const [name, writesOf] of Object.entries(WRITES)) {
    for (const [owner, key] of [
      [fs, name],
      [fs, `${name}Sync`],
      [fs.promises, name]
    ] as const) {
      const original = Reflect.get(owner, key) as (...args: unknown[]) => unknown
      const hooked = new Proxy(original, {
        apply(_, self, args: unknown[]) {
          if (isInside) return Reflect.apply(original, self, args)
          isInside = true
          try {
            notice(args, writesOf(args))
          } finally {
            isInside = false
          }
          return Reflect.apply(original, self, args)
        }
      })
      Reflect.set(owner, key, hooked)
    }
  }
  syncBuiltinESMExports()
}

/**
 * Replaces a read-only link, which other workers share, by a file of this worker's own. The symlink to itself that
 * stands for a file out of reach makes way too, for a write that needs none of its content.
 */
export function unshare(path: string, keepsContent: boolean): void {
  let stats: fs.Stats
  try {
    stats = fs.lstatSync(path)
  } catch (error) {
    // A new file is shared with nobody. After any other error, the write itself fails too.
    if (codeOf(error) !== 'ENOENT') debug('cannot look at %s before it is written: %s', path, error)
    return
  }
  const isGap = stats.isSymbolicLink() && fs.readlinkSync(path) === basename(path)
  if (isGap && !keepsContent) return fs.unlinkSync(path)
  if (!stats.isFile() || (stats.mode & 0o222) !== 0) return
  const draft = join(dirname(path), draftName())
  if (keepsContent) fs.copyFileSync(path, draft, COPYFILE_FICLONE)
  else fs.writeFileSync(draft, '')
  fs.chmodSync(draft, (stats.mode & 0o777) | 0o666)
  // With its time, a file that is only opened for writing does not count as written.
  if (keepsContent) setFileTime(draft, fileTimeOf(stats))
  fs.renameSync(draft, path)
}
