// Stand-ins on a disk. Where there are no symlinks, one is a folder with its link's target in a file: no program can read
// that as a file or append to it either. All here takes such a folder for the symlink.
import {
  constants,
  existsSync,
  lstatSync,
  mkdirSync,
  readFileSync,
  readlinkSync,
  rmSync,
  type Stats,
  symlinkSync,
  unlinkSync,
  writeFileSync
} from 'node:fs'
import { join } from 'node:path'
import { replaceFile } from '../../machine/disk.js'
import { HAS_SYMLINKS } from '../../machine/platform/system.js'

export const TARGET_FILE = '.burla-stand-in'

const isFolderStandIn = (path: string): boolean => !HAS_SYMLINKS && existsSync(join(path, TARGET_FILE))

export function writeStandIn(path: string, target: string): void {
  if (HAS_SYMLINKS) return symlinkSync(target, path)
  mkdirSync(path)
  writeFileSync(join(path, TARGET_FILE), target)
}

/** Follows no link. */
export function statEntry(path: string): Stats | undefined {
  const stats = lstatSync(path, { throwIfNoEntry: false })
  if (stats?.isDirectory() && isFolderStandIn(path)) stats.mode = constants.S_IFLNK | (stats.mode & 0o777)
  return stats
}

export const targetOf = (link: string): string =>
  isFolderStandIn(link) ? readFileSync(join(link, TARGET_FILE), 'utf8') : readlinkSync(link)

/** Anything but a real folder. */
export function removeEntry(path: string): void {
  if (isFolderStandIn(path)) rmSync(path, { recursive: true })
  else unlinkSync(path)
}

/** In place of anything but a real folder. */
export function replaceEntry(draft: string, path: string): void {
  const isInWay = isFolderStandIn(path) || (isFolderStandIn(draft) && existsSync(path))
  if (isInWay) removeEntry(path)
  replaceFile(draft, path)
}
