import { sep } from 'node:path'

const startsAlike = (dir: string, path: string): boolean =>
  path.startsWith(dir) || (sep === '\\' && path.toUpperCase().startsWith(dir.toUpperCase()))

/** For absolute paths of this machine, with no `..` in them. */
export const isAtOrUnder = (dir: string, path: string): boolean =>
  startsAlike(dir, path) && (path.length === dir.length || path[dir.length] === sep || dir.endsWith(sep))

/** For an absolute path of any machine. */
export const isWindowsPath = (path: string): boolean => !path.startsWith('/')
