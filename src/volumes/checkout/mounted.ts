// Volumes in a folder that every machine mounts. Nothing is copied, so there is nothing to commit or to reload.
import { existsSync, linkSync, mkdirSync, readdirSync, rmSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import * as v from 'valibot'
import { yieldIfBusy } from '../../base/async.js'
import { StoredFile, writeError } from '../../machine/home/stored-file.js'
import { codeOf, ConfigurationError } from '../../protocol/errors.js'
import { label } from '../../protocol/messages/fields.js'
import type { VolumeDirs, Listed } from '../../protocol/messages/volume-orders.js'
import { newId } from '../../protocol/queues/ids.js'
import { DEFAULT_VOLUME, faultOfPath } from '../../protocol/volume-names.js'
import { draftName } from '../files/copy-in.js'
import { Tree } from '../files/tree.js'
import { noSuchFile } from '../transfer/words.js'
import { dirOfVolume, ownDirOf } from './dirs.js'

function idFile(dirs: VolumeDirs): StoredFile<{ id: string }> {
  return new StoredFile(
    join(ownDirOf(dirs), 'folder.json'),
    1,
    v.object({ id: label }),
    'Delete it, and restart the nodes.'
  )
}

/** By this id, machines tell that they mount the same folder. Of several nodes that start at once, one makes it. */
export function markAsMounted(dirs: VolumeDirs): string {
  const file = idFile(dirs)
  const draft = join(dirname(file.path), draftName())
  try {
    const existing = file.read()
    if (existing) return existing.id
    mkdirSync(dirname(draft), { recursive: true })
    writeFileSync(draft, `${JSON.stringify({ version: 1, id: newId() })}\n`)
    linkSync(draft, file.path)
  } catch (error) {
    if (error instanceof ConfigurationError) throw error
    if (codeOf(error) !== 'EEXIST') throw writeError(file.path, error)
  } finally {
    rmSync(draft, { force: true })
  }
  const made = file.read()
  if (!made) throw new ConfigurationError(`${file.path} cannot be read. Delete it, and restart the nodes.`)
  return made.id
}

export function checkMounted(dirs: VolumeDirs, id: string): void {
  if (dirs.isChosen && idFile(dirs).read()?.id === id) return
  const why = dirs.isChosen ? `${dirs.dir} is not that folder` : 'BURLA_SHARED_DIR is not set'
  throw new ConfigurationError(
    `the nodes keep volumes in a folder that they all mount (--nfs), and ${why}.\n` +
      'Set BURLA_SHARED_DIR to where this machine mounts it.'
  )
}

export class MountedVolume {
  readonly tree: Tree

  constructor(
    private readonly dirs: VolumeDirs,
    private readonly volume: string
  ) {
    this.tree = Tree.at(dirOfVolume(dirs, volume))
  }

  async list(under: string): Promise<Listed[]> {
    return (await this.tree.walk(under)).flatMap(({ path, stats }) =>
      stats?.isFile() && !faultOfPath(path) ? { path, bytes: stats.size, modifiedMs: stats.mtimeMs } : []
    )
  }

  /** Of every volume in the same folder. */
  async summaries(): Promise<{ volume: string; files: number; bytes: number }[]> {
    const others = join(ownDirOf(this.dirs), 'volumes')
    const names = [DEFAULT_VOLUME, ...(existsSync(others) ? readdirSync(others) : [])]
    return Promise.all(
      names.map(async volume => {
        const files = await new MountedVolume(this.dirs, volume).list('')
        return { volume, files: files.length, bytes: files.reduce((sum, file) => sum + file.bytes, 0) }
      })
    )
  }

  async fetch(under: string): Promise<void> {
    const stats = this.tree.stat(under)
    if (!stats || stats.isSymbolicLink()) throw noSuchFile(this.volume, under, await this.list(''))
  }

  async remove(under: string): Promise<string[]> {
    const found = await this.tree.walk(under)
    for (const { path } of found) {
      this.tree.removeFile(path)
      await yieldIfBusy()
    }
    return found.map(one => one.path)
  }
}
