// All that differs between operating systems on a node. Linux is the one that is tested.
import { type ChildProcess, spawn } from 'node:child_process'
import { mkdirSync, statSync } from 'node:fs'
import { constants, hostname, setPriority, tmpdir } from 'node:os'
import { join } from 'node:path'
import { ConfigurationError } from '../protocol/errors.js'
import { contentHash } from '../protocol/hash.js'

const isWindows = process.platform === 'win32'

/** On POSIX a worker leads a process group. On Windows, a child that is not detached dies with its parent. */
export const WORKER_SPAWN_OPTIONS = { detached: !isWindows, windowsHide: true }
export const NPM_COMMAND = isWindows ? { file: 'npm.cmd', shell: true } : { file: 'npm', shell: false }
export const FOLDER_LINK = isWindows ? 'junction' : 'dir'

export function machineName(): string {
  return hostname().split('.')[0] || 'node'
}

/** The person at the machine comes first. */
export function lowerPriority(pid: number): void {
  try {
    setPriority(pid, constants.priority.PRIORITY_LOW)
  } catch {
    // It has already exited.
  }
}

export function killTree(pid: number): void {
  try {
    if (isWindows) spawn('taskkill', ['/pid', String(pid), '/t', '/f'], { stdio: 'ignore', windowsHide: true }).on('error', () => {})
    else process.kill(-pid, 'SIGKILL')
  } catch {
    // Nothing of it is left.
  }
}

/** Waits for the end of its input, which comes when the daemon ends in any way at all. Each line lists the live groups. */
const REAPER_SCRIPT = `
trap '' INT TERM HUP
while read -r line; do groups=$line; done
for group in $groups; do kill -9 "-$group"; done
rm -rf -- "$1"`

/** Ends the workers and removes their folders after a daemon that had no chance to. */
export class Reaper {
  readonly #child: ChildProcess | undefined
  readonly #groups = new Set<number>()

  constructor(scratchRoot: string) {
    if (isWindows) return
    this.#child = spawn('/bin/sh', ['-c', REAPER_SCRIPT, 'burla-node-reaper', scratchRoot], { stdio: ['pipe', 'ignore', 'ignore'], detached: true, env: { PATH: '/usr/bin:/bin' } })
    this.#child.on('error', () => {}).stdin!.on('error', () => {})
  }

  watch(pid: number, alive: boolean): void {
    if (alive) this.#groups.add(pid)
    else this.#groups.delete(pid)
    this.#child?.stdin!.write(`${[...this.#groups].join(' ')}\n`)
  }

  stop(): void {
    this.#child?.stdin!.end()
  }
}

const MAX_SOCKET_PATH = 100

/** Where the daemon of this folder listens for commands. Only its user can reach it. */
export function controlSocketPath(dir: string): string {
  const name = `burla-node-${contentHash(dir).slice(0, 16)}`
  if (isWindows) return `\\\\.\\pipe\\${name}`
  if (Buffer.byteLength(join(dir, 'daemon.sock')) <= MAX_SOCKET_PATH) return join(dir, 'daemon.sock')
  const shortDir = join(tmpdir(), name)
  mkdirSync(shortDir, { recursive: true, mode: 0o700 })
  if (statSync(shortDir).uid !== process.getuid!()) throw new ConfigurationError(`${shortDir} belongs to another user. Set BURLA_HOME to a shorter path.`)
  return join(shortDir, 'daemon.sock')
}
