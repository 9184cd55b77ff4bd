// What a folder's disk allows.
import { accessSync, constants, existsSync, realpathSync } from 'node:fs'
import { dirname } from 'node:path'
import { debugFor } from '../../base/debug.js'
import { isAtOrUnder } from '../../base/paths.js'
import { codeOf } from '../../protocol/errors.js'
import { readOrEmpty } from './system.js'

const debug = debugFor('machine')

/** The path itself, or the folder in which the way to it would be made. */
function nearestExisting(path: string): string {
  return existsSync(path) || dirname(path) === path ? path : nearestExisting(dirname(path))
}

/** As in "/home is on a read-only disk". A failed `mkdir -p` may say only that something is missing. */
export function whyUnwritable(dir: string): string | undefined {
  const existing = nearestExisting(dir)
  try {
    accessSync(existing, constants.W_OK)
    return undefined
  } catch (error) {
    debug('cannot write to %s: %s', existing, error)
    return codeOf(error) === 'EROFS' ? `${existing} is on a read-only disk` : `this user may not write in ${existing}`
  }
}

/** Whether its disk is mounted so that no program or library runs from it. Known on Linux only. */
export function isNoexec(dir: string): boolean {
  const real = realpathSync(nearestExisting(dir))
  const unescape = (field: string): string =>
    Buffer.from(
      field.replace(/\\(\d{3})/g, (_, octal: string) => String.fromCharCode(parseInt(octal, 8))),
      'latin1'
    ).toString()
  const above = readOrEmpty('/proc/self/mountinfo')
    .split('\n')
    .filter(Boolean)
    .map(line => line.split(' '))
    .map(([, , , , point = '', options = '']) => ({ point: unescape(point), options: options.split(',') }))
    .filter(({ point }) => isAtOrUnder(point, real))
  // Of two mounts at one place, the later covers the earlier.
  const nearest = above.toSorted((a, b) => a.point.length - b.point.length).at(-1)
  return nearest?.options.includes('noexec') ?? false
}
