import { randomUUID } from 'node:crypto'
import { constants, realpathSync, statSync, type Stats } from 'node:fs'
import { chmod, copyFile, mkdir, rm, writeFile } from 'node:fs/promises'
import { basename, dirname, join } from 'node:path'
import { ConfigurationError, FileNotFoundError } from '../../protocol/errors.js'
import { joinPath, pathFrom } from '../../protocol/volume-names.js'
import { type Found, Tree } from './tree.js'

export const draftName = (): string => `.burla-draft-${randomUUID()}`
export const isExecutable = (stats: Stats): boolean => (stats.mode & 0o100) !== 0

/** Why a volume has no place for it, if it is anything but a file. */
export function whySkipped({ stats }: Found): string | undefined {
  if (!stats) return 'its name is not UTF-8'
  return stats.isFile() ? undefined : stats.isSymbolicLink() ? 'it is a symlink' : 'it is no ordinary file'
}

/** A file of this machine, and the path that it is to have in a volume. */
export interface Outgoing {
  tree: Tree
  from: string
  path: string
  stats: Stats
}

/** The file `source`, or the files in that folder. */
export async function filesToPut(source: string, name: string, warn: (text: string) => void): Promise<Outgoing[]> {
  const stats = statSync(source, { throwIfNoEntry: false })
  if (!stats)
    throw new FileNotFoundError(
      `${JSON.stringify(source.slice(0, 300))} does not exist. To store text, pass it as a Buffer.`
    )
  const real = realpathSync(source)
  const [tree, top] = stats.isDirectory() ? [new Tree(real), ''] : [new Tree(dirname(real)), basename(real)]
  if (top && !stats.isFile()) throw new ConfigurationError(`${source} is neither a file nor a folder.`)
  return (await tree.walk(top)).flatMap(found => {
    const why = whySkipped(found)
    if (why) warn(`${JSON.stringify(join(source, found.path))} is left out: ${why}.`)
    const path = top ? name || basename(source) : joinPath(name, found.path)
    return why ? [] : { tree, from: found.path, path: pathFrom(path), stats: found.stats! }
  })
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
