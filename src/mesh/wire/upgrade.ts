import type { Direction, Logger, MultiaddrConnection, UpgraderOptions } from '@libp2p/interface'
import { multiaddr } from '@multiformats/multiaddr'
import type { Secured } from './handshake.js'
import { Muxer, MUXER_PROTOCOL, NO_BYTES } from './muxer.js'

/** The arguments with which libp2p's upgrader takes a secured socket. */
export function forUpgrader(
  { socket, peerId }: Secured,
  address: string,
  direction: Direction,
  log: Logger,
  signal: AbortSignal
): [MultiaddrConnection, UpgraderOptions] {
  const muxer = new Muxer(socket, direction, log)
  const connection: MultiaddrConnection = {
    ...NO_BYTES,
    remoteAddr: multiaddr(`${address}/p2p/${peerId.toString()}`),
    timeline: { open: Date.now() },
    log,
    close: options => muxer.close(options),
    abort: error => muxer.abort(error)
  }
  // This is how libp2p learns of the end.
  socket.once('close', () => {
    connection.timeline.close ??= Date.now()
  })
  const muxerFactory = { protocol: MUXER_PROTOCOL, createStreamMuxer: muxer.start.bind(muxer) }
  return [connection, { skipEncryption: true, skipProtection: true, muxerFactory, signal }]
}
