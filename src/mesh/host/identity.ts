import { createPrivateKey, createPublicKey, randomBytes } from 'node:crypto'
import { privateKeyFromRaw } from '@libp2p/crypto/keys'
import type { PrivateKey } from '@libp2p/interface'

const ED25519_PKCS8_PREFIX = Buffer.from('302e020100300506032b657004220420', 'hex')

/**
 * An identity is stored as its 32-byte seed, which no change of libp2p's key format can outdate. libp2p's own way
 * from seed to key passes an empty public key to Node, which Node 24 rejects.
 */
export function keyFromSeed(seed: Uint8Array = randomBytes(32)): PrivateKey {
  const key = createPrivateKey({ key: Buffer.concat([ED25519_PKCS8_PREFIX, seed]), format: 'der', type: 'pkcs8' })
  const publicKey = createPublicKey(key).export({ format: 'der', type: 'spki' }).subarray(-32)
  return privateKeyFromRaw(Buffer.concat([seed, publicKey]))
}
