import type { ComponentLogger, ConnectionProtector, MultiaddrConnection } from '@libp2p/interface'
import { preSharedKey } from '@libp2p/pnet'
import { byteStream } from 'it-byte-stream'

const GREETING = Buffer.from('burla-node mesh\n')
const HANDSHAKE_MS = 10_000

export class WrongKeyError extends Error {
  override name = 'WrongKeyError'
}

/**
 * pnet, then a fixed greeting through it. With pnet alone a wrong key shows as a stall or a parse error somewhere
 * further on; a garbled greeting says at once what is wrong.
 */
export function keyedProtector(key: Uint8Array): (components: { logger: ComponentLogger }) => ConnectionProtector {
  const psk = Buffer.from(`/key/swarm/psk/1.0.0/\n/base16/\n${Buffer.from(key).toString('hex')}`)
  return components => {
    const pnet = preSharedKey({ psk, timeout: HANDSHAKE_MS })(components)
    return {
      async protect(connection, options): Promise<MultiaddrConnection> {
        const stream = byteStream(await pnet.protect(connection, options))
        const signal = AbortSignal.timeout(HANDSHAKE_MS)
        const [, answer] = await Promise.all([
          stream.write(GREETING, { signal }),
          stream.read({ bytes: GREETING.length, signal })
        ])
        if (!GREETING.equals(answer.subarray())) throw new WrongKeyError('the peer holds another mesh key')
        return stream.unwrap()
      }
    }
  }
}
