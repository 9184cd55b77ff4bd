import { writeSync } from 'node:fs'
import { codeOf } from '../../protocol/errors.js'
import { encodeFrames } from '../../protocol/frames.js'
import type { FromWorker } from '../../protocol/messages/worker.js'

export const FROM_DAEMON_FD = 3
const TO_DAEMON_FD = 4

/** Places in the memory that a worker's two threads share. */
export const Shared = { lock: 0, notStarted: 1, serial: 2, words: 4, shard: 2, end: 3, doubles: 4 } as const

/** Writes are synchronous: what was printed before a crash or an endless loop is not lost, and a full pipe pushes back. */
export class Pipe {
  readonly words: Int32Array
  readonly doubles: Float64Array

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

  sendLocked(message: FromWorker): void {
    const parts = encodeFrames(message).flat()
    for (const part of parts.at(-1)!.length < 64 * 1024 ? [Buffer.concat(parts)] : parts) this.#write(part)
  }

  #write(bytes: Uint8Array): void {
    for (let at = 0; at < bytes.length;) {
      try {
        at += writeSync(TO_DAEMON_FD, bytes, at)
      } catch (error) {
        if (codeOf(error) === 'EAGAIN') Atomics.wait(this.words, Shared.lock, 1, 1)
        // The daemon is gone, so nobody wants this work.
        else process.kill(process.pid, 'SIGKILL')
      }
    }
  }
}
