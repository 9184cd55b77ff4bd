import type { Server } from 'node:net'
import { join } from 'node:path'
import { DEFAULT_CACHE_GB } from '../../machine/home/cache.js'
import { type Login, mdnsAllowed, peersFromEnvironment } from '../../machine/home/home.js'
import { machineName } from '../../machine/platform/system.js'
import { firstContact, keyWasRejected, oldNodes, unreachableError } from '../../mesh/contact.js'
import { DEFAULT_PORT, formatAddress, isLoopback } from '../../protocol/addresses.js'
import { ConfigurationError, messageOf } from '../../protocol/errors.js'
import { MAX_MEMBERS, PROTOCOL_VERSION } from '../../protocol/limits.js'
import type { NodeAvailability, Presence } from '../../protocol/messages/membership.js'
import { encodeToken, type Invite, meshIdOf, newMeshKey } from '../../protocol/token.js'
import { oldRelease, otherRelease } from '../../protocol/version.js'
import type { HttpService } from '../http/listen.js'
import { serveMetrics } from '../http/metrics.js'
import { serveHttp } from '../http/server.js'
import { Node } from '../node.js'
import { DEFAULT_KEEP_DAYS, DEFAULT_STORE_GB } from '../queues/space.js'
import { machineDir, newNode, nodeFile, type Settings, volumesDir } from '../settings.js'
import { Availability } from './availability.js'
import { type ControlRequest, type DaemonInfo, listenForControl } from './control.js'
import { Departure, type Farewell } from './departure.js'
import { Grower } from './grower.js'
import { obstacleToNewMesh } from './new-mesh.js'
import { choosePort } from './port.js'

/** Long enough for a LAN. A node that has met nobody by then starts anyway, and keeps trying. */
const CONTACT_MS = 3000
const PEERS_SAVED_AT_ONCE = 6
const SAVE_PEERS_MS = 10_000

export type DaemonEvent =
  | ({ event: 'ready' } & Pick<Presence, 'name' | 'peerId' | 'addresses' | 'cpus' | 'ramGb' | 'gpus' | 'runtimes'>)
  | { event: 'mesh-created'; token: string }
  | { event: 'node-joined' | 'node-left'; name: string; peerId: string }
  | { event: 'state'; state: NodeAvailability }
  | { event: 'grow'; action: string }
  | { event: 'warning' | 'failed' | 'handing-over'; message: string }
  | { event: 'http' | 'metrics'; url: string }
  | { event: 'stopped' }

export interface JoinRequest {
  login: Login
  token: string | undefined
  /** A setting that is present and undefined returns to its default. */
  flags: Settings
  /** Nobody is there to read what it prints. */
  isService: boolean
  emit(event: DaemonEvent): void
}

/** A node with a home: it keeps its identity, its settings and its knowledge of the mesh across restarts. */
export class Daemon {
  #node: Node | undefined
  #http: HttpService | undefined
  #metrics: HttpService | undefined
  #control: Server | undefined
  #availability: Availability | undefined
  readonly #departure = new Departure()
  #leaving: Promise<Farewell> | undefined
  readonly #started = Promise.withResolvers<void>()
  readonly #stopped = Promise.withResolvers<void>()
  /** Held back until `ready`, which is always the first event. */
  #early: DaemonEvent[] | undefined = []

  constructor(private readonly request: JoinRequest) {}

  async start(): Promise<void> {
    const { login, token, isService } = this.request
    const given = login.current(token)
    const obstacle = given ? undefined : obstacleToNewMesh(login, isService)
    if (obstacle) throw new ConfigurationError(`${obstacle.message}\n${obstacle.remedy}`)
    this.#control = await listenForControl(login.home, request => this.#handle(request))
    try {
      await this.#join(given ?? { key: newMeshKey(), addresses: [] }, given === undefined)
    } catch (error) {
      await this.#shutDown()
      throw error
    }
    this.#started.resolve()
  }

  /** Resolves when the daemon has left, whoever told it to. */
  get stopped(): Promise<void> {
    return this.#stopped.promise
  }

