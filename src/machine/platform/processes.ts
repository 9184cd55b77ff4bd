import { type ChildProcess, spawn } from 'node:child_process'
import { writeFileSync } from 'node:fs'
import { constants, setPriority } from 'node:os'
import { codeOf } from '../../protocol/errors.js'
import { isLinux, isWindows } from './system.js'

/** On POSIX a worker leads a process group. On Windows, a child that is not detached dies with its parent. */
export const WORKER_SPAWN_OPTIONS = { detached: !isWindows, windowsHide: true }
/** Holds a worker's scratch folder. Descendants inherit it, which is how those that leave its group are found. */
export const WORKER_MARK = 'BURLA_SCRATCH'

const AUTOGROUP_RETRY_MS = 150

function lowerAutogroup(pid: number): void {
  try {
    writeFileSync(`/proc/${pid}/autogroup`, String(constants.priority.PRIORITY_LOW))
  } catch (error) {
    // Without root, Linux allows ten such writes a second.
    if (codeOf(error) === 'EAGAIN') setTimeout(lowerAutogroup, AUTOGROUP_RETRY_MS * (1 + Math.random()), pid).unref()
  }
}

/** The person at the machine comes first: for the CPU, and if the kernel must kill something for memory. */
export function yieldToTheOwner(pid: number): void {
  try {
    setPriority(pid, constants.priority.PRIORITY_LOW)
    if (!isLinux) return
    // Desktop kernels share the CPU between sessions first, and a worker has its own, so its niceness alone does nothing.
    lowerAutogroup(pid)
    writeFileSync(`/proc/${pid}/oom_score_adj`, '1000')
  } catch {
    // It has already exited.
  }
}

export function killTree(pid: number): void {
  try {
    if (isWindows)
      spawn('taskkill', ['/pid', String(pid), '/t', '/f'], { stdio: 'ignore', windowsHide: true }).on('error', () => {})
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
