import { existsSync, readFileSync } from 'node:fs'
import { join, resolve } from 'node:path'
import envPaths from 'env-paths'
import * as v from 'valibot'
import { parseAddress } from '../../protocol/addresses.js'
import { MAX_MEMBERS } from '../../protocol/limits.js'
import { address, hash, list } from '../../protocol/messages/fields.js'
import { decodeToken, type Invite, meshIdOf } from '../../protocol/token.js'
import { StoredFile, writeAtomically } from './stored-file.js'

export function homeDir(): string {
  return resolve(process.env.BURLA_HOME || envPaths('burla-node', { suffix: '' }).data)
}

export function mdnsAllowed(): boolean {
  return !/^(off|0|false|no)$/i.test(process.env.BURLA_MDNS ?? '')
}

export function peersFromEnvironment(): string[] {
  const typed = (process.env.BURLA_PEERS ?? '').split(',').map(part => part.trim())
  return typed.filter(Boolean).map(part => parseAddress(part, 'BURLA_PEERS'))
}

/** The mesh that this user belongs to: its key, and where its nodes were last seen. */
export class Login {
  readonly #mesh: StoredFile<{ key: string; addresses: string[] }>
  readonly #peers: StoredFile<{ mesh: string; addresses: string[] }>

  constructor(readonly home: string) {
    const addresses = list(address, MAX_MEMBERS)
    const remedy = 'Run `burla-node login TOKEN` or `burla-node join TOKEN` to replace it.'
    this.#mesh = new StoredFile(join(home, 'mesh.json'), 1, v.object({ key: hash, addresses }), remedy)
    this.#peers = new StoredFile(join(home, 'peers.json'), 1, v.object({ mesh: v.string(), addresses }), 'Delete it.')
  }

  saved(): Invite | undefined {
    const stored = this.#mesh.read()
    return stored && this.withKnownPeers({ key: Buffer.from(stored.key, 'hex'), addresses: stored.addresses })
  }

  /** Undefined if there is no login, or only a damaged one. */
  savedMeshId(): string | undefined {
    const stored = this.#mesh.readIfIntact()
    return stored && meshIdOf(Buffer.from(stored.key, 'hex'))
  }

  /** An explicit token wins over `BURLA_API_KEY`, which wins over the saved login. */
  current(token?: string, source?: string): Invite | undefined {
    if (token !== undefined) return this.withKnownPeers(decodeToken(token, source))
    const fromEnvironment = process.env.BURLA_API_KEY
    return fromEnvironment ? this.withKnownPeers(decodeToken(fromEnvironment, 'BURLA_API_KEY')) : this.saved()
  }

  withKnownPeers({ key, addresses }: Invite): Invite {
    return { key, addresses: [...new Set([...this.#knownPeers(key), ...addresses])] }
  }

  /** Returns where the login that it replaces was put: that may be the last copy of another mesh's key. */
  save({ key, addresses }: Invite): string | undefined {
    const backup =
      existsSync(this.#mesh.path) && this.savedMeshId() !== meshIdOf(key)
        ? join(this.home, `mesh.replaced-${Date.now()}.json`)
        : undefined
    if (backup) writeAtomically(backup, readFileSync(this.#mesh.path))
    this.#mesh.write({ key: Buffer.from(key).toString('hex'), addresses: addresses.slice(0, MAX_MEMBERS) })
    return backup
  }

  /** Newest first. Does nothing for a mesh other than the saved one. */
  rememberPeers(key: Uint8Array, addresses: string[]): void {
    if (this.savedMeshId() !== meshIdOf(key)) return
    const known = this.#knownPeers(key)
    const merged = [...new Set([...addresses, ...known])].slice(0, 256)
    if (addresses.some(one => !known.includes(one)))
      this.#peers.writeIfPossible({ mesh: meshIdOf(key), addresses: merged })
  }

  /** Returns whether there was a login. */
  forget(): boolean {
    const existed = existsSync(this.#mesh.path)
    this.#mesh.remove()
    this.#peers.remove()
    return existed
  }

  #knownPeers(key: Uint8Array): string[] {
    const stored = this.#peers.readIfIntact()
    return stored?.mesh === meshIdOf(key) ? stored.addresses : []
  }
}
