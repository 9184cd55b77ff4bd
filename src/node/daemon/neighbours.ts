import type { Mesh } from '../../mesh/mesh.js'
import { formatAddress } from '../../protocol/addresses.js'
import { MAX_MEMBERS, PROTOCOL_VERSION } from '../../protocol/limits.js'
import { nameBeside } from '../../protocol/namesakes.js'
import { oldRelease, otherRelease } from '../../protocol/version.js'
import type { DaemonEvent } from './events.js'

const PEERS_SAVED_AT_ONCE = 6
const SAVE_PEERS_MS = 10_000

export interface NeighbourHooks {
  emit(event: DaemonEvent): void
  /** Stores the addresses of the linked nodes. */
  remember(): void
}

/** Tells a daemon's user who comes, who goes and who cannot join. */
export class Neighbours {
  /** The nodes that have joined and not left, by peer id. */
  readonly #names = new Map<string, string>()
  #saving: NodeJS.Timeout | undefined

  /** `known` are the addresses that the node was given. `isBare` is for a `join` with no token. */
  constructor(
    private readonly mesh: Mesh,
    known: string[],
    isBare: boolean,
    private readonly hooks: NeighbourHooks
  ) {
    this.#watchNodes()
    this.#watchOldReleases()
    this.#watchForeignMeshes(known, isBare)
  }

  /** For a node that ends its links while the daemon goes on. */
  loseAll(): void {
    clearTimeout(this.#saving)
    for (const peerId of this.#names.keys()) this.#lose(peerId)
  }

  #warn(message: string): void {
    this.hooks.emit({ event: 'warning', message })
  }

  #watchNodes(): void {
    const { mesh } = this
    mesh.on('linked', (peerId, { self }) => {
      if (!self || this.#names.has(peerId)) return
      // A namesake has not changed its name yet.
      const name = nameBeside(self, mesh.everyNode())
      this.#names.set(peerId, name)
      this.#rememberSoon()
      this.hooks.emit({ event: 'node-joined', name, peerId })
      if (self.protocol !== PROTOCOL_VERSION) this.#warn(`${name} is left out: ${otherRelease(self, 'node')}`)
    })
    mesh.on('nodes', () => {
      for (const { peerId, name } of mesh.nodes.values()) if (this.#names.has(peerId)) this.#names.set(peerId, name)
    })
    mesh.on('addresses', () => this.#rememberSoon())
    mesh.on('unlinked', peerId => this.#lose(peerId))
  }

  #lose(peerId: string): void {
    const name = this.#names.get(peerId)
    if (name !== undefined) this.hooks.emit({ event: 'node-left', name, peerId })
    this.#names.delete(peerId)
  }

  /** Each write waits for the disk, so in a larger mesh those who come together are written together. */
  #rememberSoon(): void {
    const remember = (): void => {
      this.#saving = undefined
      this.hooks.remember()
    }
    const isAmongFew = this.#names.size <= 2 || this.mesh.reported.size <= PEERS_SAVED_AT_ONCE
    if (isAmongFew) remember()
    else this.#saving ??= setTimeout(remember, SAVE_PEERS_MS).unref()
  }

  #watchOldReleases(): void {
    const mentioned = new Set<string>()
    this.mesh.on('old-release', host => {
      if (mentioned.has(host) || mentioned.size >= MAX_MEMBERS) return
      mentioned.add(host)
      this.#warn(`The node or script at ${host} is left out: ${oldRelease('node')}`)
    })
  }

  /** Someone who runs a bare `join` on a second machine most likely meant to join the first. */
  #watchForeignMeshes(known: string[], isBare: boolean): void {
    const mentioned = new Set<string>()
    this.mesh.on('dial-failed', (address, failure) => {
      const subject = known.includes(address) ? address : 'the LAN'
      if (failure !== 'wrong-key' || mentioned.has(subject)) return
      mentioned.add(subject)
      const how =
        'To join that one, run `burla-node invite` there, then stop this node and run `burla-node join TOKEN`.'
      if (subject === address) this.#warn(`The node at ${formatAddress(address)} has a different mesh key. ${how}`)
      else if (isBare && this.mesh.nodes.size === 0)
        this.#warn(`Another mesh is on this LAN, with a node at ${formatAddress(address)}. ${how}`)
    })
  }
}
