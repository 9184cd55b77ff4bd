import { messageOf } from '../protocol/errors.js'
import { Cache } from '../protocol/home/cache.js'
import { PROTOCOL_VERSION } from '../protocol/limits.js'
import { serveBlobs } from '../protocol/mesh/blobs.js'
import type { Channel } from '../protocol/mesh/channel.js'
import { Mesh } from '../protocol/mesh/mesh.js'
import { isUrgent, LEASE_AT_NODE } from '../protocol/mesh/protocols.js'
import type { NodeMessage, OwnerMessage } from '../protocol/messages/lease.js'
import type { Presence } from '../protocol/messages/membership.js'
import { VERSION } from '../protocol/version.js'
import { drive } from '../scheduler/driver.js'
import { toNeeds } from '../scheduler/fit.js'
import { liveAdverts, stepNode } from '../scheduler/node/node.js'
import { freeRoom } from '../scheduler/node/placement.js'
import { type NodeEffect, type NodeEvent, NodeState } from '../scheduler/node/state.js'
import { type Prepare, setUpJob } from './job-setup.js'
import { BlobFetcher } from './packages/blob-fetcher.js'
import { Pool } from './runtime/pool.js'
import { WorkerSupply } from './runtime/worker-supply.js'

const TICK_MS = 50
/** Each takes about 40 MB while it waits. */
const MAX_SPARE_WORKERS = 4
const UPLOADS_AT_ONCE = 2

export interface NodeOptions {
  name: string
  cpus: number
  ramGb: number
  host: string
  port: number
  key: Uint8Array
  seed?: Uint8Array
  addresses: string[]
  mdns: boolean
  cacheRoot: string
  cacheGb: number
  /** Runs inside a client's process, for that client alone. */
  embedded: boolean
}

/** Runs a node's scheduler against the real mesh and real workers. */
export class Node {
  readonly #state: NodeState
  readonly #raise = drive<NodeEvent, NodeEffect>(event => this.#step(event), effect => this.#perform(effect))
  readonly #supply: WorkerSupply
  readonly #cache: Cache
  readonly #fetcher: BlobFetcher
  readonly #channels = new Map<string, Channel<OwnerMessage, NodeMessage>>()
  readonly #jobs = new Map<string, { ended: AbortController; pool?: Pool }>()
  #ticker: NodeJS.Timeout | undefined
  #stopped = false

