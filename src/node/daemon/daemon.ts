import type { Server } from 'node:net'
import { listed } from '../../base/format.js'
import { type Login, mdnsAllowed, peersFromEnvironment } from '../../machine/home/home.js'
import { machineName } from '../../machine/platform/system.js'
import { firstContact, keyWasRejected, unreachableError } from '../../mesh/contact.js'
import { formatAddress, isLoopback } from '../../protocol/addresses.js'
import { ConfigurationError, messageOf } from '../../protocol/errors.js'
import type { Presence } from '../../protocol/messages/membership.js'
import { withoutTag } from '../../protocol/namesakes.js'
import { encodeToken, type Invite, meshIdOf, newMeshKey } from '../../protocol/token.js'
import type { HttpService } from '../http/listen.js'
import { serveMetrics } from '../http/metrics.js'
import { serveHttp } from '../http/server.js'
import { Node } from '../node.js'
import { machineDir, newNode, nodeFile, type SavedNode, type Settings } from '../settings.js'
import { Availability } from './availability.js'
import { type ControlRequest, type DaemonInfo, listenForControl } from './control.js'
import { Departure, type Farewell } from './departure.js'
import type { DaemonEvent } from './events.js'
import { findStranded, macsOf, takeOverFormer } from './former-names.js'
import { Grower } from './grower.js'
import { Neighbours } from './neighbours.js'
import { obstacleToNewMesh } from './new-mesh.js'
import { nodeOptions } from './node-options.js'
import { choosePort, defaultHost } from './port.js'
import { warningsOnReach } from './reach.js'
import { newSeniority, runsFrom, TwinWatch } from './twins.js'

/** Long enough for a LAN. A node that has met nobody by then starts anyway, and keeps trying. */
const CONTACT_MS = 3000
/** Daemons that start at once on one machine can find the same port free. */
const PORT_TRIES = 4

