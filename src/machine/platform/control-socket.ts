import { mkdirSync, statSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { ConfigurationError } from '../../protocol/errors.js'
import { contentHash } from '../../protocol/hash.js'
import { isWindows } from './system.js'

const MAX_SOCKET_PATH = 100

/** Where the daemon of this folder listens for commands. Only its user can reach it. */
export function controlSocketPath(dir: string): string {
  const name = `burla-node-${contentHash(dir).slice(0, 16)}`
  if (isWindows) return `\\\\.\\pipe\\${name}`
  if (Buffer.byteLength(join(dir, 'daemon.sock')) <= MAX_SOCKET_PATH) return join(dir, 'daemon.sock')
  const shortDir = join(tmpdir(), name)
  mkdirSync(shortDir, { recursive: true, mode: 0o700 })
  if (statSync(shortDir).uid !== process.getuid!())
    throw new ConfigurationError(`${shortDir} belongs to another user. Set BURLA_HOME to a shorter path.`)
  return join(shortDir, 'daemon.sock')
}
