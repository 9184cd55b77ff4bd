// How much of the CPU a worker gets beside the machine's other programs.
import { writeFileSync } from 'node:fs'
import { constants, getPriority, setPriority } from 'node:os'
import { debugFor } from '../../base/debug.js'
import { codeOf } from '../../protocol/errors.js'
import { isLinux, readOrEmpty } from './system.js'

const debug = debugFor('machine')

/** A daemon's workers are guests of the person at the machine. A script's own workers do that person's work. */
export type WorkerPriority = 'guest' | 'script'

const AUTOGROUP_RETRY_MS = 150

/** Desktop kernels share the CPU between sessions first. A worker has its own, so its niceness alone does nothing. */
function setSessionNiceness(pid: number, niceness: number): void {
  try {
    writeFileSync(`/proc/${pid}/autogroup`, String(niceness))
  } catch (error) {
    // Without root, Linux allows ten such writes a second.
    if (codeOf(error) === 'EAGAIN')
      setTimeout(setSessionNiceness, AUTOGROUP_RETRY_MS * (1 + Math.random()), pid, niceness).unref()
    else debug('cannot set the niceness of the session of worker %d: %s', pid, error)
  }
}

function ownSessionNiceness(): number {
  return Number(/nice (-?\d+)/.exec(readOrEmpty('/proc/self/autogroup'))?.[1] ?? 0)
}

/** Call as soon as the worker has been started, so that its threads and children inherit it. */
export function setWorkerPriority(pid: number, priority: WorkerPriority): void {
  try {
    // The id names the script's main thread. On Linux this thread has a niceness of its own.
    const niceness = priority === 'guest' ? constants.priority.PRIORITY_LOW : getPriority(process.pid)
    setPriority(pid, niceness)
    if (!isLinux) return
    const sessionNiceness = Math.max(niceness, ownSessionNiceness())
    if (sessionNiceness > 0) setSessionNiceness(pid, sessionNiceness)
    // If the kernel must kill something for memory, a call can be run again. A script, with its results, cannot.
    writeFileSync(`/proc/${pid}/oom_score_adj`, '1000')
  } catch (error) {
    // Most likely it has already exited.
    debug('cannot set the priority of worker %d: %s', pid, error)
  }
}
