// libp2p's private network layer, with a faster cipher between peers that both have it. spec/mesh.md gives the reasoning.
import { createCipheriv, hkdfSync, randomBytes } from 'node:crypto'
import type { ConnectionProtector, MultiaddrConnection } from '@libp2p/interface'
import { byteStream } from 'it-byte-stream'

const GREETING = Buffer.from('burla-node mesh\n')
const HANDSHAKE_MS = 10_000
const NONCE_BYTES = 24
const RANDOM_BYTES = 16

type Cipher = { update(bytes: Uint8Array): Uint8Array }
type Pieces = AsyncIterable<{ subarray(): Uint8Array }>

export class WrongKeyError extends Error {
  override name = 'WrongKeyError'
}

const derive = (key: Uint8Array, salt: Uint8Array, purpose: string, bytes: number): Buffer =>
  Buffer.from(hkdfSync('sha256', key, salt, `burla-node ${purpose}`, bytes))

/** Its end says that its sender has AES, to those who have the key. To anyone else all of it is random. */
export const markedNonce = (key: Uint8Array, random: Uint8Array): Buffer =>
  Buffer.concat([random, derive(key, random, 'aes mark', NONCE_BYTES - RANDOM_BYTES)])

/** Each direction of each connection has a key of its own, which neither end chooses alone. */
export const aesCipher = (key: Uint8Array, senders: Uint8Array, receivers: Uint8Array): Cipher =>
  createCipheriv('aes-256-ctr', derive(key, Buffer.concat([senders, receivers]), 'aes key', 32), Buffer.alloc(16))

async function ciphersFor(
  key: Uint8Array,
  ours: Buffer,
  theirs: Uint8Array
): Promise<[outgoing: Cipher, incoming: Cipher]> {
  // With our own nonce sent back, our own bytes would pass for the peer's.
  if (ours.equals(theirs)) throw new WrongKeyError('the peer only echoes')
  if (markedNonce(key, theirs.subarray(0, RANDOM_BYTES)).equals(theirs))
    return [aesCipher(key, ours, theirs), aesCipher(key, theirs, ours)]
  // Loading it compiles WebAssembly, which is seldom needed.
  const { default: xsalsa20 } = await import('xsalsa20')
  return [xsalsa20(ours, key), xsalsa20(theirs, key)]
}

async function* through(cipher: Cipher, pieces: Pieces): AsyncGenerator<Uint8Array> {
  for await (const piece of pieces) yield cipher.update(piece.subarray())
}

/** Ends with a fixed greeting. Without one, a wrong key shows as a stall or a parse error somewhere further on. */
export function keyedProtector(key: Uint8Array): ConnectionProtector {
  return {
    async protect(connection): Promise<MultiaddrConnection> {
      const signal = AbortSignal.timeout(HANDSHAKE_MS)
      const stream = byteStream(connection)
      const exchange = async (bytes: Uint8Array): Promise<Uint8Array> =>
        (
          await Promise.all([stream.write(bytes, { signal }), stream.read({ bytes: bytes.length, signal })])
        )[1].subarray()
      const nonce = markedNonce(key, randomBytes(RANDOM_BYTES))
      const [outgoing, incoming] = await ciphersFor(key, nonce, await exchange(nonce))
      if (!GREETING.equals(incoming.update(await exchange(outgoing.update(GREETING)))))
        throw new WrongKeyError('the peer holds another mesh key')
      const raw = stream.unwrap()
      return {
        ...connection,
        source: through(incoming, raw.source),
        sink: pieces => raw.sink(through(outgoing, pieces))
      }
    }
  }
}
