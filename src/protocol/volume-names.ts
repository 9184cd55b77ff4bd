import { inspect } from 'node:util'
import { ConfigurationError } from './errors.js'

export const DEFAULT_VOLUME = 'shared'
export const DEFAULT_MOUNT = '/workspace/shared'
/** At the top of a shared folder, it holds what is ours. No volume has a file in it. */
export const OWN_FOLDER = '.burla'
/** In the place of a volume's name, which it cannot be, for a worker's copy of the script's folder. */
export const PROJECT = '.project'
export const VOLUME_NAME = /^[A-Za-z\d][\w.-]{0,63}$/
const MAX_PATH_BYTES = 2048
const MAX_PART_BYTES = 255

/** Why this cannot be the path of a file in a volume, if it cannot. */
export function faultOfPath(path: string): string | undefined {
  const parts = path.split('/')
  if (parts.some(part => part === '' || part === '.' || part === '..')) return 'it leads out of the volume'
  // On Windows a backslash would part it.
  if (/[\0\\]|\p{Surrogate}/u.test(path)) return 'it has a backslash, or a character that file names cannot have'
  if (parts[0] === OWN_FOLDER) return `${OWN_FOLDER} is reserved`
  const isTooLong =
    Buffer.byteLength(path) > MAX_PATH_BYTES || parts.some(part => Buffer.byteLength(part) > MAX_PART_BYTES)
  return isTooLong ? 'it is too long' : undefined
}

/** What a user wrote, as a path in a volume. The empty path is the volume itself. */
export function pathFrom(...typed: unknown[]): string {
  if (!typed.every(part => typeof part === 'string' || typeof part === 'number'))
    throw new ConfigurationError(`A name in a volume is a string; got ${typed.map(part => inspect(part)).join(', ')}.`)
  const path = typed
    .flatMap(part => String(part).split('/'))
    .filter(part => part !== '' && part !== '.')
    .join('/')
  const fault = path && faultOfPath(path)
  if (fault) throw new ConfigurationError(`${JSON.stringify(typed.join('/'))} cannot be a name in a volume: ${fault}.`)
  return path
}

export function checkVolumeName(name: unknown): asserts name is string {
  if (typeof name === 'string' && VOLUME_NAME.test(name)) return
  throw new ConfigurationError(
    `A volume's name is up to 64 letters, digits, dots, dashes and underscores, and starts with a letter or digit; got ${inspect(name)}.`
  )
}

export const joinPath = (folder: string, name: string): string =>
  folder && name ? `${folder}/${name}` : folder || name
export const parentOf = (path: string): string => path.slice(0, Math.max(0, path.lastIndexOf('/')))

/** Whether `path` is `folder` itself, or under it. */
export function isWithin(folder: string, path: string): boolean {
  if (folder === '' || path === folder) return true
  return path.startsWith(folder) && path[folder.length] === '/'
}
