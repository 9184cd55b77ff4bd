import { type ChildProcess, spawn } from 'node:child_process'
import { mkdirSync, mkdtempSync } from 'node:fs'
import { rm } from 'node:fs/promises'
import type { Socket } from 'node:net'
import { constants } from 'node:os'
import { join } from 'node:path'
import { debugFor } from '../../base/debug.js'
import { guestScope } from '../../machine/platform/guest-scope.js'
import { BUBBLEWRAP, type Mount, mountArguments } from '../../machine/platform/namespaces.js'
import { setWorkerPriority, type WorkerPriority } from '../../machine/platform/priority.js'
import type { ProcessTable } from '../../machine/platform/process-table.js'
import { killTree, type Reaper, WORKER_MARK, WORKER_SPAWN_OPTIONS } from '../../machine/platform/processes.js'
import type { Program } from './python-program.js'
import { describeExit, heapFlags, LAST_OUTPUT_MS, WorkerHandle, type WorkerStreams } from './worker-handle.js'

const debug = debugFor('node')

const WRAPPING_FD = 5

export interface WorkerLaunch {
  env: Record<string, string>
  heapMb: number
  priority: WorkerPriority
  program: Program | undefined
  mounts: Mount[]
  scratchRoot: string
  table: ProcessTable
}

/** A worker of the process runtime: a child process with a scratch folder of its own. */
export class WorkerProcess extends WorkerHandle {
  readonly exited: Promise<void>
  readonly #child: ChildProcess
  readonly #table: ProcessTable
  /** The child is bubblewrap, and the worker is its child. */
  readonly #isWrapped: boolean

  constructor({ env, heapMb, priority, program, mounts, scratchRoot, table }: WorkerLaunch, reaper: Reaper) {
    super()
    this.#table = table
    const cwd = mkdtempSync(join(scratchRoot, 'worker-'))
    const { command, args } = program ?? {
      command: process.execPath,
      args: [...heapFlags(heapMb), join(import.meta.dirname, 'worker.js')]
    }
    const covers = `${cwd}.covers`
    this.#isWrapped = mounts.length > 0
    if (this.#isWrapped) mkdirSync(covers)
    const wrapping = this.#isWrapped ? [...mountArguments(mounts, covers), '--chdir', cwd] : undefined
    const scope = priority === 'guest' ? guestScope() : []
    const wrapper = wrapping ? [BUBBLEWRAP, '--args', `${WRAPPING_FD}`] : []
    const [file = command, ...rest] = [...scope, ...wrapper, command, ...args]
    const child = (this.#child = spawn(file, rest, {
      ...WORKER_SPAWN_OPTIONS,
      cwd,
      env: { ...env, [WORKER_MARK]: cwd },
      stdio: ['ignore', 'pipe', 'pipe', 'pipe', 'pipe', ...(wrapping ? ['pipe' as const] : [])]
    }))
    const { pid } = child
    if (pid !== undefined) {
      reaper.watch(pid, true)
      table.track(pid, cwd)
      setWorkerPriority(pid, priority)
      child.on('exit', () => table.killDescendants(pid))
    }
    // Out of descriptors, a child has no streams at all.
    if (child.stdout) this.connect(child.stdio.slice(1, WRAPPING_FD) as WorkerStreams)
    // It starts the worker only once it has these, so the worker inherits the priority.
    if (child.stdout && wrapping) {
      const toWrapper = child.stdio.at(WRAPPING_FD) as Socket
      toWrapper.on('error', debug.swallow('cannot give bubblewrap its arguments')).end(wrapping.join('\0') + '\0')
    }
    this.exited = this.#ended().then(async how => {
      if (pid !== undefined) reaper.watch(pid, false)
      this.finish(how)
      for (const dir of wrapping ? [cwd, covers] : [cwd])
        await rm(dir, { recursive: true, force: true }).catch(debug.swallow('cannot remove %s', dir))
    })
  }

  kill(): void {
    const { exitCode, signalCode } = this.#child
    if (exitCode === null && signalCode === null) killTree(this.#child)
  }

  memoryMb(exactAboveMb: number): number {
    return this.#table.memoryMb(this.#child.pid ?? 0, exactAboveMb)
  }

  hasDescendants(): boolean {
    return this.#table.countDescendants(this.#child.pid!) > 0
  }

  /** As a shell does, bubblewrap adds 128 to the signal that has ended its child. */
  #describeExit(code: number | null, signal: string | null): string {
    const passedOn = Object.entries(constants.signals).find(([, number]) => this.#isWrapped && code === 128 + number)
    return describeExit(code, signal ?? passedOn?.[0] ?? null)
  }

  #ended(): Promise<string> {
    return new Promise(resolve => {
      this.#child.on('error', error => resolve(`could not be started (${error.message})`))
      this.#child.on('exit', (code, signal) => {
        killTree(this.#child)
        this.setPaused(false)
        const finish = (): void => {
          clearTimeout(timer)
          resolve(this.#describeExit(code, signal))
        }
        const timer = setTimeout(() => setImmediate(finish), LAST_OUTPUT_MS)
        this.#child.on('close', finish)
      })
    })
  }
}
