import { Writable } from 'node:stream'
import { sendDebugLinesTo } from '../base/debug.js'
import { KIB } from '../protocol/limits.js'
import type { Log } from '../protocol/messages/lease.js'
import type { Pipe } from './pipe.js'
import { WatchedShard } from './shards/watched-shard.js'

const PIECE_BYTES = 256 * KIB
const MAX_DEBUG_LINE_CHARS = 2000

/** A worker's stderr is the job's output, so its debug lines go to the daemon's log. Log nothing while `pipe` is locked. */
export function redirectDebugLines(pipe: Pipe): void {
  sendDebugLinesTo(line => pipe.send({ type: 'debug', text: line.slice(0, MAX_DEBUG_LINE_CHARS).toWellFormed() }))
}

function print(pipe: Pipe, stream: Log['stream'], index: number | undefined, text: string | Buffer): void {
  if (text.length === 0) return
  if (index !== undefined && WatchedShard.current?.holdOutput(stream, index, text)) return
  const bytes = typeof text === 'string' ? Buffer.from(text) : text
  for (let at = 0; at < bytes.length; at += PIECE_BYTES)
    pipe.send({ type: 'output', index, stream, payload: bytes.subarray(at, at + PIECE_BYTES) })
}

/**
 * Sends what the function prints along with the index of its input. The real descriptors still lead to the daemon,
 * for addons and child processes.
 */
export function redirectOutput(pipe: Pipe, currentIndex: () => number | undefined): void {
  for (const [stream, fd] of [
    ['stdout', 1],
    ['stderr', 2]
  ] as const) {
    const writable = new Writable({
      decodeStrings: false,
      write(chunk: string | Buffer, encoding, done): void {
        const isEncoded = typeof chunk === 'string' && encoding !== 'utf8'
        print(pipe, stream, currentIndex(), isEncoded ? Buffer.from(chunk, encoding) : chunk)
        done()
      }
    })
    Object.defineProperty(process, stream, {
      configurable: true,
      enumerable: true,
      value: Object.assign(writable, { fd })
    })
  }
}
