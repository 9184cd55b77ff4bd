import { existsSync } from 'node:fs'
import { basename, join } from 'node:path'
import * as v from 'valibot'
import { decodeToken, type Invite, meshIdOf } from '../../protocol/token.js'
import { KeyFolder, REPLACE_LOGIN } from './key-folder.js'
import { machineDir, NODE_FILE, otherMachineDirs, removeIfEmpty } from './machine-folders.js'
import { StoredFile } from './stored-file.js'

/** The id of the mesh that one machine last used, or none once it has logged out. */
function choiceIn(dir: string): StoredFile<{ mesh?: string }> {
  return new StoredFile(join(dir, 'login.json'), 1, v.object({ mesh: v.optional(v.string()) }), REPLACE_LOGIN)
}

const isLogout = (choice: { mesh?: string } | undefined): boolean => choice !== undefined && choice.mesh === undefined
const hasNode = (dir: string): boolean => existsSync(join(dir, NODE_FILE))

/**
 * The mesh that this machine belongs to. The home's key serves every machine that shares the home, unless one has
 * logged out or has a key in its own folder. Each machine writes its choice only there, so they need no lock.
 */
export class Login {
  readonly #dir: string
  readonly #common: KeyFolder
  readonly #own: KeyFolder
  readonly #choice: StoredFile<{ mesh?: string }>

  constructor(readonly home: string) {
    this.#dir = machineDir(home)
    this.#common = new KeyFolder(home)
    this.#own = new KeyFolder(this.#dir)
    this.#choice = choiceIn(this.#dir)
  }

  get isLoggedOut(): boolean {
    return isLogout(this.#choice.readIfIntact())
  }

  /** Even a damaged one. */
  get hasKey(): boolean {
    return !this.isLoggedOut && this.#keys.hasKey
  }

  /** Whether this machine is in another mesh than the home's. */
  get hasOwnKey(): boolean {
    return this.#own.hasKey
  }

  saved(): Invite | undefined {
    const choice = existsSync(this.#choice.path) ? this.#choice.read() : undefined
    const stored = isLogout(choice) ? undefined : this.#keys.read()
    return stored && this.withKnownPeers(stored)
  }

  /** Undefined if there is no login, or only a damaged one. */
  savedMeshId(): string | undefined {
    return this.isLoggedOut ? undefined : this.#keys.meshId()
  }

  /** An explicit token wins over `BURLA_API_KEY`, which wins over the saved login. */
  current(token?: string, source?: string): Invite | undefined {
    if (token !== undefined) return this.withKnownPeers(decodeToken(token, source))
    const fromEnvironment = process.env.BURLA_API_KEY
    return fromEnvironment ? this.withKnownPeers(decodeToken(fromEnvironment, 'BURLA_API_KEY')) : this.saved()
  }

  withKnownPeers({ key, addresses }: Invite): Invite {
    return { key, addresses: [...new Set([...this.#keys.knownPeers(key), ...addresses])] }
  }

  /** The names of the other machines that use the home's key. */
  sharers(): string[] {
    const meshId = this.#common.meshId()
    const usesKey = (dir: string): boolean => {
      const choice = choiceIn(dir).readIfIntact()
      if (isLogout(choice) || new KeyFolder(dir).hasKey) return false
      return hasNode(dir) || (choice !== undefined && choice.mesh === meshId)
    }
    return this.#common.hasKey
      ? otherMachineDirs(this.home)
          .filter(usesKey)
          .map(dir => basename(dir))
      : []
  }

  /** Moves no other machine to that mesh. Returns where the key that it replaces was put, which may be the last copy. */
  save(invite: Invite): string | undefined {
    const mesh = meshIdOf(invite.key)
    // First, so that a machine which saves another key just now sees that this one is in use.
    this.#choice.write({ mesh })
    const commonMesh = this.#common.meshId()
    const isCommonInUse = commonMesh !== undefined && this.sharers().length > 0
    const needsOwnKey = commonMesh !== mesh && (this.hasOwnKey || isCommonInUse)
    const ownBackup = this.#own.backUpUnless(mesh)
    if (needsOwnKey) {
      this.#own.write(invite)
      return ownBackup
    }
    const commonBackup = this.#common.backUpUnless(mesh)
    this.#common.write(invite)
    this.#own.remove()
    return ownBackup ?? commonBackup
  }

  /** Newest first. Does nothing for a mesh other than the saved one. */
  rememberPeers(key: Uint8Array, addresses: string[]): void {
    const mesh = meshIdOf(key)
    if (this.savedMeshId() !== mesh) return
    // A machine that only runs scripts may never have logged in itself, and another's logout must not take its key.
    if (this.#choice.readIfIntact()?.mesh !== mesh) this.#choice.writeIfPossible({ mesh })
    this.#keys.rememberPeers(key, addresses)
  }

  /** Logs this machine out. The home's key goes with the last that uses it. Returns whether there was a login. */
  forget(): boolean {
    const wasLoggedIn = this.hasKey
    const usedCommonKey = !this.hasOwnKey
    // First, so that of machines which log out at once, the last sees that it is the last.
    if (this.#common.hasKey || hasNode(this.#dir)) this.#choice.write({})
    this.#own.remove()
    if (usedCommonKey && this.sharers().length === 0) this.#common.remove()
    if (!this.#common.hasKey && !hasNode(this.#dir)) this.#choice.remove()
    removeIfEmpty(this.#dir)
    return wasLoggedIn
  }

  /** Logs out, and takes this machine's key from all others of the home too. Returns whether there was a key. */
  forgetEverywhere(): boolean {
    const keys = this.#keys
    const hadKey = keys.hasKey
    const meshId = keys.meshId()
    const others = [this.#common, ...otherMachineDirs(this.home).map(dir => new KeyFolder(dir))]
    for (const folder of others) if (meshId !== undefined && folder.meshId() === meshId) folder.remove()
    if (keys === this.#common) keys.remove()
    this.forget()
    return hadKey
  }

  get #keys(): KeyFolder {
    return this.#own.hasKey ? this.#own : this.#common
  }
}
