import type { Server } from 'node:net'
import { DEFAULT_PORT, formatAddress, isLoopback } from '../../protocol/addresses.js'
import { DEFAULT_CACHE_GB } from '../../protocol/home/cache.js'
import { type Login, mdnsAllowed, peersFromEnvironment } from '../../protocol/home/home.js'
import { firstContact, keyWasRejected, unreachableError } from '../../protocol/mesh/contact.js'
import { encodeToken, type Invite, meshIdOf, newMeshKey } from '../../protocol/token.js'
import { Node } from '../node.js'
import { machineName } from '../platform.js'
import { machineResources } from '../resources.js'
import { type DaemonInfo, listenForControl } from './control.js'
import { choosePort } from './port.js'
import { machineDir, newNode, nodeFile, type Settings } from './settings.js'

/** Long enough for a LAN. A node that has met nobody by then starts anyway, and keeps trying. */
const CONTACT_MS = 3000

export type DaemonEvent =
  | { event: 'ready'; name: string; peerId: string; addresses: string[]; cpus: number; ramGb: number }
  | { event: 'mesh-created'; token: string }
  | { event: 'node-joined' | 'node-left'; name: string; peerId: string }
  | { event: 'warning'; message: string }
  | { event: 'stopped' }

export interface JoinRequest {
  login: Login
  token: string | undefined
  /** A setting that is present and undefined returns to its default. */
  flags: Settings
  emit(event: DaemonEvent): void
}

/** A node with a home: it keeps its identity, its settings and its knowledge of the mesh across restarts. */
export class Daemon {
  #node: Node | undefined
  #control: Server | undefined
  /** Held back until `ready`, which is always the first event. */
  #early: DaemonEvent[] | undefined = []

  constructor(private readonly request: JoinRequest) {}

  async start(): Promise<void> {
    const { login, token } = this.request
    const given = login.current(token)
    this.#control = await listenForControl(login.home, () => Promise.resolve(this.#info()))
    try {
      await this.#join(given ?? { key: newMeshKey(), addresses: [] }, given === undefined)
    } catch (error) {
      await this.#shutDown()
      throw error
    }
  }

  async stop(): Promise<void> {
    await this.#shutDown()
    this.#emit({ event: 'stopped' })
  }

  async #shutDown(): Promise<void> {
    await this.#node?.stop()
    this.#control?.close()
  }

  #info(): DaemonInfo {
    return { pid: process.pid, addresses: this.#early ? [] : this.#node!.mesh.nodeAddresses() }
  }

  #emit(event: DaemonEvent): void {
    if (this.#early) this.#early.push(event)
    else this.request.emit(event)
  }

  #warn(message: string): void {
    this.#emit({ event: 'warning', message })
  }

  async #join(invite: Invite, isNewMesh: boolean): Promise<void> {
    const { login, token, flags } = this.request
    const file = nodeFile(login.home)
    const saved = file.read() ?? newNode()
    const settings = { ...saved.settings, ...flags }
    const { name = machineName(), host = '0.0.0.0', cacheGb = DEFAULT_CACHE_GB } = settings
    const { cpus = machineResources().cpus, ramGb = machineResources().ramGb } = settings
    const addresses = [...(settings.peers ?? []), ...peersFromEnvironment(), ...invite.addresses]
    const mdns = mdnsAllowed() && !isLoopback(host)
    const port = await choosePort(host, settings.port, saved.lastPort)
    const identity = { name, key: invite.key, seed: Buffer.from(saved.seed, 'hex') }
    const node = (this.#node = await Node.create({ ...identity, cpus, ramGb, host, port, addresses, mdns, cacheRoot: machineDir(login.home), cacheGb, embedded: false }))
    const { mesh } = node
    this.#watchNodes(node, invite.key)
    this.#watchForeignMeshes(node, addresses, token === undefined)
    await node.start()

    const isNewHere = !isNewMesh && meshIdOf(invite.key) !== login.savedMeshId()
    const met = await firstContact(mesh, mdns && isNewHere, CONTACT_MS)
    if (isNewHere && keyWasRejected(mesh, addresses)) throw unreachableError(mesh)
    if (isNewHere && !met) this.#warn('No other node answers yet. This one keeps trying; check that they are running and that no firewall blocks their port.')
    if (settings.port === undefined && mesh.port !== DEFAULT_PORT && mesh.port !== saved.lastPort) {
      this.#warn(`Port ${DEFAULT_PORT} is in use, so this node listens on ${mesh.port}.`)
    }

    file.write({ seed: saved.seed, settings, lastPort: mesh.port })
    const backup = login.save({ key: invite.key, addresses: [...new Set([...mesh.nodeAddresses(), ...invite.addresses])] })
    if (backup) this.#warn(`This machine was in another mesh. That one's key is now in ${backup}.`)

    const early = this.#early!
    this.#early = undefined
    this.#emit({ event: 'ready', name, peerId: mesh.peerId, addresses: mesh.self()!.addresses.map(address => `${address}/p2p/${mesh.peerId}`), cpus, ramGb })
    if (isNewMesh) this.#emit({ event: 'mesh-created', token: encodeToken({ key: invite.key, addresses: mesh.nodeAddresses() }) })
    for (const event of early) this.#emit(event)
  }

  #watchNodes({ mesh }: Node, key: Uint8Array): void {
    const names = new Map<string, string>()
    mesh.on('linked', (peerId, { self }) => {
      if (!self || names.has(peerId)) return
      names.set(peerId, self.name)
      this.request.login.rememberPeers(key, mesh.nodeAddresses())
      this.#emit({ event: 'node-joined', name: self.name, peerId })
    })
    mesh.on('unlinked', peerId => {
      if (names.has(peerId)) this.#emit({ event: 'node-left', name: names.get(peerId)!, peerId })
      names.delete(peerId)
    })
  }

  /** Someone who runs a bare `join` on a second machine most likely meant to join the first. */
  #watchForeignMeshes({ mesh }: Node, known: string[], bare: boolean): void {
    const mentioned = new Set<string>()
    mesh.on('dial-failed', (address, failure) => {
      const subject = known.includes(address) ? address : 'the LAN'
      if (failure !== 'wrong-key' || mentioned.has(subject)) return
      mentioned.add(subject)
      const how = 'To join that one, run `burla-node invite` there, then stop this node and run `burla-node join TOKEN`.'
      if (subject === address) this.#warn(`The node at ${formatAddress(address)} has a different mesh key. ${how}`)
      else if (bare && mesh.nodes.size === 0) this.#warn(`Another mesh is on this LAN, with a node at ${formatAddress(address)}. ${how}`)
    })
  }
}
