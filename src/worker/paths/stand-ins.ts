// Makes the stand-in for a file that has not been fetched look like that file.
import { readlinkSync, type Stats, writeFileSync } from 'node:fs'
import { basename, join } from 'node:path'
import { type Looks, readStandIn } from '../../protocol/stand-ins.js'
import { OWN_PREFIX } from './strays.js'

export function looksOf(path: string, link: Stats | undefined): Looks | undefined {
  return link?.isSymbolicLink() ? readStandIn(basename(path), readlinkSync(path)) : undefined
}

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
