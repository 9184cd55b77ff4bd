import { availableParallelism } from 'node:os'
import { present } from '../base/invariant.js'
import { Cache } from '../machine/home/cache.js'
import { Mesh } from '../mesh/mesh.js'
import { Waker } from '../mesh/waker.js'
import { networkCards } from '../protocol/addresses.js'
import { PROTOCOL_VERSION } from '../protocol/limits.js'
import type { NodeAvailability, Presence } from '../protocol/messages/membership.js'
import { nameBeside, taggedName } from '../protocol/namesakes.js'
import { toNeeds } from '../protocol/needs.js'
import { VERSION } from '../protocol/version.js'
import { drive } from '../scheduler/driver.js'
import { measureEveryMs } from '../scheduler/node/memory.js'
import { isDrained, liveAdverts, stepNode } from '../scheduler/node/node.js'
import { freeRoom } from '../scheduler/node/room.js'
import { type NodeEffect, type NodeEvent, NodeState } from '../scheduler/node/state.js'
import type { VolumeOptions } from '../volumes/node-volumes.js'
import { DockerRuntime, type RuntimeChoice } from './docker/docker-runtime.js'
import { JobWorkers } from './job-workers.js'
import { LeaseStreams } from './lease-streams.js'
import { BlobFetcher } from './packages/blob-fetcher.js'
import type { StoreOptions } from './queues/store.js'
import { EquipmentWatch } from './resources/equipment.js'
import { type GpuOffer, Gpus } from './resources/gpus.js'
import { Housemates } from './resources/housemates.js'
import { Interpreters } from './resources/interpreters.js'
import { processCounters, Resources } from './resources/resources.js'
import { WorkerSupply } from './runtime/worker-supply.js'
import { OwnerServices } from './services.js'
import { serveWatchers } from './watch/service.js'
import { UsageLog } from './watch/usage.js'

const TICK_MS = 100
/** Other programs' load is an average, so it is measured before any job asks. */
const IDLE_TICK_MS = 2000
const CORES = availableParallelism()
const CLEARLY_BIGGER = 1.2
/** Each takes about 40 MB while it waits. */
const MAX_SPARE_WORKERS = 4

export interface NodeOptions {
  name: string
  /** Starts with its tag after the name, as after meeting a senior namesake. */
  isNameTaken?: boolean
  onNameTaken?(shown: string): void
  seniority?: string
  /** If not stated, what the machine has free. */
  cpus?: number
  ramGb?: number
  gpus?: GpuOffer
  runtime: RuntimeChoice
  /** For jobs with none, under the `docker` runtime. */
  image?: string
  hasGrowCommand: boolean
  host: string
  port: number
  key: Uint8Array
  seed?: Uint8Array
  addresses: string[]
  mdns: boolean
  home: string
  cacheRoot: string
  cacheGb: number
  /** Without it, the node keeps no detached jobs. */
  store?: Omit<StoreOptions, 'nodeName'>
  /** The file in which it remembers the mesh's nodes. An embedded node has none. */
  membersPath?: string
  volumes: Omit<VolumeOptions, 'nodeName'>
  /** Runs inside a client's process, for that client alone. */
  embedded: boolean
}

