import { existsSync } from 'node:fs'
import { join } from 'node:path'
import { debugFor } from '../base/debug.js'
import { retry } from '../base/retry.js'
import { COMMITS, Unanswered, VOLUMES } from '../mesh/requests.js'
import { ConfigurationError } from '../protocol/errors.js'
import type { Changes } from '../protocol/messages/volume.js'
import { markAsMounted } from './checkout/mounted.js'
import { Depot, type DepotOptions } from './depot.js'
import { serveContent } from './transfer/content.js'
import type { VolumeMesh } from './transfer/volume-mesh.js'
import { MirroredStorage } from './views/mirrored-storage.js'
import { MountedStorage } from './views/mounted-storage.js'
import { ViewStorage } from './views/view-storage.js'
import { type VolumeJob, WorkerVolumes } from './views/worker-volumes.js'

const debug = debugFor('volume')

const RETRY_MS = 250
/** For commits that this node has missed while it stayed linked. */
const CATCH_UP_EVERY_MS = 30_000

export interface VolumeOptions extends DepotOptions {
  /** `sharedDir` is a folder that every machine mounts. */
  isMounted?: boolean
}

export interface JobOnNode extends VolumeJob {
  jobId: string
  /** Undefined while this node holds no lease of the job. */
  leaseOf: (jobId: string) => { owner: string; epoch: number } | undefined
  scratchRoot: () => string
  notify: (text: string) => void
}

export type OpenVolumes = (notify: (shard: number | undefined, text: string) => void) => WorkerVolumes

/** What a node does for volumes. Until the mesh has one, that is next to nothing. */
export class NodeVolumes {
  readonly mountedFolder: string | undefined
  #depot: Promise<Depot> | undefined
  #started: Depot | undefined
  #sentBytes = 0
  #ticker: NodeJS.Timeout | undefined

  constructor(
    private readonly volumes: VolumeMesh,
    private readonly options: VolumeOptions
  ) {
    if (options.isMounted && options.sharedDir === undefined)
      throw new ConfigurationError('--nfs needs --shared-dir, with the folder that every machine mounts.')
    this.mountedFolder = options.isMounted ? markAsMounted({ dir: options.sharedDir!, isChosen: true }) : undefined
  }

  /** Since the node started. */
  get counters(): Record<string, number> {
    return { volumeBytesSent: this.#sentBytes, volumeBytesReceived: this.#started?.store.receivedBytes ?? 0 }
  }

  /** Before the mesh starts. */
  async listen(): Promise<void> {
    const { volumes, options } = this
    const { mesh } = volumes
    if (this.mountedFolder) return
    const hasAny = (): boolean => this.#depot !== undefined || existsSync(join(options.dir, 'catalogues'))
    await serveContent(mesh, {
      find: async hash => (await this.#open()).store.find(hash) ?? volumes.find(hash),
      onSent: (_, bytes) => void (this.#sentBytes += bytes)
    })
    await VOLUMES.answer(mesh, {
      summaries: async ({ volume }) => (hasAny() ? (await this.#open()).catalogues.summaries(volume) : []),
      compare: async ({ volume, digests, from }) =>
        (await this.#open()).catalogues.of(volume).differingFrom(digests, from),
      list: async ({ volume, under, from }) =>
        (await (await this.#open()).catalogues.fresh(volume, from === 0 ? 0 : Infinity)).list(under, from),
      keep: async (ask, { signal }) => (await this.#open()).keep(ask, signal).then(() => ({})),
      apply: async ({ volume, versions }) =>
        (await this.#open()).catalogues
          .of(volume)
          .merge(versions)
          .then(() => ({})),
      verify: async ({ hash }) => (await this.#open()).store.verify(hash).then(() => ({}))
    })
    if (options.isShared) return
    mesh.on('linked', peerId => this.#catchUpWith(peerId))
    this.#ticker = setInterval(
      () => this.#catchUpWith([...mesh.nodes.keys()][Math.floor(Math.random() * mesh.nodes.size)]),
      CATCH_UP_EVERY_MS
    )
    if (hasAny() || options.sharedDir !== undefined) await this.#open()
  }

  /** Once the mesh has started. */
  start(): void {
    void this.#started?.mirror?.follow()
  }

  stop(): void {
    clearInterval(this.#ticker)
    this.#started?.stop()
  }

  /** Throws if this node cannot give a job its volumes. */
  async prepare(job: JobOnNode): Promise<OpenVolumes> {
    if (this.volumes.mountedFolder() !== this.mountedFolder)
      throw new ConfigurationError(
        'other nodes keep volumes in a folder that all mount, and it does not run with --shared-dir and --nfs'
      )
    const dirs = { dir: this.options.sharedDir!, isChosen: true }
    if (this.mountedFolder) return () => new WorkerVolumes(job.scratchRoot(), job, () => new MountedStorage(dirs))
    const depot = await this.#open()
    const commit = (changes: Changes, signal: AbortSignal): Promise<void> => this.#commitFor(job, changes, signal)
    const literal = job.inContainer ? undefined : job.attachments.find(one => one.isLiteral)
    const direct = literal?.at === this.options.sharedDir ? literal : undefined
    // An embedded node's workers have the script's own files.
    if (literal && !direct && !this.options.isShared)
      job.notify(
        `${literal.at} is an ordinary folder on ${this.options.nodeName}. To share it, run that node with --shared-dir ${literal.at}.`
      )
    return notify =>
      new WorkerVolumes(depot.workDir, { ...job, direct }, dir => {
        const views = new ViewStorage(dir, depot, { commit, notify })
        return direct ? new MirroredStorage(depot.mirror!, views) : views
      })
  }

  #open(): Promise<Depot> {
    const open = async (): Promise<Depot> => {
      const depot = new Depot(this.volumes, this.options)
      await depot.start().catch((error: unknown) => {
        depot.stop()
        throw error
      })
      return (this.#started = depot)
    }
    return (this.#depot ??= open().catch((error: unknown) => {
      this.#depot = undefined
      throw error
    }))
  }

  #catchUpWith(peerId: string | undefined): void {
    const catchUp = async (): Promise<void> => {
      const summaries = await this.volumes.ask(peerId!, 'summaries', {})
      if (summaries.length > 0) await (await this.#open()).catalogues.pull(peerId!, summaries)
    }
    // It is tried again before anything is read.
    if (this.volumes.nodes().some(node => node.peerId === peerId)) catchUp().catch(() => {})
  }

  /** The owner may be out of reach for a while, or be replaced. If the lease ends, so does the worker that waits. */
  async #commitFor(job: JobOnNode, changes: Changes, signal: AbortSignal): Promise<void> {
    const { jobId } = job
    const askOwner = async (): Promise<void> => {
      const lease = job.leaseOf(jobId)
      if (!lease) throw new Unanswered('this node holds no lease of the job')
      await COMMITS.request(this.volumes.mesh, lease.owner, 'commit', { jobId, epoch: lease.epoch, changes }, signal)
    }
    try {
      await retry(askOwner, {
        everyMs: RETRY_MS,
        signal,
        when: error => error instanceof Unanswered,
        log: debug.swallow('job %s: a commit waits for the owner', jobId)
      })
    } catch (error) {
      debug('job %s: a commit was %s: %s', jobId, signal.aborted ? 'given up' : 'refused', error)
      throw error
    }
  }
}
