import { createHash, randomBytes } from 'node:crypto'
import * as v from 'valibot'
import { debugFor } from '../base/debug.js'
import { decodeCbor, encodeCbor } from './cbor.js'
import { ConfigurationError, messageOf } from './errors.js'
import { address, bytes, list, validate } from './messages/fields.js'

const debug = debugFor('mesh')

const TOKEN_VERSION = 1
const KEY_BYTES = 32
const CHECK_BYTES = 4
/** Enough to outlast a few machines being off, few enough to paste. */
const MAX_TOKEN_ADDRESSES = 6

/** All that is needed to find a mesh and be let in. */
export interface Invite {
  key: Uint8Array
  addresses: string[]
}

const TokenBody = v.tuple([bytes, list(address, 64)])

export function newMeshKey(): Uint8Array {
  return randomBytes(KEY_BYTES)
}

/** Names a mesh without revealing its key. */
export function meshIdOf(key: Uint8Array): string {
  return createHash('sha256').update('burla-node mesh id').update(key).digest('hex').slice(0, 12)
}

function checksum(body: Uint8Array): Buffer {
  return createHash('sha256').update(body).digest().subarray(0, CHECK_BYTES)
}

export function encodeToken({ key, addresses }: Invite): string {
  const body = encodeCbor([key, addresses.slice(0, MAX_TOKEN_ADDRESSES)])
  return `burla${TOKEN_VERSION}_${Buffer.concat([body, checksum(body)]).toString('base64url')}`
}

/** Errors never repeat the token: even a damaged one holds most of the key. */
export function decodeToken(token: string, source = 'The token'): Invite {
  const remedy = 'Run `burla-node invite` on a member of the mesh and copy the whole line.'
  // Mail and chat programs wrap long lines.
  const match = /^burla(\d+)_(.*)$/.exec(token.replace(/\s+/g, ''))
  if (!match)
    throw new ConfigurationError(`${source} is not a burla-node invite token: those start with "burla1_". ${remedy}`)
  if (Number(match[1]) !== TOKEN_VERSION) {
    throw new ConfigurationError(`${source} has format ${match[1]}, from a newer burla-node. Upgrade this one.`)
  }
  const damaged = (): Error =>
    new ConfigurationError(`${source} is damaged: part of it is missing or changed. ${remedy}`)
  const whole = Buffer.from(match[2]!, 'base64url')
  const body = whole.subarray(0, -CHECK_BYTES)
  if (whole.toString('base64url') !== match[2] || !checksum(body).equals(whole.subarray(-CHECK_BYTES))) throw damaged()
  try {
    const [key, addresses] = validate(TokenBody, decodeCbor(body, 2))
    if (key.length === KEY_BYTES) return { key: Buffer.from(key), addresses }
  } catch (error) {
    // The error's cause is left out, since it may quote the key.
    debug('a token has the right checksum, but a body that is not ours: %s', messageOf(error))
  }
  throw damaged()
}

/** An embedded node has a new key each time, and still finds its volumes. */
export const EMBEDDED_MESH_ID = 'embedded'
