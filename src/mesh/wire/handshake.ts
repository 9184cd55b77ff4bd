// TLS 1.3 under the mesh key, and each side's proof of who it is. spec/connections.md gives the reasoning.
import { constants, createHmac, hkdfSync, timingSafeEqual } from 'node:crypto'
import { once } from 'node:events'
import type { Duplex } from 'node:stream'
import { connect, createSecureContext, type SecureContext, TLSSocket } from 'node:tls'
import { publicKeyFromRaw } from '@libp2p/crypto/keys'
import type { PeerId, PrivateKey } from '@libp2p/interface'
import { peerIdFromPublicKey } from '@libp2p/peer-id'
import { debugFor } from '../../base/debug.js'
import { codeOf, ProtocolError } from '../../protocol/errors.js'
import { readBytes } from './read-bytes.js'

const debug = debugFor('mesh')

const PSK_NAME = 'burla-node'
const EXPORTER_LABEL = 'EXPORTER-burla-node-identity'
const PUBLIC_KEY_BYTES = 32
const SIGNATURE_BYTES = 64
const HMAC_BYTES = 32
export const PROOF_BYTES = PUBLIC_KEY_BYTES + SIGNATURE_BYTES + HMAC_BYTES
/** What a listener answers to another key. Which of the two depends on its version of OpenSSL. */
const WRONG_KEY_ALERT = /^ERR_SSL_.*ALERT_(DECRYPT_ERROR|ILLEGAL_PARAMETER)$/

export type Role = 'dialer' | 'listener'

export class WrongKeyError extends Error {
  override name = 'WrongKeyError'
}

export interface Secured {
  /** Paused. Its next byte is the first after the peer's proof. */
  socket: TLSSocket
  peerId: PeerId
}

/** Each use of the mesh key has a key of its own. */
export function deriveKey(meshKey: Uint8Array, purpose: 'tls' | 'proof'): Buffer {
  return Buffer.from(hkdfSync('sha256', meshKey, '', `burla-node ${purpose} key`, 32))
}

/** Binds an identity to one end of one TLS session. */
function statementOf(role: Role, exporter: Uint8Array, publicKey: Uint8Array): Buffer {
  return Buffer.concat([Buffer.from(`burla-node ${role}\n`), exporter, publicKey])
}

/** Secures any byte stream, so a relayed one can take the place of a socket. */
export class Handshake {
  readonly #psk: Buffer
  readonly #proofKey: Buffer
  readonly #context: SecureContext = createSecureContext({
    minVersion: 'TLSv1.3',
    // Node's pre-shared keys work only with SHA-256.
    ciphers: 'TLS_AES_128_GCM_SHA256',
    ecdhCurve: 'X25519',
    // No authority vouches for a peer, and loading Node's own takes 40 ms.
    ca: [],
    secureOptions: constants.SSL_OP_NO_TICKET
  })

  constructor(
    meshKey: Uint8Array,
    private readonly identity: PrivateKey
  ) {
    this.#psk = deriveKey(meshKey, 'tls')
    this.#proofKey = deriveKey(meshKey, 'proof')
  }

  /** If it rejects, the stream is destroyed. */
  asDialer(stream: Duplex, signal: AbortSignal): Promise<Secured> {
    const socket = connect({
      socket: stream,
      secureContext: this.#context,
      pskCallback: () => ({ psk: this.#psk, identity: PSK_NAME }),
      // A certificate is refused in #secure, whoever has signed it.
      rejectUnauthorized: false,
      checkServerIdentity: () => undefined
    })
    return this.#secure(socket, 'dialer', signal)
  }

  /** If it rejects, the stream is destroyed. */
  asListener(stream: Duplex, signal: AbortSignal): Promise<Secured> {
    const options = { isServer: true, secureContext: this.#context, pskCallback: () => this.#psk }
    return this.#secure(new TLSSocket(stream, options), 'listener', signal)
  }

  async prove(role: Role, exporter: Uint8Array): Promise<Buffer> {
    const publicKey = this.identity.publicKey.raw
    const statement = statementOf(role, exporter, publicKey)
    return Buffer.concat([publicKey, await this.identity.sign(statement), this.#hmacOf(statement)])
  }

  /** Resolves to the peer that made the proof, if it did so in this role and session, and with the mesh key. */
  async check(proof: Buffer, role: Role, exporter: Uint8Array): Promise<PeerId> {
    const rawKey = Uint8Array.from(proof.subarray(0, PUBLIC_KEY_BYTES))
    const signature = proof.subarray(PUBLIC_KEY_BYTES, -HMAC_BYTES)
    const statement = statementOf(role, exporter, rawKey)
    if (!timingSafeEqual(proof.subarray(-HMAC_BYTES), this.#hmacOf(statement)))
      throw new ProtocolError('the peer’s proof was not made for this connection under the mesh key')
    const publicKey = publicKeyFromRaw(rawKey)
    if (!(await publicKey.verify(statement, signature)))
      throw new ProtocolError('the peer’s proof is not signed by the identity that it names')
    return peerIdFromPublicKey(publicKey)
  }

  async #secure(socket: TLSSocket, role: Role, signal: AbortSignal): Promise<Secured> {
    socket.on('error', debug.swallow('a connection failed'))
    try {
      await established(socket, signal)
      // OpenSSL counts a session under a pre-shared key as reused.
      if (!socket.isSessionReused()) throw new ProtocolError('the peer shows a certificate in place of the mesh key')
      const exporter = socket.exportKeyingMaterial(32, EXPORTER_LABEL, Buffer.alloc(0))
      const ownProof = await this.prove(role, exporter)
      // Once it has left, the peer learns who we are even if we then refuse it, as a node that has dialed itself must.
      await new Promise(resolve => socket.write(ownProof, resolve))
      const proof = await readBytes(socket, PROOF_BYTES, signal)
      const peerId = await this.check(proof, role === 'dialer' ? 'listener' : 'dialer', exporter)
      return { socket, peerId }
    } catch (error) {
      socket.destroy()
      const isWrongKey = WRONG_KEY_ALERT.test(codeOf(error) ?? '')
      throw isWrongKey ? new WrongKeyError('the peer holds another mesh key') : error
    }
  }

  #hmacOf(statement: Buffer): Buffer {
    return createHmac('sha256', this.#proofKey).update(statement).digest()
  }
}

async function established(socket: TLSSocket, signal: AbortSignal): Promise<void> {
  const onEnd = (): void => void socket.destroy(new Error('the peer hung up during the handshake'))
  socket.once('end', onEnd)
  await once(socket, 'secure', { signal })
  socket.off('end', onEnd)
}
