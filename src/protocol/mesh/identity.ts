import { randomBytes } from 'node:crypto'
import { generateKeyPairFromSeed } from '@libp2p/crypto/keys'
import type { Ed25519PrivateKey } from '@libp2p/interface'

/** An identity is stored as its 32-byte seed, which no change of libp2p's key format can outdate. */
export function keyFromSeed(seed: Uint8Array = randomBytes(32)): Promise<Ed25519PrivateKey> {
  return generateKeyPairFromSeed('Ed25519', seed)
}