  /**
   * Gives running calls, and the handing over of what it keeps, `drainMs` to finish. A second call can only bring the
   * end forward.
   */
  leave(drainMs: number, isForGood = false): Promise<Farewell> {
    this.#departure.endWithin(drainMs)
    this.#departure.isForGood ||= isForGood
    return (this.#leaving ??= this.#departAndStop())
  }

  async #departAndStop(): Promise<Farewell> {
    await this.#started.promise
    this.#availability!.update({ leaving: true })
    const tell = (message: string): void => this.#emit({ event: 'handing-over', message })
    const farewell = await this.#departure.run(this.#node!, tell)
    if (farewell.handedOver) tell(farewell.handedOver)
    for (const sentence of farewell.unfinished) this.#warn(sentence)
    await this.#shutDown()
    this.#emit({ event: 'stopped' })
    // After whoever asked has had its answer.
    setImmediate(this.#stopped.resolve)
    return farewell
  }

  async #shutDown(): Promise<void> {
    this.#availability?.stop()
    this.#http?.close()
    this.#metrics?.close()
    await this.#node?.stop()
    this.#control?.close()
  }

  async #handle(request: ControlRequest): Promise<DaemonInfo> {
    const farewell = request.command === 'leave' ? await this.leave(request.drainMs, request.isForGood) : undefined
    if (request.command === 'pause' || request.command === 'resume') {
      await this.#started.promise
      this.#setPaused(request.command === 'pause')
    }
    const addresses = this.#early || this.#leaving ? [] : this.#node!.mesh.nodeAddresses()
    const state = this.#availability?.state ?? 'working'
    return { pid: process.pid, addresses, state, progress: this.#departure.progress, ...farewell }
  }

