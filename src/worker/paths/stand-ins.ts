// Makes the stand-in for a file that has not been fetched look like that file.
import { type Dirent, type Stats, writeFileSync } from 'node:fs'
import { basename, join } from 'node:path'
import { debugFor } from '../../base/debug.js'
import { type Looks, readStandIn } from '../../protocol/stand-ins.js'
import { statEntry, TARGET_FILE, targetOf } from '../../volumes/files/stand-ins.js'
import { OWN_PREFIX } from './strays.js'

const debug = debugFor('worker')

export function lookAt(path: string): Stats | undefined {
  try {
    return statEntry(path)
  } catch (error) {
    debug('%s counts as missing: %s', path, error)
    return undefined
  }
}

export function looksOf(path: string, link: Stats | undefined): Looks | undefined {
  return link?.isSymbolicLink() ? readStandIn(basename(path), targetOf(path)) : undefined
}

/** A recursive listing goes into the stand-ins that are folders. */
export const withoutInsides = (outcome: unknown): unknown =>
  Array.isArray(outcome)
    ? outcome.filter(entry => basename(String((entry as Partial<Dirent>).name ?? entry)) !== TARGET_FILE)
    : outcome

const twins = new Set<string>()

/** An empty file with the right mode, to be looked at in its place. */
export function twinOf({ executable }: Looks, scratch: string): string {
  const twin = join(scratch, `${OWN_PREFIX}twin${executable ? '-x' : ''}`)
  if (!twins.has(twin)) writeFileSync(twin, '', { mode: executable ? 0o777 : 0o666 })
  twins.add(twin)
  return twin
}

/** Gives the stats of a twin the size and time of the file. Anything else stays as it is. */
export function withLooks(outcome: unknown, { bytes, modifiedMs }: Looks, { ino }: Stats): unknown {
  const { size } = (outcome ?? {}) as { size?: unknown }
  if (size === undefined) return outcome
  const numbers = { size: bytes, blocks: Math.ceil(bytes / 512), mtimeMs: modifiedMs, ino }
  const typed = Object.entries(numbers).map(([name, value]) => [name, typeof size === 'bigint' ? BigInt(value) : value])
  return Object.assign(outcome as object, Object.fromEntries(typed), { mtime: new Date(modifiedMs) })
}
