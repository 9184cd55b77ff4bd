import { writeSync } from 'node:fs'
import { isMainThread } from 'node:worker_threads'
import { codeOf } from '../protocol/errors.js'
import { encodeFrames } from '../protocol/frames.js'
import type { Log } from '../protocol/messages/lease.js'
import type { FromWorker } from '../protocol/messages/worker.js'
import { PIECE_HEAD_BYTES, writePiece } from '../protocol/printed.js'
import { SharedMemory, Word } from './shared-memory.js'

export const FROM_DAEMON_FD = 3
export const TO_DAEMON_FD = 4
const JOIN_BELOW_BYTES = 64 * 1024

/** Writes are synchronous: what was printed before a crash or an endless loop is not lost, and a full pipe pushes back. */
export class Pipe {
  readonly #words: Int32Array
  readonly #deferred: Uint8Array[] = []

  constructor(readonly memory = new SharedMemory()) {
    this.#words = memory.words
  }

  locked(action: () => void): void {
    while (Atomics.compareExchange(this.#words, Word.lock, 0, 1) !== 0) Atomics.wait(this.#words, Word.lock, 1)
    try {
      action()
    } finally {
      Atomics.store(this.#words, Word.lock, 0)
      Atomics.notify(this.#words, Word.lock)
    }
  }

  send(message: FromWorker): void {
    this.locked(() => this.sendLocked(message))
  }

  /** At the end of this turn of the event loop, or before anything else. A thousand calls that end together cost one write. */
  sendSoon(message: Extract<FromWorker, { type: 'results' }>): void {
    if (message.payload.length >= JOIN_BELOW_BYTES) return this.send(message)
    if (this.#deferred.length === 0) setImmediate(() => this.flush())
    this.#deferred.push(Buffer.concat(encodeFrames(message).flat()))
  }

  /** Keeps output where both threads can send it, ahead of the next message. Returns false if it is too long for that. */
  hold(stream: Log['stream'], index: number, text: string | Buffer): boolean {
    const { printed } = this.memory
    const mostBytes = PIECE_HEAD_BYTES + text.length * (typeof text === 'string' ? 3 : 1)
    if (mostBytes > printed.length) return false
    if (this.#words[Word.printedBytes]! + mostBytes > printed.length) this.flush()
    const end = writePiece(printed, this.#words[Word.printedBytes]!, stream, index, text)
    Atomics.store(this.#words, Word.printedBytes, end)
    return true
  }

  flush(): void {
    if (this.#deferred.length > 0 || this.#words[Word.printedBytes]! > 0) this.locked(() => this.flushLocked())
  }

  flushLocked(): void {
    const waiting = this.#takeWaiting()
    if (waiting.length > 0) this.#write(Buffer.concat(waiting))
  }

  sendLocked(message: FromWorker): void {
    const parts = [...this.#takeWaiting(), ...encodeFrames(message).flat()]
    const large = parts.at(-1)!.length >= JOIN_BELOW_BYTES ? parts.pop() : undefined
    this.#write(Buffer.concat(parts))
    if (large) this.#write(large)
  }

  /** With the lock. The parts must be written before anything more is held. */
  #takeWaiting(): Uint8Array[] {
    const words = this.#words
    const waiting = this.#deferred.splice(0)
    const end = Atomics.load(words, Word.printedBytes)
    const payload = this.memory.printed.subarray(words[Word.sentPrintedBytes], end)
    if (payload.length > 0) waiting.push(...encodeFrames({ type: 'printed', payload }).flat())
    // Only the thread that appends can start again from the front.
    words[Word.sentPrintedBytes] = isMainThread ? 0 : end
    if (isMainThread) Atomics.store(words, Word.printedBytes, 0)
    return waiting
  }

  #write(bytes: Uint8Array): void {
    for (let at = 0; at < bytes.length;) {
      try {
        at += writeSync(TO_DAEMON_FD, bytes, at)
      } catch (error) {
        if (codeOf(error) === 'EAGAIN') Atomics.wait(this.#words, Word.lock, 1, 1)
        // The daemon is gone, so nobody wants this work, and a debug line has nowhere to go.
        else process.kill(process.pid, 'SIGKILL')
      }
    }
  }
}
