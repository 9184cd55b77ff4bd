import { writeSync } from 'node:fs'
import { codeOf } from '../protocol/errors.js'
import { encodeFrames } from '../protocol/frames.js'
import type { FromWorker } from '../protocol/messages/worker.js'

export const FROM_DAEMON_FD = 3
export const TO_DAEMON_FD = 4
const JOIN_BELOW_BYTES = 64 * 1024

/** The same in both threads. */
export const clockMs = (): number => Number(process.hrtime.bigint()) / 1e6

/** Places in the memory that a worker's two threads share. */
export const Shared = {
  lock: 0,
  notStarted: 1,
  serial: 2,
  words: 4,
  shard: 2,
  end: 3,
  dueAtMs: 4,
  doubles: 5
} as const

/** Writes are synchronous: what was printed before a crash or an endless loop is not lost, and a full pipe pushes back. */
export class Pipe {
  readonly words: Int32Array
  readonly doubles: Float64Array
  readonly #deferred: Uint8Array[] = []

  constructor(readonly memory = new SharedArrayBuffer(8 * Shared.doubles)) {
    this.words = new Int32Array(memory, 0, Shared.words)
    this.doubles = new Float64Array(memory)
  }

  locked(action: () => void): void {
    while (Atomics.compareExchange(this.words, Shared.lock, 0, 1) !== 0) Atomics.wait(this.words, Shared.lock, 1)
    try {
      action()
    } finally {
      Atomics.store(this.words, Shared.lock, 0)
      Atomics.notify(this.words, Shared.lock)
    }
  }

  send(message: FromWorker): void {
    this.locked(() => this.sendLocked(message))
  }

  /** At the end of this turn of the event loop, or before anything else. A thousand calls that end together cost one write. */
  sendSoon(message: Extract<FromWorker, { type: 'results' }>): void {
    if (message.payload.length >= JOIN_BELOW_BYTES) return this.send(message)
    if (this.#deferred.length === 0) setImmediate(() => this.flush())
    this.#deferred.push(...encodeFrames(message).flat())
  }

  flush(): void {
    if (this.#deferred.length > 0) this.locked(() => this.#write(Buffer.concat(this.#deferred.splice(0))))
  }

  sendLocked(message: FromWorker): void {
    const parts = [...this.#deferred.splice(0), ...encodeFrames(message).flat()]
    for (const part of parts.at(-1)!.length < JOIN_BELOW_BYTES ? [Buffer.concat(parts)] : parts) this.#write(part)
  }

  #write(bytes: Uint8Array): void {
    for (let at = 0; at < bytes.length;) {
      try {
        at += writeSync(TO_DAEMON_FD, bytes, at)
      } catch (error) {
        if (codeOf(error) === 'EAGAIN') Atomics.wait(this.words, Shared.lock, 1, 1)
        // The daemon is gone, so nobody wants this work, and a debug line has nowhere to go.
        else process.kill(process.pid, 'SIGKILL')
      }
    }
  }
}