export type { DaemonEvent }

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
  #neighbours: Neighbours | undefined
  #twins: TwinWatch | undefined
  readonly #departure = new Departure()
  #leaving: Promise<Farewell> | undefined
  /** Pending while the node starts, and again while it parts from a twin. */
  #started = Promise.withResolvers<void>()
  readonly #stopped = Promise.withResolvers<void>()
  /** Held back until `ready`, which is always the first event of an identity. */
  #early: DaemonEvent[] | undefined = []

  constructor(private readonly request: JoinRequest) {}

  async start(): Promise<void> {
    const { login, token, isService } = this.request
    this.#control = await listenForControl(login.home, request => this.#handle(request))
    try {
      await this.#lookForFormerNames()
      const given = login.current(token)
      const obstacle = given ? undefined : obstacleToNewMesh(login, isService)
      if (obstacle) throw new ConfigurationError(`${obstacle.message}\n${obstacle.remedy}`)
      await this.#join(given ?? { key: newMeshKey(), addresses: [] }, given === undefined)
    } catch (error) {
      await this.#shutDown()
      throw error
    }
    this.#started.resolve()
  }

  /** Resolves when the daemon has left, whoever told it to. Rejects if it cannot go on. */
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

  async #stopNode(): Promise<void> {
    const node = this.#node
    this.#node = undefined
    this.#twins?.stop()
    this.#availability?.stop()
    this.#http?.close()
    this.#metrics?.close()
    await node?.stop()
  }

  async #shutDown(): Promise<void> {
    await this.#stopNode()
    this.#control?.close()
  }

  async #handle(request: ControlRequest): Promise<DaemonInfo> {
    const farewell = request.command === 'leave' ? await this.leave(request.drainMs, request.isForGood) : undefined
    if (request.command === 'pause' || request.command === 'resume') {
      await this.#started.promise
      this.#setPaused(request.command === 'pause')
    }
    const addresses = this.#early || this.#leaving ? [] : (this.#node?.mesh.nodeAddresses() ?? [])
    const state = this.#availability?.state ?? 'working'
    return { pid: process.pid, addresses, state, progress: this.#departure.progress, ...farewell }
  }

  /** Saved, so that a reboot does not set a paused machine to work. */
  #setPaused(paused: boolean): void {
    this.#availability!.update({ paused })
    this.#save({ paused })
  }

  #save(change: Partial<SavedNode>): void {
    try {
      const file = nodeFile(this.request.login.home)
      file.write({ ...file.read()!, ...change })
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

  async #lookForFormerNames(): Promise<void> {
    const { home } = this.request.login
    if (nodeFile(home).read()?.lastPort !== undefined) return
    const former = await takeOverFormer(home)
    if (former !== undefined)
      this.#warn(
        `This machine’s host name was ${former}. Its node keeps the settings and stored data that it had then.`
      )
    for (const { message, remedy } of await findStranded(home)) this.#warn(`${message} ${remedy}`)
  }

  async #join(invite: Invite, isNewMesh: boolean, triesLeft = PORT_TRIES): Promise<void> {
    const { login, flags } = this.request
    const file = nodeFile(login.home)
    const saved = file.read() ?? newNode()
    const settings = { ...saved.settings, ...flags }
    const { name = machineName(), host = await defaultHost() } = settings
    // Giving the name again is how a user asks for it back.
    const isNameTaken = saved.takenName === name && !('name' in flags)
    const given = [...(settings.peers ?? []), ...peersFromEnvironment(), ...invite.addresses]
    const place = { host, port: await choosePort(host, settings.port, saved.lastPort), addresses: given }
    const mdns = mdnsAllowed() && !isLoopback(host)
    const node = (this.#node = await Node.create({
      ...nodeOptions(login.home, invite.key, settings, message => this.#warn(message)),
      ...place,
      mdns,
      name,
      isNameTaken,
      onNameTaken: shown => this.#onNameTaken(name, shown),
      seed: Buffer.from(saved.seed, 'hex'),
      seniority: newSeniority(machineDir(login.home))
    }))
    const { mesh } = node
    const twins = (this.#twins = new TwinWatch(mesh, invite.key))
    try {
      await this.#serve(node, { key: invite.key, addresses: given }, settings, saved.paused ?? false)
    } catch (error) {
      const hasLostPort = error instanceof Error && error.name === 'UnsupportedListenAddressesError'
      if (!hasLostPort || triesLeft === 1) throw error
      await this.#stopNode()
      return this.#join(invite, isNewMesh, triesLeft - 1)
    }

    const isNewHere = !isNewMesh && meshIdOf(invite.key) !== login.savedMeshId()
    const twin = await twins.settled(firstContact(mesh, mdns && isNewHere, CONTACT_MS))
    if (twin) return this.#partFrom(twin, invite)
    if (isNewHere && keyWasRejected(mesh)) throw unreachableError(mesh)
    for (const message of warningsOnReach(mesh, { ...saved, settings }, isNewHere)) this.#warn(message)
    const runtimes = await node.equipment.docker.provenRuntimes()

    const backup = login.save({
      key: invite.key,
      addresses: [...new Set([...mesh.nodeAddresses(), ...invite.addresses])]
    })
    const takenName = mesh.self()!.name === name ? undefined : name
    file.write({ ...saved, settings, lastPort: mesh.port, takenName, macs: macsOf(host) })
    if (backup) this.#warn(`This machine was in another mesh. That one's key is now in ${backup}.`)
    this.#announceReady(node, runtimes, isNewMesh ? invite.key : undefined)
    void this.#started.promise.then(() => twins.found).then(senior => this.#partWhileRunning(senior, invite))
  }

  async #serve(node: Node, { key, addresses }: Invite, settings: Settings, isPaused: boolean): Promise<void> {
    const { login, token } = this.request
    const { mesh } = node
    this.#neighbours = new Neighbours(mesh, addresses, token === undefined, {
      emit: event => this.#emit(event),
      remember: () => login.rememberPeers(key, mesh.nodeAddresses())
    })
    const grower = new Grower(mesh, node.services.peer.waker, settings, event => this.#emit(event))
    mesh.on('advert', advert => grower.onAdvert(advert))
    this.#availability = new Availability(settings, isPaused, state => {
      node.setAvailability(state)
      this.#emit({ event: 'state', state })
    })
    await this.#availability.start()
    await node.start()
    if (settings.http) this.#http = await serveHttp(settings, node.services, login.home, key)
    if (settings.metrics) this.#metrics = await serveMetrics(settings.metrics, node, login.home)
    const { problem } = node.equipment.gpus
    if (problem) this.#warn(`This node offers no GPUs, because nvidia-smi failed: ${problem}`)
    if (settings.image && settings.runtime !== 'docker') this.#warn('--image has no effect without --runtime docker.')
  }

  #announceReady({ mesh }: Node, runtimes: string[], newKey: Uint8Array | undefined): void {
    const early = this.#early!
    this.#early = undefined
    const { name, cpus, ramGb, gpus, addresses: listening } = mesh.self()!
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
    if (newKey)
      this.#emit({ event: 'mesh-created', token: encodeToken({ key: newKey, addresses: mesh.nodeAddresses() }) })
    for (const event of early) this.#emit(event)
  }

  #onNameTaken(name: string, shown: string): void {
    const isToldWhenReady = this.#early !== undefined
    if (isToldWhenReady) return
    const message = `Another node is named ${name}, so this one is shown as ${shown}. --name gives it a name of its own.`
    this.#emit({ event: 'renamed', name: shown, message })
    this.#save({ takenName: name })
  }

  /** Starts the node again under a new identity, with all that it stores. */
  async #partFrom(senior: Presence, { key, addresses }: Invite): Promise<void> {
    const { home } = this.request.login
    const where = listed(senior.addresses.map(formatAddress))
    if (runsFrom(machineDir(home), senior))
      throw new ConfigurationError(
        `The node at ${where} runs from ${machineDir(home)} too: its machine has this one’s home folder and host name.\nGive each machine a host name of its own, or a BURLA_HOME on its own disk.`
      )
    this.#neighbours!.loseAll()
    await this.#stopNode()
    const file = nodeFile(home)
    file.write({ ...file.read()!, seed: newNode().seed, takenName: withoutTag(senior.name) })
    this.#early = []
    this.#warn(
      `This node had the identity of ${senior.name} at ${where}, as a cloned disk or a copied BURLA_HOME has. It now has its own, and keeps all that it stores.`
    )
    await this.#join({ key, addresses: [...senior.addresses, ...addresses] }, false)
  }

  async #partWhileRunning(senior: Presence, invite: Invite): Promise<void> {
    if (this.#leaving) return
    this.#started = Promise.withResolvers()
    try {
      await this.#partFrom(senior, invite)
      this.#started.resolve()
    } catch (error) {
      await this.#shutDown()
      this.#stopped.reject(error)
    }
  }
}
