import type { Readable, Writable } from 'node:stream'
import { debugFor, relayDebugLine } from '../../base/debug.js'
import { messageOf } from '../../protocol/errors.js'
import { encodeFrames, FrameReader } from '../../protocol/frames.js'
import { MAX_PAYLOAD_BYTES, WORKER_OVERHEAD_MB } from '../../protocol/limits.js'
import { validate } from '../../protocol/messages/fields.js'
import { FromWorker, type ToWorker } from '../../protocol/messages/worker.js'

const debug = debugFor('node')

/** A descendant that escaped may hold the pipes open; we do not wait for it. */
export const LAST_OUTPUT_MS = 200
const STDERR_TAIL_CHARS = 8000
const SMALL_HEAP_MB = 1024

/** All that a worker says but its debug lines, which concern no job. */
export type WorkerMessage = Exclude<FromWorker, { type: 'debug' }>

export interface WorkerListener {
  onMessage(message: WorkerMessage): void
  /** Comes after every message and all output. */
  onExit(how: string): void
}

/** The other ends of a worker's descriptors 1 to 4. */
export type WorkerStreams = [stdout: Readable, stderr: Readable, toWorker: Writable, fromWorker: Readable]

/** V8 collects garbage by these limits, so a call under `funcRam` is not ended for memory that it has let go of. */
export function heapFlags(heapMb: number): string[] {
  return [
    `--max-old-space-size=${Math.max(heapMb, WORKER_OVERHEAD_MB)}`,
    ...(heapMb < SMALL_HEAP_MB ? ['--max-semi-space-size=8'] : [])
  ]
}

export function describeExit(code: number | null, signal: string | null): string {
  return signal ? `was killed by ${signal}` : `exited with code ${code}`
}

/** The daemon's end of a worker of either runtime. */
export abstract class WorkerHandle {
  listener: WorkerListener | undefined
  /** The end of what Node itself wrote to stderr, which is where a crash explains itself. */
  stderrTail = ''
  /** The kernel has killed it at its container's limit. */
  wasOutOfMemory = false
  /** Its container's engine has gone away under it, which is no call's fault. */
  wasInterrupted = false
  /** Resolves when nothing of it is left. */
  abstract readonly exited: Promise<void>
  /** Undefined until the worker has started. */
  #streams: WorkerStreams | undefined
  /** What was sent before there were streams. */
  readonly #unsent: ToWorker[] = []
  /** What has been read in this turn of the event loop. A delivery is scheduled while it has any. */
  readonly #inbox: WorkerMessage[] = []
  #paused = false
  /** Why we have killed the worker, which then stands for how it ended. */
  #fault: string | undefined

  abstract kill(): void
  /** With its descendants. Above `exactAboveMb`, takes the time to count shared pages once. */
  abstract memoryMb(exactAboveMb: number): number
  abstract hasDescendants(): boolean

  send(message: ToWorker): void {
    const pipe = this.#streams?.[2]
    if (!pipe) {
      this.#unsent.push(message)
      return
    }
    // Shards that arrived together go in one write.
    pipe.cork()
    for (const part of encodeFrames(message).flat()) pipe.write(part)
    process.nextTick(() => pipe.uncork())
  }

  /** While paused, the worker blocks as soon as it has filled its pipes. */
  setPaused(paused: boolean): void {
    this.#paused = paused
    if (!this.#streams) return
    const [stdout, stderr, , fromWorker] = this.#streams
    for (const source of [stdout, stderr, fromWorker]) source[paused ? 'pause' : 'resume']()
  }

  protected connect(streams: WorkerStreams): void {
    this.#streams = streams
    const [stdout, stderr, , fromWorker] = streams
    // The worker's exit follows, and is reported.
    for (const stream of streams) stream.on('error', debug.swallow('a pipe of a worker has failed'))
    stdout.on('data', (payload: Buffer) => this.listener?.onMessage({ type: 'output', stream: 'stdout', payload }))
    stderr.on('data', (payload: Buffer) => {
      this.stderrTail = (this.stderrTail + payload.toString()).slice(-STDERR_TAIL_CHARS)
      this.listener?.onMessage({ type: 'output', stream: 'stderr', payload })
    })
    const reader = new FrameReader(MAX_PAYLOAD_BYTES, message => this.#receive(validate(FromWorker, message)))
    fromWorker.on('data', (chunk: Buffer) => {
      try {
        if (!this.#fault) reader.push(chunk)
      } catch (error) {
        this.#fault = `wrote to the descriptor that it shares with the daemon (${messageOf(error)})`
        this.kill()
      }
    })
    this.setPaused(this.#paused)
    for (const message of this.#unsent.splice(0)) this.send(message)
  }

  /** Call once, when the worker has ended and its streams have been read. */
  protected finish(how: string): void {
    for (const stream of this.#streams ?? []) stream.destroy()
    this.#deliver()
    this.listener?.onExit(this.#fault ?? how)
  }

  #receive(message: FromWorker): void {
    if (message.type === 'debug') return relayDebugLine(message.text)
    // Output on the real stdout was written before the result that follows it, and is read in this same turn.
    if (this.#inbox.length === 0) setImmediate(() => this.#deliver())
    this.#inbox.push(message)
  }

  #deliver(): void {
    for (const message of this.#inbox.splice(0)) this.listener?.onMessage(message)
  }
}
