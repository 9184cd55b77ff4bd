import { type ChildProcess, execFile, spawn } from 'node:child_process'
import { promisify } from 'node:util'
import { debugFor } from '../../base/debug.js'
import { codeOf } from '../../protocol/errors.js'
import { isWindows, windowsProgram } from './system.js'

const debug = debugFor('machine')

/** On POSIX a worker leads a process group. On Windows, a child that is not detached dies with its parent. */
export const WORKER_SPAWN_OPTIONS = { detached: !isWindows, windowsHide: true }
/** Holds a worker's scratch folder. Descendants inherit it, which is how those that leave its group are found. */
export const WORKER_MARK = 'BURLA_SCRATCH'

const TASKKILL_MS = 3000

/** On Windows only this can find a child's descendants, and only while it lives. Resolves to whether it has ended them. */
export async function taskkill({ pid }: ChildProcess): Promise<boolean> {
  try {
    const options = { timeout: TASKKILL_MS, windowsHide: true }
    await promisify(execFile)(windowsProgram('taskkill.exe'), ['/pid', String(pid), '/t', '/f'], options)
    return true
  } catch (error) {
    debug('taskkill has not ended process %d: %s', pid, error)
    return false
  }
}

/** For a child that was started with `WORKER_SPAWN_OPTIONS`. */
export function killTree(child: ChildProcess): void {
  const { pid, exitCode, signalCode } = child
  if (pid === undefined) return
  if (isWindows) {
    // Otherwise its id may be another program's by now.
    const isAlive = exitCode === null && signalCode === null
    // Whatever taskkill does, the child ends, and Node's job object then ends the programs that it has started itself.
    if (isAlive) void taskkill(child).then(() => child.kill('SIGKILL'))
    return
  }
  try {
    process.kill(-pid, 'SIGKILL')
  } catch (error) {
    const isGone = codeOf(error) === 'ESRCH'
    if (!isGone) debug('cannot kill the process group %d: %s', pid, error)
  }
}

/** Waits for the end of its input, which comes when the daemon ends in any way at all. Each line lists the live groups. */
const REAPER_SCRIPT = `
trap '' INT TERM HUP
while read -r line; do groups=$line; done
for group in $groups; do kill -9 "-$group"; done
for file in $(grep -lsF -- "${WORKER_MARK}=$1/" /proc/[0-9]*/environ); do file=\${file#/proc/}; kill -9 "\${file%/environ}"; done
rm -rf -- "$1"`

/** Ends the workers and removes their folders after a daemon that had no chance to. */
export class Reaper {
  readonly #child: ChildProcess | undefined
  readonly #groups = new Set<number>()

  constructor(scratchRoot: string) {
    if (isWindows) return
    this.#child = spawn('/bin/sh', ['-c', REAPER_SCRIPT, 'burla-node-reaper', scratchRoot], {
      stdio: ['pipe', 'ignore', 'ignore'],
      detached: true,
      env: { PATH: process.env.PATH }
    })
    this.#child.on('error', debug.swallow('cannot start the reaper'))
    this.#child.stdin?.on('error', debug.swallow('cannot write to the reaper'))
  }

  watch(pid: number, alive: boolean): void {
    if (alive) this.#groups.add(pid)
    else this.#groups.delete(pid)
    this.#child?.stdin?.write(`${[...this.#groups].join(' ')}\n`)
  }

  stop(): void {
    this.#child?.stdin?.end()
  }
}
