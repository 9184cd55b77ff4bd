import { type ChildProcess, spawn } from 'node:child_process'
import { mkdtempSync } from 'node:fs'
import { rm } from 'node:fs/promises'
import { join } from 'node:path'
import type { Readable, Writable } from 'node:stream'
import { messageOf } from '../../protocol/errors.js'
import { encodeFrames, FrameReader } from '../../protocol/frames.js'
import { MAX_PAYLOAD_BYTES, WORKER_OVERHEAD_MB } from '../../protocol/limits.js'
import { validate } from '../../protocol/messages/fields.js'
import { FromWorker, type ToWorker } from '../../protocol/messages/worker.js'
import type { ProcessTable } from '../platform/process-table.js'
import { killTree, type Reaper, WORKER_MARK, WORKER_SPAWN_OPTIONS, yieldToTheOwner } from '../platform/processes.js'

/** A descendant that escaped may hold the pipes open; we do not wait for it. */
const LAST_OUTPUT_MS = 200
const STDERR_TAIL_CHARS = 8000
const SMALL_HEAP_MB = 1024

export interface WorkerListener {
  onMessage(message: FromWorker): void
  /** Comes after every message and all output. */
  onExit(how: string): void
}

export interface WorkerLaunch {
  env: Record<string, string>
  heapMb: number
  scratchRoot: string
  reaper: Reaper
  table: ProcessTable
}

/** A worker of the process runtime: a child process with a scratch folder of its own. */
export class WorkerProcess {
  listener: WorkerListener | undefined
  /** The end of what Node itself wrote to stderr, which is where a crash explains itself. */
  stderrTail = ''
  readonly exited: Promise<void>
  readonly #child: ChildProcess
  readonly #sources: Readable[]
  #inbox: FromWorker[] = []
  #fault: string | undefined

  constructor({ env, heapMb, scratchRoot, reaper, table }: WorkerLaunch) {
    const cwd = mkdtempSync(join(scratchRoot, 'worker-'))
    // V8 collects garbage by these limits, so a call under `funcRam` is not ended for memory that it has let go of.
    const args = [
      `--max-old-space-size=${Math.max(heapMb, WORKER_OVERHEAD_MB)}`,
      ...(heapMb < SMALL_HEAP_MB ? ['--max-semi-space-size=8'] : []),
      join(import.meta.dirname, 'worker.js')
    ]
    const child = (this.#child = spawn(process.execPath, args, {
      ...WORKER_SPAWN_OPTIONS,
      cwd,
      env: { ...env, [WORKER_MARK]: cwd },
      stdio: ['ignore', 'pipe', 'pipe', 'pipe', 'pipe']
    }))
    const { pid } = child
    if (pid !== undefined) {
      reaper.watch(pid, true)
      table.track(pid, cwd)
      yieldToTheOwner(pid)
      child.on('exit', () => table.killDescendants(pid))
    }
    // Out of descriptors, a child has no streams at all.
    const streams = (child.stdio as (Readable | null)[] | undefined) ?? []
    for (const stream of streams) stream?.on('error', () => {})
    this.#sources = [streams[1], streams[2], streams[4]].filter(stream => !!stream)
    this.#read()
    this.exited = this.#ended().then(async how => {
      if (pid !== undefined) reaper.watch(pid, false)
      for (const stream of streams) stream?.destroy()
      this.#deliver()
      this.listener?.onExit(this.#fault ?? how)
      await rm(cwd, { recursive: true, force: true }).catch(() => {})
    })
  }

  get pid(): number | undefined {
    return this.#child.pid
  }

  send(message: ToWorker): void {
    const pipe = this.#child.stdio?.[3] as Writable | undefined
    pipe?.cork()
    for (const part of encodeFrames(message).flat()) pipe?.write(part)
    pipe?.uncork()
  }

  /** While paused, the worker blocks as soon as it has filled its pipes. */
  setPaused(paused: boolean): void {
    for (const source of this.#sources) source[paused ? 'pause' : 'resume']()
  }

  kill(): void {
    if (this.pid !== undefined && this.#child.exitCode === null && this.#child.signalCode === null) killTree(this.pid)
  }

  #read(): void {
    const [stdout, stderr, messages] = this.#sources
    stdout?.on('data', (payload: Buffer) => this.listener?.onMessage({ type: 'output', stream: 'stdout', payload }))
    stderr?.on('data', (payload: Buffer) => {
      this.stderrTail = (this.stderrTail + payload.toString()).slice(-STDERR_TAIL_CHARS)
      this.listener?.onMessage({ type: 'output', stream: 'stderr', payload })
    })
    const reader = new FrameReader(MAX_PAYLOAD_BYTES, message => {
      // Output on the real stdout was written before the result that follows it, and is read in this same turn.
      if (this.#inbox.push(validate(FromWorker, message)) === 1) setImmediate(() => this.#deliver())
    })
    messages?.on('data', (chunk: Buffer) => {
      try {
        if (!this.#fault) reader.push(chunk)
      } catch (error) {
        this.#fault = `wrote to the descriptor that it shares with the daemon (${messageOf(error)})`
        this.kill()
      }
    })
  }

  #deliver(): void {
    for (const message of this.#inbox.splice(0)) this.listener?.onMessage(message)
  }

  #ended(): Promise<string> {
    return new Promise(resolve => {
      this.#child.on('error', error => resolve(`could not be started (${error.message})`))
      this.#child.on('exit', (code, signal) => {
        killTree(this.pid!)
        this.setPaused(false)
        const finish = (): void => {
          clearTimeout(timer)
          resolve(signal ? `was killed by ${signal}` : `exited with code ${code}`)
        }
        const timer = setTimeout(() => setImmediate(finish), LAST_OUTPUT_MS)
        this.#child.on('close', finish)
      })
    })
  }
}
