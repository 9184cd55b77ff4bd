import { randomUUID } from 'node:crypto'
import { constants, realpathSync, statSync, type Stats } from 'node:fs'
import { chmod, copyFile, mkdir, rm, writeFile } from 'node:fs/promises'
import { basename, dirname, join } from 'node:path'
import { present } from '../../base/invariant.js'
import { ConfigurationError, FileNotFoundError } from '../../protocol/errors.js'
import type { Content, VolumeFile } from '../../protocol/messages/volume.js'
import { joinPath, pathFrom } from '../../protocol/volume-names.js'
import { HAS_POSIX_FILES } from './platform.js'
import { fileTimeOf } from './times.js'
import { type Found, Tree } from './tree.js'

const DRAFT = '.burla-draft-'
export const draftName = (): string => DRAFT + randomUUID()
export const isDraft = (path: string): boolean => basename(path).startsWith(DRAFT)
export const isExecutable = (stats: Pick<Stats, 'mode'>): boolean => (stats.mode & 0o100) !== 0
/** As far as this system's files can show it. */
export const hasModeOf = (executable: boolean, file: VolumeFile): boolean =>
  !HAS_POSIX_FILES || executable === Boolean(file.executable)

/** A file of this machine as a volume describes it, before any node holds a replica. */
export function newVolumeFile({ hash, bytes }: Content, stats: Stats): VolumeFile {
  const modifiedMs = fileTimeOf(stats)
  return { hash, bytes, modifiedMs, executable: isExecutable(stats) || undefined, keepers: [] }
}

/** Why a volume has no place for it, if it is anything but a file. */
export function whySkipped({ stats }: Found): string | undefined {
  if (!stats) return 'its name is not UTF-8'
  if (stats.isFile()) return undefined
  return stats.isSymbolicLink() ? 'it is a symlink' : 'it is no ordinary file'
}

/** For what `whySkipped` has let through. */
export const statsOfFile = ({ stats }: Found): Stats => present(stats, 'a file that is not skipped has stats')

/** A file of this machine, and the path that it is to have in a volume. */
export interface Outgoing {
  tree: Tree
  /** Its path in `tree`. */
  from: string
  /** Its path in the volume. */
  path: string
  stats: Stats
  /** As in a `Change`. */
  seen?: string[]
}

/** The file `source`, or the files in that folder. */
export async function filesToPut(source: string, name: string, warn: (text: string) => void): Promise<Outgoing[]> {
  const stats = statSync(source, { throwIfNoEntry: false })
  if (!stats)
    throw new FileNotFoundError(
      `${JSON.stringify(source.slice(0, 300))} does not exist. To store text, pass it as a Buffer.`
    )
  const real = realpathSync(source)
  const isFolder = stats.isDirectory()
  if (!isFolder && !stats.isFile()) throw new ConfigurationError(`${source} is neither a file nor a folder.`)
  const tree = new Tree(isFolder ? real : dirname(real))
  const files: Outgoing[] = []
  for (const found of await tree.walk(isFolder ? '' : basename(real))) {
    const why = whySkipped(found)
    if (why) {
      warn(`${JSON.stringify(join(source, found.path))} is left out: ${why}.`)
      continue
    }
    const path = isFolder ? joinPath(name, found.path) : name || basename(source)
    files.push({ tree, from: found.path, path: pathFrom(path), stats: statsOfFile(found) })
  }
  return files
}

/** Each file appears whole. Returns their paths. */
export async function copyIn(
  target: Tree,
  source: string | Uint8Array,
  name: string,
  warn: (text: string) => void
): Promise<string[]> {
  const add = async (path: string, write: (draft: string) => Promise<void>): Promise<string> => {
    await mkdir(target.dir, { recursive: true })
    const draft = join(target.dir, draftName())
    try {
      await write(draft)
      target.moveIn(draft, path)
    } catch (error) {
      await rm(draft, { force: true })
      throw error
    }
    return path
  }
  if (typeof source !== 'string') return [await add(name, draft => writeFile(draft, source))]
  const paths: string[] = []
  for (const { tree, from, path, stats } of await filesToPut(source, name, warn)) {
    const copy = async (draft: string): Promise<void> => {
      await copyFile(join(tree.dir, from), draft, constants.COPYFILE_FICLONE)
      await chmod(draft, stats.mode | 0o644)
    }
    paths.push(await add(path, copy))
  }
  return paths
}
