import { existsSync, mkdirSync, openSync, statSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { getOrAdd } from '../../base/collections.js'
import { ConfigurationError } from '../../protocol/errors.js'
import { contentHash } from '../../protocol/hash.js'
import { isLinux, isWindows } from './system.js'

const MAX_SOCKET_PATH = 100
const SOCKET = 'daemon.sock'

/** They stay open, since the socket is removed by the same path. */
const descriptors = new Map<string, number>()

/** Where the daemon of this folder listens for commands. Only its user can reach it. */
export function controlSocketPath(dir: string): string {
  const name = `burla-node-${contentHash(dir).slice(0, 16)}`
  if (isWindows) return `\\\\.\\pipe\\${name}`
  if (Buffer.byteLength(join(dir, SOCKET)) <= MAX_SOCKET_PATH) return join(dir, SOCKET)
  const shortDir = join(tmpdir(), name)
  // A cleaner would take a socket from the temporary folder. A daemon of an earlier release may still have one there.
  const hasShortWay = isLinux && existsSync(dir) && !existsSync(join(shortDir, SOCKET))
  if (hasShortWay) return `/proc/self/fd/${getOrAdd(descriptors, dir, () => openSync(dir, 'r'))}/${SOCKET}`
  mkdirSync(shortDir, { recursive: true, mode: 0o700 })
  if (statSync(shortDir).uid !== process.getuid!())
    throw new ConfigurationError(`${shortDir} belongs to another user. Set BURLA_HOME to a shorter path.`)
  return join(shortDir, SOCKET)
}
