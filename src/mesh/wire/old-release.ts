// A peer of protocol 2 cannot connect to one of ours. It opens each connection with a nonce that shows its mesh key.
import { hkdfSync, timingSafeEqual } from 'node:crypto'
import { once } from 'node:events'
import { connect } from 'node:net'
import { debugFor } from '../../base/debug.js'
import { WrongKeyError } from './handshake.js'

const debug = debugFor('mesh')

export const NONCE_BYTES = 24
const RANDOM_BYTES = 16

export class OldReleaseError extends Error {
  override name = 'OldReleaseError'
}

/** Whether these first bytes of a connection are the nonce of a protocol 2 peer with our key. */
export function isMarkedNonce(meshKey: Uint8Array, nonce: Buffer): boolean {
  const random = nonce.subarray(0, RANDOM_BYTES)
  const mark = hkdfSync('sha256', meshKey, random, 'burla-node aes mark', NONCE_BYTES - RANDOM_BYTES)
  return timingSafeEqual(Buffer.from(mark), nonce.subarray(RANDOM_BYTES))
}

/**
 * For a listener that has answered TLS with something else. OpenSSL has eaten those bytes, so this connects again and
 * only listens. Resolves to the error that explains them, if they are a nonce.
 */
export async function explainOtherSpeech(
  meshKey: Uint8Array,
  place: { host: string; port: number },
  signal: AbortSignal
): Promise<Error | undefined> {
  const socket = connect(place)
  socket.once('end', () => socket.destroy(new Error('the peer hung up')))
  try {
    const [first] = (await once(socket, 'data', { signal })) as [Buffer]
    if (first.length !== NONCE_BYTES) return undefined
    if (isMarkedNonce(meshKey, first)) return new OldReleaseError('the peer speaks protocol 2')
    return new WrongKeyError('the peer speaks protocol 2, and holds another mesh key')
  } catch (error) {
    debug('cannot tell what listens at %s port %d: %s', place.host, place.port, error)
    return undefined
  } finally {
    socket.destroy()
  }
}
