import { sep } from 'node:path'

/** For absolute paths of this machine, with no `..` in them. */
export const isAtOrUnder = (dir: string, path: string): boolean =>
  path.startsWith(dir) && (path.length === dir.length || path[dir.length] === sep || dir.endsWith(sep))
