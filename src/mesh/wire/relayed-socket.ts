import { Duplex, PassThrough } from 'node:stream'
import type { MultiaddrConnection } from '@libp2p/interface'
import { debugFor } from '../../base/debug.js'

const debug = debugFor('mesh')

/** A circuit as a stream of Node's, on which TLS runs as it does on a socket. Each side waits for the other's reader. */
export function socketOver(circuit: MultiaddrConnection): Duplex {
  const outgoing = new PassThrough().on('error', debug.swallow('a relayed connection takes no more'))
  const sent = circuit.sink(outgoing[Symbol.asyncIterator]() as AsyncGenerator<Buffer>) as Promise<void>
  return new Duplex({
    read() {
      circuit.source.next().then(
        next => this.push(next.done ? null : next.value.subarray()),
        (error: Error) => this.destroy(error)
      )
    },
    write(bytes: Buffer, _encoding, done) {
      outgoing.write(bytes, done)
    },
    final(done) {
      outgoing.end()
      sent.then(() => done(), done)
    },
    destroy(error, done) {
      outgoing.destroy()
      circuit.abort(error ?? new Error('the connection is closed'))
      done(error)
    }
  })
}