  /** Saved, so that a reboot does not set a paused machine to work. */
  #setPaused(paused: boolean): void {
    this.#availability!.update({ paused })
    try {
      const file = nodeFile(this.request.login.home)
      file.write({ ...file.read()!, paused })
    } catch (error) {
      this.#warn(`That will not outlast a restart. ${messageOf(error)}`)
    }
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
    const { growCommand } = settings
    const addresses = [...(settings.peers ?? []), ...peersFromEnvironment(), ...invite.addresses]
    const mdns = mdnsAllowed() && !isLoopback(host)
    const port = await choosePort(host, settings.port, saved.lastPort)
    const identity = { name, key: invite.key, seed: Buffer.from(saved.seed, 'hex') }
    const node = (this.#node = await Node.create({
      ...identity,
      cpus: settings.cpus,
      ramGb: settings.ramGb,
      gpus: settings.gpus,
      runtime: settings.runtime ?? 'auto',
      image: settings.image,
      hasGrowCommand: growCommand !== undefined,
      host,
      port,
      addresses,
      mdns,
      home: login.home,
      store: {
        nodeName: name,
        dir: join(machineDir(login.home), 'queues-1', meshIdOf(invite.key)),
        maxGb: settings.storeGb ?? DEFAULT_STORE_GB,
        keepDays: settings.keepDays ?? DEFAULT_KEEP_DAYS,
        warn: message => this.#warn(message)
      },
      membersPath: join(machineDir(login.home), 'members-1', `${meshIdOf(invite.key)}.json`),
      volumes: {
        nodeName: name,
        dir: volumesDir(login.home, meshIdOf(invite.key)),
        meshId: meshIdOf(invite.key),
        sharedDir: settings.sharedDir,
        isMounted: settings.nfs,
        storeGb: settings.volumeStoreGb,
        cacheGb: settings.volumeCacheGb,
        isShared: false,
        warn: message => this.#warn(message)
      },
      cacheRoot: machineDir(login.home),
      cacheGb,
      embedded: false
    }))
    const { mesh } = node
    this.#watchNodes(node, invite.key)
    this.#watchOldReleases(node)
    this.#watchForeignMeshes(node, addresses, token === undefined)
    const grower = new Grower(mesh, node.services.peer.waker, settings, event => this.#emit(event))
    mesh.on('advert', advert => grower.onAdvert(advert))
    this.#availability = new Availability(settings, saved.paused ?? false, state => {
      node.setAvailability(state)
      this.#emit({ event: 'state', state })
    })
    await this.#availability.start()
    await node.start()
    if (settings.http) this.#http = await serveHttp(settings, node.services, login.home, invite.key)
    if (settings.metrics) this.#metrics = await serveMetrics(settings.metrics, node, login.home)
    const { problem } = node.equipment.gpus
    if (problem) this.#warn(`This node offers no GPUs, because nvidia-smi failed: ${problem}`)
    if (settings.image && settings.runtime !== 'docker') this.#warn('--image has no effect without --runtime docker.')

    const isNewHere = !isNewMesh && meshIdOf(invite.key) !== login.savedMeshId()
    const met = await firstContact(mesh, mdns && isNewHere, CONTACT_MS)
    if (isNewHere && keyWasRejected(mesh)) throw unreachableError(mesh)
    if (isNewHere && !met && oldNodes(mesh).length === 0)
      this.#warn(
        'No other node answers yet. This one keeps trying; check that they are running and that no firewall blocks their port.'
      )
    if (settings.port === undefined && mesh.port !== DEFAULT_PORT && mesh.port !== saved.lastPort) {
      this.#warn(`Port ${DEFAULT_PORT} is in use, so this node listens on ${mesh.port}.`)
    }

    const backup = login.save({
      key: invite.key,
      addresses: [...new Set([...mesh.nodeAddresses(), ...invite.addresses])]
    })
    file.write({ ...saved, settings, lastPort: mesh.port })
    if (backup) this.#warn(`This machine was in another mesh. That one's key is now in ${backup}.`)

    const early = this.#early!
    this.#early = undefined
    const { cpus, ramGb, gpus, runtimes, addresses: listening } = mesh.self()!
    this.#emit({
      event: 'ready',
      name,
      peerId: mesh.peerId,
      addresses: listening.map(address => `${address}/p2p/${mesh.peerId}`),
      cpus,
      ramGb,
      gpus,
      runtimes
    })
    if (this.#http) this.#emit({ event: 'http', url: this.#http.url })
    if (this.#metrics) this.#emit({ event: 'metrics', url: `${this.#metrics.url}/metrics` })
    if (isNewMesh)
      this.#emit({ event: 'mesh-created', token: encodeToken({ key: invite.key, addresses: mesh.nodeAddresses() }) })
    for (const event of early) this.#emit(event)
  }

  #watchNodes({ mesh }: Node, key: Uint8Array): void {
    const names = new Map<string, string>()
    let saving: NodeJS.Timeout | undefined
    const remember = (): void => {
      saving = undefined
      this.request.login.rememberPeers(key, mesh.nodeAddresses())
    }
    mesh.on('linked', (peerId, { self }) => {
      if (!self || names.has(peerId)) return
      names.set(peerId, self.name)
      // Each write waits for the disk, so in a larger mesh those who come together are written together.
      const isAmongFew = names.size <= 2 || mesh.reported.size <= PEERS_SAVED_AT_ONCE
      if (isAmongFew) remember()
      else saving ??= setTimeout(remember, SAVE_PEERS_MS).unref()
      this.#emit({ event: 'node-joined', name: self.name, peerId })
      if (self.protocol !== PROTOCOL_VERSION) this.#warn(`${self.name} is left out: ${otherRelease(self, 'node')}`)
    })
    mesh.on('unlinked', peerId => {
      if (names.has(peerId)) this.#emit({ event: 'node-left', name: names.get(peerId)!, peerId })
      names.delete(peerId)
    })
  }

  #watchOldReleases({ mesh }: Node): void {
    const mentioned = new Set<string>()
    mesh.on('old-release', host => {
      if (mentioned.has(host) || mentioned.size >= MAX_MEMBERS) return
      mentioned.add(host)
      this.#warn(`The node or script at ${host} is left out: ${oldRelease('node')}`)
    })
  }

  /** Someone who runs a bare `join` on a second machine most likely meant to join the first. */
  #watchForeignMeshes({ mesh }: Node, known: string[], bare: boolean): void {
    const mentioned = new Set<string>()
    mesh.on('dial-failed', (address, failure) => {
      const subject = known.includes(address) ? address : 'the LAN'
      if (failure !== 'wrong-key' || mentioned.has(subject)) return
      mentioned.add(subject)
      const how =
        'To join that one, run `burla-node invite` there, then stop this node and run `burla-node join TOKEN`.'
      if (subject === address) this.#warn(`The node at ${formatAddress(address)} has a different mesh key. ${how}`)
      else if (bare && mesh.nodes.size === 0)
        this.#warn(`Another mesh is on this LAN, with a node at ${formatAddress(address)}. ${how}`)
    })
  }
}
