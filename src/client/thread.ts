import { randomBytes } from 'node:crypto'
import { Worker } from 'node:worker_threads'
import { BurlaError } from '../protocol/errors.js'
import { TIMING } from '../protocol/limits.js'
import { type Cell, packCells } from '../protocol/values/cells.js'
import {
  type FromNetwork,
  type InputChunk,
  type JobEvent,
  type JobRequest,
  type ToNetwork,
  transferable
} from './network/messages.js'

const EXIT_WAIT_MS = 1000
const SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const

export function newId(): string {
  return randomBytes(8).toString('hex')
}

export interface JobListener {
  onEvent(event: JobEvent): void
  /** The user pressed Ctrl-C, and the script has a handler of its own for that. */
  onInterrupt?(): void
  onFailure?(error: Error): void
}

/**
 * The main thread's handle on the thread that talks to the mesh. With the mesh on a thread, a script that blocks
 * keeps its leases, exits by itself when it is done, and can still stop remote work while it exits.
 */
export class NetworkThread {
  #worker: Worker | undefined
  readonly #jobs = new Map<string, JobListener>()
  #waiters = 0
  #hasRunJobs = false
  #hasClasses = false

  constructor(private readonly entryFile: string) {}

  post(message: ToNetwork, transfer: ArrayBuffer[] = []): void {
    ;(this.#worker ??= this.#start()).postMessage(message, transfer)
  }

  /** Returns `jobId`. A pool keeps its code for its next job, so it sends a copy. */
  start(jobId: string, request: JobRequest): string {
    this.#hasRunJobs = true
    this.#hasClasses ||= request.spec.pool === 'class'
    const code = request.scaling ? new Uint8Array(request.code) : transferable(request.code)
    this.post({ type: 'start', jobId, request: { ...request, code } }, [code.buffer])
    return jobId
  }

  sendInputs(jobId: string, feedId: string, cells: Cell[], chunk: Omit<InputChunk, 'payload' | 'count'>): void {
    const payload = transferable(packCells(cells))
    this.post({ type: 'inputs', jobId, feedId, chunk: { ...chunk, payload, count: cells.length } }, [payload.buffer])
  }

  subscribe(jobId: string, listener: JobListener): void {
    if (this.#jobs.size === 0) for (const signal of SIGNALS) process.prependListener(signal, this.#onSignal)
    this.#jobs.set(jobId, listener)
  }

  unsubscribe(jobId: string): void {
    if (this.#jobs.delete(jobId) && this.#jobs.size === 0)
      for (const signal of SIGNALS) process.off(signal, this.#onSignal)
  }

  /** Keeps the process alive until the returned function is called. A stream that nobody reads does not, nor a pool. */
  hold(): () => void {
    if (this.#waiters++ === 0) this.#worker?.ref()
    return () => void (--this.#waiters === 0 && this.#worker?.unref())
  }

  #start(): Worker {
    // Neither the script's loaders nor its debugger belong in this thread.
    const worker = new Worker(this.entryFile, { execArgv: [], env: { ...process.env, NODE_OPTIONS: '' } })
    worker.on('message', (events: FromNetwork) => {
      for (const [to, event] of events) this.#jobs.get(to)?.onEvent(event)
    })
    worker.on('error', cause => {
      this.#worker = undefined
      process.off('exit', this.#farewell)
      for (const job of [...this.#jobs.values()])
        job.onFailure?.(new BurlaError(`the connection to the mesh failed: ${cause.message}`, { cause }))
    })
    if (this.#waiters === 0) worker.unref()
    process.on('exit', this.#farewell)
    return worker
  }

  /** Blocks, since nothing asynchronous runs once a process is exiting. */
  readonly #farewell = (): void => {
    if (!this.#hasRunJobs) return
    const flag = new Int32Array(new SharedArrayBuffer(4))
    this.#worker?.postMessage({ type: 'exit', flag, hasClasses: this.#hasClasses } satisfies ToNetwork)
    Atomics.wait(flag, 0, 0, EXIT_WAIT_MS + (this.#hasClasses ? TIMING.exitGraceMs : 0))
  }

  readonly #onSignal = (signal: NodeJS.Signals): void => {
    // Some handlers end the process only if they are the last one, so ours goes first.
    process.off(signal, this.#onSignal)
    if (process.listenerCount(signal) === 0) {
      // But for us, the signal would have ended the process; so now it does.
      this.#farewell()
      process.kill(process.pid, signal)
    } else if (signal === 'SIGINT') {
      for (const job of [...this.#jobs.values()]) job.onInterrupt?.()
    }
  }
}
