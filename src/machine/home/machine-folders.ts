// Labs often share home folders over NFS, so all that is one machine's own is in a folder with its name.
import { existsSync, readdirSync, rmdirSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { debugFor } from '../../base/debug.js'
import { machineName } from '../platform/system.js'

const debug = debugFor('machine')

/** In the folder of each machine that has a node. */
export const NODE_FILE = 'node.json'

export function machineDir(home: string): string {
  return join(home, 'machines', machineName().replace(/[^\w-]/g, '_'))
}

/** Of the other machines that have used this home, and of this one under any earlier name. */
export function otherMachineDirs(home: string): string[] {
  const own = machineDir(home)
  const parent = dirname(own)
  const folders = existsSync(parent) ? readdirSync(parent, { withFileTypes: true }) : []
  const dirs = folders.filter(entry => entry.isDirectory()).map(({ name }) => join(parent, name))
  // A disk that ignores case has our folder under the spelling that made it.
  const isListed = dirs.includes(own)
  const isOwn = (dir: string): boolean =>
    isListed || !existsSync(own) ? dir === own : dir.toLowerCase() === own.toLowerCase()
  return dirs.filter(dir => !isOwn(dir)).sort()
}

/** Removes a machine's folder, and then the folder of all machines, if they are empty. */
export function removeIfEmpty(dir: string): void {
  try {
    rmdirSync(dir)
    rmdirSync(dirname(dir))
  } catch (error) {
    debug('%s or its parent stays: %s', dir, error)
  }
}
