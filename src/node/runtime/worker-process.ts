import { type ChildProcess, spawn } from 'node:child_process'
import { mkdtempSync } from 'node:fs'
import { rm } from 'node:fs/promises'
import { join } from 'node:path'
import { debugFor } from '../../base/debug.js'
import { setWorkerPriority, type WorkerPriority } from '../../machine/platform/priority.js'
import type { ProcessTable } from '../../machine/platform/process-table.js'
import { killTree, type Reaper, WORKER_MARK, WORKER_SPAWN_OPTIONS } from '../../machine/platform/processes.js'
import type { Program } from './python-program.js'
import { describeExit, heapFlags, LAST_OUTPUT_MS, WorkerHandle, type WorkerStreams } from './worker-handle.js'

const debug = debugFor('node')

export interface WorkerLaunch {
  env: Record<string, string>
  heapMb: number
  priority: WorkerPriority
  program: Program | undefined
  scratchRoot: string
  table: ProcessTable
}

/** A worker of the process runtime: a child process with a scratch folder of its own. */
export class WorkerProcess extends WorkerHandle {
  readonly exited: Promise<void>
  readonly #child: ChildProcess
  readonly #table: ProcessTable

  constructor({ env, heapMb, priority, program, scratchRoot, table }: WorkerLaunch, reaper: Reaper) {
    super()
    this.#table = table
    const cwd = mkdtempSync(join(scratchRoot, 'worker-'))
    const { command, args } = program ?? {
      command: process.execPath,
      args: [...heapFlags(heapMb), join(import.meta.dirname, 'worker.js')]
    }
    const child = (this.#child = spawn(command, args, {
      ...WORKER_SPAWN_OPTIONS,
      cwd,
      env: { ...env, [WORKER_MARK]: cwd },
      stdio: ['ignore', 'pipe', 'pipe', 'pipe', 'pipe']
    }))
    const { pid } = child
    if (pid !== undefined) {
      reaper.watch(pid, true)
      table.track(pid, cwd)
      setWorkerPriority(pid, priority)
      child.on('exit', () => table.killDescendants(pid))
    }
    // Out of descriptors, a child has no streams at all.
    if (child.stdout) this.connect(child.stdio.slice(1) as WorkerStreams)
    this.exited = this.#ended().then(async how => {
      if (pid !== undefined) reaper.watch(pid, false)
      this.finish(how)
      await rm(cwd, { recursive: true, force: true }).catch(debug.swallow('cannot remove %s', cwd))
    })
  }

  kill(): void {
    const { pid, exitCode, signalCode } = this.#child
    if (pid !== undefined && exitCode === null && signalCode === null) killTree(pid)
  }

  memoryMb(exactAboveMb: number): number {
    return this.#table.memoryMb(this.#child.pid ?? 0, exactAboveMb)
  }

  hasDescendants(): boolean {
    return this.#table.countDescendants(this.#child.pid!) > 0
  }

  #ended(): Promise<string> {
    return new Promise(resolve => {
      this.#child.on('error', error => resolve(`could not be started (${error.message})`))
      this.#child.on('exit', (code, signal) => {
        killTree(this.#child.pid!)
        this.setPaused(false)
        const finish = (): void => {
          clearTimeout(timer)
          resolve(describeExit(code, signal))
        }
        const timer = setTimeout(() => setImmediate(finish), LAST_OUTPUT_MS)
        this.#child.on('close', finish)
      })
    })
  }
}
