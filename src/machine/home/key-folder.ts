import { existsSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import * as v from 'valibot'
import { MAX_MEMBERS } from '../../protocol/limits.js'
import { address, hash, list } from '../../protocol/messages/fields.js'
import { type Invite, meshIdOf } from '../../protocol/token.js'
import { StoredFile, writeAtomically } from './stored-file.js'

const MAX_KNOWN_PEERS = 256

export const REPLACE_LOGIN = 'Run `burla-node login TOKEN` or `burla-node join TOKEN` to replace it.'

/** A mesh's key and where its nodes were last seen, in the home or in one machine's folder. */
export class KeyFolder {
  readonly #mesh: StoredFile<{ key: string; addresses: string[] }>
  readonly #peers: StoredFile<{ mesh: string; addresses: string[] }>

  constructor(private readonly dir: string) {
    const addresses = list(address, MAX_MEMBERS)
    this.#mesh = new StoredFile(join(dir, 'mesh.json'), 1, v.object({ key: hash, addresses }), REPLACE_LOGIN)
    this.#peers = new StoredFile(join(dir, 'peers.json'), 1, v.object({ mesh: v.string(), addresses }), 'Delete it.')
  }

  /** Even a damaged one. */
  get hasKey(): boolean {
    return existsSync(this.#mesh.path)
  }

  read(): Invite | undefined {
    const stored = this.#mesh.read()
    return stored && { key: Buffer.from(stored.key, 'hex'), addresses: stored.addresses }
  }

  /** Undefined if there is no key, or only a damaged one. */
  meshId(): string | undefined {
    const stored = this.#mesh.readIfIntact()
    return stored && meshIdOf(Buffer.from(stored.key, 'hex'))
  }

  write({ key, addresses }: Invite): void {
    this.#mesh.write({ key: Buffer.from(key).toString('hex'), addresses: addresses.slice(0, MAX_MEMBERS) })
  }

  /** Copies a key that is not this mesh's, and returns the path of the copy. */
  backUpUnless(meshId: string): string | undefined {
    if (!this.hasKey || this.meshId() === meshId) return undefined
    const backup = join(this.dir, `mesh.replaced-${Date.now()}.json`)
    writeAtomically(backup, readFileSync(this.#mesh.path))
    return backup
  }

  knownPeers(key: Uint8Array): string[] {
    const stored = this.#peers.readIfIntact()
    return stored?.mesh === meshIdOf(key) ? stored.addresses : []
  }

  /** Newest first. */
  rememberPeers(key: Uint8Array, addresses: string[]): void {
    const known = this.knownPeers(key)
    const merged = [...new Set([...addresses, ...known])].slice(0, MAX_KNOWN_PEERS)
    if (addresses.some(one => !known.includes(one)))
      this.#peers.writeIfPossible({ mesh: meshIdOf(key), addresses: merged })
  }

  remove(): void {
    this.#mesh.remove()
    this.#peers.remove()
  }
}
