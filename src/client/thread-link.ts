import { Worker } from 'node:worker_threads'
import { debugFor } from '../base/debug.js'
import { freeBuffer } from '../base/free-buffer.js'
import { BurlaError } from '../protocol/errors.js'
import { TIMING } from '../protocol/limits.js'
import type { FromOwner, Order, ToOwner } from '../protocol/messages/orders.js'
import type { JobListener } from './owner-link.js'
import { ScriptLink } from './script-link.js'

const debug = debugFor('client')

/** More than the thread's own limits on saying farewell. */
const EXIT_WAIT_MS = 3600
/** What passes through the thread is soon garbage, and collecting it sooner saves memory at no cost in time. */
const YOUNG_HEAP_MB = 12
const SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const

/**
 * A script's handle on the thread that talks to the mesh. With the mesh on a thread, a script that blocks keeps its
 * leases, exits by itself when it is done, and can still stop remote work while it exits.
 */
export class ThreadLink extends ScriptLink {
  #worker: Worker | undefined

  constructor(private readonly entryFile: string) {
    super()
  }

  protected pass(order: Order, transfer: ArrayBuffer[]): void {
    this.#worker ??= this.#start()
    this.#worker.postMessage(order, transfer)
  }

  override subscribe(id: string, listener: JobListener): void {
    if (this.listeners.size === 0) for (const signal of SIGNALS) process.prependListener(signal, this.#onSignal)
    super.subscribe(id, listener)
  }

  override unsubscribe(id: string): void {
    if (this.listeners.delete(id) && this.listeners.size === 0)
      for (const signal of SIGNALS) process.off(signal, this.#onSignal)
  }

  /** The process stays alive only while something waits. */
  protected onHeld(isHeld: boolean): void {
    this.#worker?.[isHeld ? 'ref' : 'unref']()
  }

  #start(): Worker {
    // Neither the script's loaders nor its debugger belong in this thread.
    const worker = new Worker(this.entryFile, {
      execArgv: [],
      env: { ...process.env, NODE_OPTIONS: '' },
      resourceLimits: { maxYoungGenerationSizeMb: YOUNG_HEAP_MB }
    })
    worker.on('message', (events: FromOwner) => {
      this.deliver(events)
      // Each has a buffer of its own, and its values have been copied out of it.
      for (const [, event] of events) if (event.type === 'results') freeBuffer(event.payload)
    })
    worker.on('error', cause => {
      // There may be no job to tell.
      debug('the thread that talks to the mesh has failed: %s', cause)
      this.#worker = undefined
      this.hasRunJobs = false
      process.off('exit', this.#farewell)
      for (const job of [...this.listeners.values()])
        job.onFailure?.(new BurlaError(`the connection to the mesh failed: ${cause.message}`, { cause }))
    })
    if (!this.isHeld) worker.unref()
    process.on('exit', this.#farewell)
    return worker
  }

  /** Blocks, since nothing asynchronous runs once a process is exiting. */
  readonly #farewell = (): void => {
    const flag = new Int32Array(new SharedArrayBuffer(4))
    this.#worker?.postMessage({ type: 'exit', flag, hasClasses: this.hasClasses } satisfies ToOwner)
    const waitMs = EXIT_WAIT_MS + (this.hasClasses ? TIMING.exitGraceMs : 0)
    const outcome = Atomics.wait(flag, 0, 0, waitMs)
    if (outcome === 'timed-out') debug('at exit, the thread has not ended its jobs within %d ms', waitMs)
  }

  readonly #onSignal = (signal: NodeJS.Signals): void => {
    // Some handlers end the process only if they are the last one, so ours goes first.
    process.off(signal, this.#onSignal)
    if (process.listenerCount(signal) === 0) {
      // But for us, the signal would have ended the process; so now it does.
      this.#farewell()
      process.kill(process.pid, signal)
    } else if (signal === 'SIGINT') {
      for (const job of [...this.listeners.values()]) job.onInterrupt?.()
    }
  }
}