  /** Listen to `mesh`, then call `start`. */
  static async create(options: NodeOptions): Promise<Node> {
    const { host, port, seed } = options
    const mesh = await Mesh.create({ ...options, node: { host, port, seed, describe: () => node.#describe(), adverts: () => liveAdverts(node.#state) } })
    const node: Node = new Node(options, mesh)
    return node
  }

  private constructor(
    private readonly options: NodeOptions,
    readonly mesh: Mesh
  ) {
    const capacity = toNeeds(options.cpus, options.ramGb)
    this.#state = new NodeState({ peerId: mesh.peerId, name: options.name, protocol: PROTOCOL_VERSION }, capacity)
    this.#cache = new Cache(options.cacheRoot, { maxGb: options.cacheGb, shared: options.embedded, onEvict: name => this.#fetcher.forget(name) })
    this.#fetcher = new BlobFetcher(mesh, this.#cache)
    const spares = options.embedded ? 1 : Math.min(MAX_SPARE_WORKERS, Math.ceil(options.cpus))
    this.#supply = new WorkerSupply({ nodeName: options.name, spares, refill: !options.embedded, ramMb: capacity.ramMb })
    mesh.on('advert', advert => this.#raise({ type: 'advert', advert }))
    mesh.on('linked', owner => this.#raise({ type: 'owner-linked', owner }))
    mesh.on('unlinked', owner => this.#supply.retireThoseOf(owner))
  }

  async start(): Promise<void> {
    await serveBlobs(this.mesh, hash => this.#cache.source(hash), UPLOADS_AT_ONCE)
    await this.mesh.start()
  }

  /** Ends its calls at once; their owners run them elsewhere. */
  async stop(): Promise<void> {
    this.#stopped = true
    clearInterval(this.#ticker)
    for (const { ended } of this.#jobs.values()) ended.abort()
    // Workers go first: a closed port tells owners that nothing runs here any more.
    await this.#supply.stop()
    await this.mesh.stop()
  }

  #describe(): Omit<Presence, 'peerId' | 'addresses'> {
    const { name, cpus, ramGb } = this.options
    const room = freeRoom(this.#state)
    return {
      name,
      version: VERSION,
      protocol: PROTOCOL_VERSION,
      platform: process.platform,
      arch: process.arch,
      nodeVersion: process.versions.node,
      runtimes: ['process'],
      cpus,
      ramGb,
      freeCpus: Math.max(0, room.milliCpus) / 1000,
      freeRamGb: Number((Math.max(0, room.ramMb) / 1024).toFixed(2)),
      counters: { workers: this.#supply.count, dhtRecords: this.mesh.store.recordCount, bytesFromOwners: this.#fetcher.received.fromOwners, bytesFromPeers: this.#fetcher.received.fromPeers }
    }
  }

  #step(event: NodeEvent): NodeEffect[] {
    if (this.#stopped) return []
    // Real time, not `awakeMs`: after a freeze, our leases have run out whether we saw it or not.
    const effects = stepNode(this.#state, event, performance.now())
    if (this.#state.jobs.size + this.#state.slots.size > 0) this.#ticker ??= setInterval(() => this.#tick(), TICK_MS)
    else this.#ticker = void clearInterval(this.#ticker)
    return effects
  }

  #tick(): void {
    this.#raise({ type: 'tick' })
    for (const { pool } of this.#jobs.values()) pool?.retireIdle()
  }

  #perform(effect: NodeEffect): void {
    switch (effect.type) {
      case 'attach':
        return this.#attach(effect)
      case 'send':
        return this.#channels.get(effect.jobId)?.send(effect.message, isUrgent(effect.message))
      case 'close':
        void this.#channels.get(effect.jobId)?.close()
        return void this.#channels.delete(effect.jobId)
      case 'prepare':
        return void this.#prepare(effect)
      case 'run':
        return this.#jobs.get(effect.jobId)!.pool!.run(effect.run, effect.shard)
      case 'stop':
        for (const { pool } of this.#jobs.values()) pool?.stop(effect.run)
        return
      case 'throttle':
        return this.#jobs.get(effect.jobId)?.pool?.setPaused(effect.on)
      case 'write-record':
        return void this.mesh.dht.writeLease(effect.record)
      case 'forget':
        return this.#forget(effect.jobId)
    }
  }

  #attach({ jobId, owner, message }: Extract<NodeEffect, { type: 'attach' }>): void {
    this.#channels.get(jobId)?.abort()
    const channel = this.mesh.open<OwnerMessage, NodeMessage>(owner, LEASE_AT_NODE)
    this.#channels.set(jobId, channel)
    channel.send(message)
    channel.listen({
      onMessage: received => this.#raise({ type: 'message', jobId, message: received }),
      onBytes: () => this.#raise({ type: 'heard', jobId }),
      onClose: () => {
        this.#channels.delete(jobId)
        this.#raise({ type: 'stream-closed', jobId })
      }
    })
  }

  async #prepare(prepare: Prepare): Promise<void> {
    const { jobId } = prepare
    this.#forget(jobId)
    const job: { ended: AbortController; pool?: Pool } = { ended: new AbortController() }
    this.#jobs.set(jobId, job)
    try {
      const setup = await setUpJob(prepare, { nodeName: this.options.name, cache: this.#cache, fetcher: this.#fetcher }, job.ended.signal)
      if (job.ended.signal.aborted) return
      job.pool = new Pool(setup, this.#supply, this.#raise)
      this.#raise({ type: 'prepared', jobId })
    } catch (error) {
      if (!job.ended.signal.aborted) this.#raise({ type: 'unable', jobId, reason: messageOf(error).slice(0, 2000) })
    }
  }

  #forget(jobId: string): void {
    const job = this.#jobs.get(jobId)
    this.#jobs.delete(jobId)
    job?.pool?.close()
    job?.ended.abort()
  }
}
