// Where on its disk a node has the content of volumes.
import { existsSync, linkSync, mkdirSync, readdirSync, renameSync } from 'node:fs'
import { copyFile, rm } from 'node:fs/promises'
import { join } from 'node:path'
import * as v from 'valibot'
import { yieldIfBusy } from '../../base/async.js'
import { debugFor } from '../../base/debug.js'
import { syncFile, syncFolder } from '../../machine/disk.js'
import { StoredFile } from '../../machine/home/stored-file.js'
import { codeOf } from '../../protocol/errors.js'
import { newId } from '../../protocol/queues/ids.js'
import { draftName } from '../files/copy-in.js'

const debug = debugFor('volume')

/** The file stays where it is too. One that is gone by now was not needed. */
async function bringFile(from: string, to: string, draft: string): Promise<void> {
  try {
    linkSync(from, to)
  } catch (error) {
    if (codeOf(error) === 'EEXIST' || codeOf(error) === 'ENOENT') return
    debug('cannot link %s, so it is copied: %s', from, error)
    await copyFile(from, draft)
    await syncFile(draft, 'r')
    renameSync(draft, to)
  }
}

/** After `--shared-dir` or the node's identity has changed, brings the content along. `home` is the mesh's folder in the node's home. */
export async function moveContent(home: string, dir: string): Promise<void> {
  const file = new StoredFile(join(home, 'content.json'), 1, v.object({ dir: v.string() }), 'Delete it.')
  const usual = join(home, 'content')
  const before = file.read()?.dir ?? usual
  if (before === dir) return
  mkdirSync(dir, { recursive: true, mode: 0o700 })
  for (const name of existsSync(before) ? readdirSync(before) : []) {
    await bringFile(join(before, name), join(dir, name), join(dir, draftName()))
    await yieldIfBusy()
  }
  await syncFolder(dir)
  if (dir === usual) file.remove()
  else file.write({ dir })
  // Only the identity differs, and the twin that has kept it may use this very folder.
  const isOfTwin = join(before, '..', '..', '..') === join(dir, '..', '..', '..')
  if (!isOfTwin) await rm(before, { recursive: true, force: true })
}

function isRunning(pid: number): boolean {
  try {
    return process.kill(pid, 0)
  } catch (error) {
    const code = codeOf(error)
    if (code !== 'EPERM' && code !== 'ESRCH') debug('cannot tell whether the process %d runs: %s', pid, error)
    return code === 'EPERM'
  }
}

/** For drafts and views. Those that a power cut has left are removed; with `isShared`, only those of ended processes. */
export function makeWorkDir(parent: string, isShared: boolean, removeFolder: (dir: string) => Promise<void>): string {
  mkdirSync(parent, { recursive: true, mode: 0o700 })
  for (const name of readdirSync(parent)) {
    if (isShared && isRunning(parseInt(name))) continue
    void removeFolder(join(parent, name))
  }
  const dir = join(parent, `${process.pid}-${newId()}`)
  mkdirSync(dir, { mode: 0o700 })
  return dir
}
