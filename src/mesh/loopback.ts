import { PassThrough } from 'node:stream'
import { pipeline } from 'node:stream/promises'
import type { Uint8ArrayList } from 'uint8arraylist'
import { debugFor } from '../base/debug.js'

const debug = debugFor('mesh')

/** As much of a libp2p stream as a channel uses. */
export interface ByteStream {
  source: AsyncIterable<Uint8Array | Iterable<Uint8Array>>
  sink(source: AsyncIterable<Uint8Array | Uint8ArrayList>): Promise<void>
  abort(error: Error): void
}

/** Two ends of a stream in memory. libp2p does not let a peer dial itself, and a node may run the jobs that it owns. */
export function streamPair(): [ByteStream, ByteStream] {
  const newWay = (): PassThrough =>
    new PassThrough({ objectMode: true, highWaterMark: 4 }).on(
      'error',
      debug.swallow('a stream to this peer itself ended')
    )
  const there = newWay()
  const back = newWay()
  const end = (incoming: PassThrough, outgoing: PassThrough): ByteStream => ({
    source: incoming,
    sink: source => pipeline(source, outgoing),
    abort: error => {
      there.destroy(error)
      back.destroy(error)
    }
  })
  return [end(there, back), end(back, there)]
}
