// A machine that gets another host name gets another folder. Its old one looks like that of a machine which shares the home.
import { existsSync, mkdirSync, readdirSync, renameSync, rmSync, statSync } from 'node:fs'
import { uptime } from 'node:os'
import { basename, dirname, join } from 'node:path'
import { otherMachineDirs } from '../../machine/home/machine-folders.js'
import { writeError } from '../../machine/home/stored-file.js'
import { diskOf } from '../../machine/platform/local-disk.js'
import { networkCards } from '../../protocol/addresses.js'
import { machineDir, nodeFileIn } from '../settings.js'
import { isDaemonIn } from './control.js'
import { eventsLoggedIn } from './event-log.js'
import type { Obstacle } from './new-mesh.js'

/** Each has a folder or file for each mesh. */
const STORES = ['queues-1', 'volumes-1']
const BY_MESH = [...STORES, 'members-1']
/** The service and the log stay, since they are of the old name. */
const WHOLE = ['cache-1', 'http.json', 'login.json', 'mesh.json', 'peers.json']

const namesIn = (dir: string): string[] => (existsSync(dir) ? readdirSync(dir) : [])

export const macsOf = (host: string): string[] => networkCards(host).map(({ mac }) => mac)

/** Whether the folder is surely this machine's own. */
function isFormer(dir: string, isOnlyOther: boolean): boolean {
  const last = eventsLoggedIn(dir).at(-1)
  if (!last) return false
  const lastUsedMs = Date.parse(last.time)
  const hasStopped = last.event === 'stopped'
  const isLocal = diskOf(dir) === 'local'
  const hadOurCard =
    nodeFileIn(dir)
      .readIfIntact()
      ?.macs?.some(mac => macsOf('::').includes(mac)) ?? false
  // Containers on different machines can have equal cards.
  if (hadOurCard && (isLocal || hasStopped)) return true
  const isUnusedCopy = statSync(dir).birthtimeMs > lastUsedMs
  const hasRestedSinceBoot = hasStopped && lastUsedMs < Date.now() - uptime() * 1000
  return isLocal && isOnlyOther && (isUnusedCopy || hasRestedSinceBoot)
}

function moveData(from: string, to: string): void {
  const paths = [...WHOLE, ...BY_MESH.flatMap(store => namesIn(join(from, store)).map(name => join(store, name)))]
  for (const path of paths.filter(one => existsSync(join(from, one)) && !existsSync(join(to, one)))) {
    mkdirSync(dirname(join(to, path)), { recursive: true, mode: 0o700 })
    renameSync(join(from, path), join(to, path))
  }
  rmSync(join(from, 'login.json'), { force: true })
}

/**
 * For a node that has never run under this host name. Takes over the identity, settings and data that it had under
 * another, and returns that name. Settings that `service install` has saved since then stand.
 */
export async function takeOverFormer(home: string): Promise<string | undefined> {
  const own = machineDir(home)
  const others = otherMachineDirs(home).filter(dir => nodeFileIn(dir).readIfIntact())
  const former = others.find(dir => isFormer(dir, others.length === 1))
  if (former === undefined || (await isDaemonIn(former))) return undefined
  const saved = nodeFileIn(former).read()!
  try {
    moveData(former, own)
  } catch (error) {
    throw writeError(own, error)
  }
  // Last, so that a start after a power cut moves the rest.
  nodeFileIn(own).write({ ...saved, settings: { ...saved.settings, ...nodeFileIn(own).read()?.settings } })
  nodeFileIn(former).remove()
  return basename(former)
}

/** Folders on this machine's own disk with stored data, which no node has used since this host name came. */
export async function findStranded(home: string): Promise<Obstacle[]> {
  const own = machineDir(home)
  const namedAtMs = statSync(own, { throwIfNoEntry: false })?.birthtimeMs ?? Infinity
  const suspects = otherMachineDirs(home).filter(dir => {
    const hasData = STORES.some(store => namesIn(join(dir, store)).length > 0)
    const lastUsedMs = Date.parse(eventsLoggedIn(dir).at(-1)?.time ?? '') || 0
    return hasData && diskOf(dir) !== 'network' && lastUsedMs < namedAtMs
  })
  const areRunning = await Promise.all(suspects.map(isDaemonIn))
  return suspects
    .filter((_, at) => !areRunning[at])
    .map(dir => ({
      message: `${dir} has stored jobs or volumes that no node serves. They are of the host name ${basename(dir)}, and this is ${basename(own)}.`,
      remedy: `If that was this machine, stop its node with \`burla-node leave --for-good\`, and put that folder in the place of ${own}.`
    }))
}
