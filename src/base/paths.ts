import { sep } from 'node:path'
import { fileURLToPath } from 'node:url'

const startsAlike = (dir: string, path: string): boolean =>
  path.startsWith(dir) || (sep === '\\' && path.toUpperCase().startsWith(dir.toUpperCase()))

/** For absolute paths of this machine, with no `..` in them. */
export const isAtOrUnder = (dir: string, path: string): boolean =>
  startsAlike(dir, path) && (path.length === dir.length || path[dir.length] === sep || dir.endsWith(sep))

/** For an absolute path of any machine. */
export const isWindowsPath = (path: string): boolean => !path.startsWith('/')

/** For a file URL of any machine. On Windows, Node refuses one with no drive, such as a script on Linux has. */
export function pathOfUrl(url: string | URL): string {
  const lacksDrive = sep === '\\' && /^file:\/\/\/(?![a-z]:)/i.test(String(url))
  return lacksDrive ? decodeURIComponent(new URL(url).pathname) : fileURLToPath(url)
}