/** Runs a node's scheduler against the real mesh and real workers. */
export class Node {
  readonly equipment: EquipmentWatch
  readonly services: OwnerServices
  /** An embedded node has none, since nobody can watch it. */
  readonly usage: UsageLog | undefined
  readonly calls = { done: 0, failed: 0 }
  readonly #state: NodeState
  readonly #dispatch = drive<NodeEvent, NodeEffect>(
    event => this.#step(event),
    effect => this.#perform(effect)
  )
  readonly #resources: Resources
  /** An embedded node has none: its script is the machine's own work. */
  readonly #housemates: Housemates | undefined
  readonly #workers: JobWorkers
  readonly #supply: WorkerSupply
  readonly #cache: Cache
  readonly #fetcher: BlobFetcher
  readonly #streams: LeaseStreams
  readonly #idleTicker = setInterval(() => this.#ticker ?? this.#measure(), IDLE_TICK_MS)
  /** As it is shown: no senior node that this one knows of has the same. */
  #name: string
  #ticker: NodeJS.Timeout | undefined
  #availability: NodeAvailability = 'working'
  #measuredAtMs = -Infinity
  #headroomMb = 0
  #stopped = false

  /** Listen to `mesh`, then call `start`. */
  static async create(options: NodeOptions): Promise<Node> {
    const { host, port, seed } = options
    const mesh = await Mesh.create({
      ...options,
      node: { host, port, seed, describe: () => node.#describe(), adverts: () => liveAdverts(node.#state) }
    })
    const node: Node = new Node(options, mesh)
    return node
  }

  private constructor(
    private readonly options: NodeOptions,
    readonly mesh: Mesh
  ) {
    this.#resources = new Resources(options)
    const capacity = toNeeds(this.#resources.cpus, this.#resources.ramGb)
    // A node that was sized by hand keeps all that it is given.
    const keepsGpus = options.gpus !== undefined || options.cpus !== undefined
    const wish = { home: options.home, keepsGpus }
    const housemates = options.embedded
      ? undefined
      : new Housemates({ ...this.#resources.wish, ...wish }, () => this.#reshare())
    this.#housemates = housemates
    const { peerId } = mesh
    this.#name = options.isNameTaken ? taggedName({ peerId, name: options.name }) : options.name
    const nodeName = (): string => this.#name
    this.#state = new NodeState(
      {
        peerId,
        protocol: PROTOCOL_VERSION,
        get name() {
          return nodeName()
        }
      },
      capacity
    )
    this.#cache = new Cache(options.cacheRoot, {
      maxGb: options.cacheGb,
      shared: options.embedded,
      onEvict: name => this.#fetcher.forget(name)
    })
    this.#fetcher = new BlobFetcher(mesh, this.#cache)
    const spares = options.embedded ? 1 : Math.min(MAX_SPARE_WORKERS, Math.ceil(this.#resources.cpus))
    this.#supply = new WorkerSupply({
      nodeName: this.#name,
      spares: options.runtime === 'docker' ? 0 : spares,
      refill: !options.embedded,
      priority: options.embedded ? 'script' : 'guest',
      ramMb: capacity.ramMb
    })
    const docker = new DockerRuntime({ ...options, ramMb: capacity.ramMb }, mesh, this.#supply)
    this.equipment = new EquipmentWatch(
      new Gpus(options.gpus, housemates?.chooseGpus.bind(housemates)),
      docker,
      new Interpreters(options.runtime !== 'docker'),
      equipment => {
        this.#dispatch({ type: 'equipment', equipment })
        mesh.announce()
      }
    )
    this.usage = options.embedded ? undefined : new UsageLog(this.equipment.gpus)
    const blobs = { cache: this.#cache, fetcher: this.#fetcher }
    this.services = new OwnerServices(
      mesh,
      { ...blobs, docker, waker: new Waker(mesh, options.home, options.key) },
      { ...options, store: options.store && { ...options.store, nodeName }, volumes: { ...options.volumes, nodeName } }
    )
    this.services.peer.traceSender.isOn = !options.embedded
    this.#workers = new JobWorkers(
      {
        ...blobs,
        get nodeName() {
          return nodeName()
        },
        isEmbedded: options.embedded,
        equipment: this.equipment,
        services: this.services,
        leaseOf: jobId => this.#leaseOf(jobId),
        scratchRoot: () => this.#supply.scratchRoot()
      },
      this.#supply,
      this.#dispatch
    )
    this.#streams = new LeaseStreams(mesh, this.#dispatch)
    mesh.on('nodes', () => this.#yieldName())
    mesh.on('advert', advert => this.#dispatch({ type: 'advert', advert }))
    mesh.on('unlinked', owner => this.#supply.used.retire(owner))
  }

  async start(): Promise<void> {
    await this.#housemates?.start()
    await this.services.listen()
    await this.equipment.docker.serve()
    if (this.usage) await serveWatchers(this.mesh, this.usage, this.options.home)
    // An embedded node looks only when a job asks, so that other scripts start quickly.
    if (!this.options.embedded) await this.equipment.start()
    this.#measure()
    await this.mesh.start()
    this.services.supervisor?.wake()
    this.services.volumes.start(() => this.#state.slots.size === 0)
  }

  get isDrained(): boolean {
    return isDrained(this.#state)
  }

  /** Resolves when the workers of every pool here have had their time to run `exit`. */
  endAllJobs(): Promise<void> {
    this.#workers.forgetAll()
    return this.#workers.whenClosed()
  }

  /** A node that is leaving lets its shards finish. For any other reason not to work, it stops them at once. */
  setAvailability(availability: NodeAvailability): void {
    this.#availability = availability
    this.#dispatch({
      type: 'mode',
      mode: availability === 'working' ? 'working' : availability === 'leaving' ? 'draining' : 'evicting'
    })
    if (availability !== 'working') this.#workers.retireIdle(0)
    this.mesh.announce()
  }

  /** Ends its calls at once; their owners run them elsewhere. */
  async stop(): Promise<void> {
    this.#stopped = true
    this.services.supervisor?.stop()
    clearInterval(this.#ticker)
    clearInterval(this.#idleTicker)
    this.usage?.stop()
    this.equipment.docker.stop()
    this.#housemates?.stop()
    await this.endAllJobs()
    // Workers go first: a closed port tells owners that nothing runs here any more.
    await this.#supply.stop()
    this.services.volumes.stop()
    this.services.members?.stop()
    await this.mesh.stop()
  }

  #reshare(): void {
    const housemates = present(this.#housemates, 'only a daemon shares its machine')
    const resources = this.#resources
    if (housemates.hasGpus) void this.equipment.refresh({ gpu: { count: 1 } })
    const cpus = housemates.shareOf('cpus')
    const ramGb = housemates.shareOf('ramGb')
    if (cpus === resources.cpus && ramGb === resources.ramGb) return
    Object.assign(resources, { cpus, ramGb })
    this.#measure()
    this.mesh.announce()
  }

  #yieldName(): void {
    const { mesh, options } = this
    if (this.#name !== options.name) return
    const self = { peerId: mesh.peerId, name: this.#name, seniority: options.seniority }
    this.#name = nameBeside(self, [...new Map([...mesh.reported, ...mesh.nodes]).values()])
    if (this.#name === options.name) return
    mesh.announce()
    options.onNameTaken?.(this.#name)
  }

  #describe(): Omit<Presence, 'peerId' | 'addresses'> {
    const { seniority, host, hasGrowCommand } = this.options
    const { cpus, ramGb, crowdedBy } = this.#resources
    const room = this.#availability === 'working' ? freeRoom(this.#state) : toNeeds(0, 0)
    const { gpus, docker, pythons } = this.equipment
    const held = this.#heldGpus()
    return {
      name: this.#name,
      seniority,
      version: VERSION,
      protocol: PROTOCOL_VERSION,
      platform: process.platform,
      arch: process.arch,
      nodeVersion: process.versions.node,
      runtimes: docker.runtimes,
      dockerProblem: docker.problem,
      gpus: gpus.list.map(gpu => (held.includes(gpu.index) ? { ...gpu, state: 'taken' } : gpu)),
      pythons: pythons.versions,
      borrowsPython: pythons.borrows,
      state: this.#availability,
      cards: networkCards(host),
      hasGrowCommand,
      mountedFolder: this.services.volumes.mountedFolder,
      cpus,
      ramGb,
      freeCpus: Math.max(0, room.milliCpus) / 1000,
      freeRamGb: Number((Math.max(0, room.ramMb) / 1024).toFixed(2)),
      crowdedBy,
      counters: {
        ...processCounters(),
        workers: this.#supply.all.size,
        dhtRecords: this.mesh.store.recordCount,
        bytesFromOwners: this.#fetcher.received.fromOwners,
        bytesFromPeers: this.#fetcher.received.fromPeers,
        ...this.services.volumes.counters
      }
    }
  }

  #leaseOf(jobId: string): { owner: string; epoch: number } | undefined {
    const job = this.#state.jobs.get(jobId)
    return job?.lease && !job.lease.inherited ? { owner: job.advert.owner, epoch: job.lease.epoch } : undefined
  }

  #heldGpus(): number[] {
    return [...this.#state.slots.values()].flatMap(slot => slot.gpus)
  }

  #step(event: NodeEvent): NodeEffect[] {
    if (this.#stopped) return []
    if (event.type === 'report' && event.report.type === 'results') this.calls.done += event.report.count
    if (event.type === 'report' && event.report.type === 'failure') this.calls.failed++
    // Real time, not `awakeMs`: after a freeze, our leases have run out whether we saw it or not.
    const effects = stepNode(this.#state, event, performance.now())
    if (this.#state.jobs.size + this.#state.slots.size > 0) this.#ticker ??= setInterval(() => this.#tick(), TICK_MS)
    else this.#ticker = void clearInterval(this.#ticker)
    return effects
  }

  #tick(): void {
    const nowMs = performance.now()
    if (nowMs - this.#measuredAtMs >= measureEveryMs(this.#state, this.#headroomMb, CORES, nowMs) - TICK_MS / 2)
      this.#measure()
    this.equipment.gpus.noteHeld(this.#heldGpus())
    this.#dispatch({ type: 'tick' })
    this.#workers.retireIdle()
  }

  #measure(): void {
    this.#measuredAtMs = performance.now()
    this.equipment.keepFresh(
      liveAdverts(this.#state).map(advert => advert.needs),
      !this.options.embedded
    )
    const { slots, idleMb, totalMb } = this.#workers.measure()
    const { table } = this.#supply
    const { available, headroomMb } = this.#resources.measure(totalMb, {
      cpuSeconds: () => table.cpuSeconds(),
      isAsleep: () => this.#state.slots.size > 0 && !table.wantsCpu()
    })
    this.#headroomMb = headroomMb
    this.#dispatch({ type: 'available', available })
    const biggerNodeExists = [...this.mesh.nodes.values()].some(
      node => node.ramGb > CLEARLY_BIGGER * this.#resources.ramGb
    )
    this.#dispatch({ type: 'memory', slots, idleMb, headroomMb, biggerNodeExists })
  }

  #perform(effect: NodeEffect): void {
    switch (effect.type) {
      case 'attach':
      case 'send':
      case 'close':
        return this.#streams.perform(effect)
      case 'wake':
        return void setTimeout(() => this.#dispatch({ type: 'wake' }), effect.inMs).unref()
      case 'write-record':
        return void this.mesh.dht.writeLease(effect.record)
      default:
        if (effect.type === 'open-slot') this.equipment.gpus.noteHeld(effect.gpus)
        return this.#workers.perform(effect)
    }
  }
}
