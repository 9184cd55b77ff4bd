import { existsSync } from 'node:fs'
import { join } from 'node:path'
import { debugFor } from '../base/debug.js'
import { retry } from '../base/retry.js'
import { COMMITS, Unanswered, VOLUMES } from '../mesh/requests.js'
import { ConfigurationError } from '../protocol/errors.js'
import type { ProjectSpec } from '../protocol/messages/project.js'
import type { VolumeDirs } from '../protocol/messages/volume-orders.js'
import type { Attachment, Changes } from '../protocol/messages/volume.js'
import { DEFAULT_MOUNT, DEFAULT_VOLUME } from '../protocol/volume-names.js'
import { markAsMounted } from './checkout/mounted.js'
import { Depot, type DepotHooks, type DepotOptions } from './depot.js'
import { isShutOutByModes, type OpenUp } from './files/tree.js'
import { volumeHandlers } from './handlers.js'
import { askerOfOwner, type ProjectSource, ScriptSource, sharesFolder, StoredSource } from './project/sources.js'
import { serveContent } from './transfer/content.js'
import type { VolumeMesh } from './transfer/volume-mesh.js'
import { HandOver, type Leaving } from './upkeep/hand-over.js'
import { MirroredStorage } from './views/mirrored-storage.js'
import { MountedStorage } from './views/mounted-storage.js'
import { ViewStorage } from './views/view-storage.js'
import { type Storage, type VolumeJob, WorkerVolumes } from './views/worker-volumes.js'

const debug = debugFor('volume')

const RETRY_MS = 250
/** For commits that this node has missed while it stayed linked. */
const CATCH_UP_EVERY_MS = 30_000

export interface VolumeOptions extends DepotOptions {
  /** `sharedDir` is a folder that every machine mounts. */
  isMounted?: boolean
}

export interface JobOnNode extends Pick<VolumeJob, 'inContainer' | 'isPool'> {
  jobId: string
  owner: string
  /** Aborted when the job has ended here. */
  signal: AbortSignal
  /** Undefined while this node holds no lease of the job. */
  leaseOf: (jobId: string) => { owner: string; epoch: number } | undefined
  scratchRoot: () => string
  notify: (text: string) => void
}

export type OpenVolumes = (notify: (shard: number | undefined, text: string) => void, openUp?: OpenUp) => WorkerVolumes

/** What a node does for volumes. Until the mesh has one, that is next to nothing. */
export class NodeVolumes {
  /** With `--nfs`: the id of the folder that every machine mounts. */
  readonly mountedFolder: string | undefined
  /** With `--nfs`: that folder. The node then has a depot only for the files of scripts. */
  readonly #mountedDirs: VolumeDirs | undefined
  /** Set at first need, and cleared if the depot fails to start, so that the next need tries again. */
  #depot: Promise<Depot> | undefined
  /** What `#depot` has resolved to. */
  #started: Depot | undefined
  #sentBytes = 0
  /** Whether the node runs no calls. */
  #isIdle = (): boolean => false
  #ticker: NodeJS.Timeout | undefined

  constructor(
    private readonly volumes: VolumeMesh,
    private readonly options: VolumeOptions,
    private readonly hooks: DepotHooks
  ) {
    if (!options.isMounted) return
    if (options.sharedDir === undefined)
      throw new ConfigurationError('--nfs needs --shared-dir, with the folder that every machine mounts.')
    this.#mountedDirs = { dir: options.sharedDir, isChosen: true }
    this.mountedFolder = markAsMounted(this.#mountedDirs)
  }

  get sharedDir(): string | undefined {
    return this.options.sharedDir
  }

  /** Where workers' folders are. */
  get ownDirs(): string[] {
    return [this.options.dir, this.options.sharedDir ?? []].flat()
  }

  /** Since the node started. */
  get counters(): Record<string, number> {
    return { volumeBytesSent: this.#sentBytes, volumeBytesReceived: this.#started?.store.receivedBytes ?? 0 }
  }

  /** Before the mesh starts. */
  async listen(): Promise<void> {
    const { volumes, options } = this
    const { mesh } = volumes
    await serveContent(mesh, {
      find: async hash => {
        const { store } = await this.#open()
        return store.find(hash) ?? volumes.find(hash)
      },
      onSent: (_, bytes) => {
        this.#sentBytes += bytes
      }
    })
    if (this.mountedFolder) return
    await VOLUMES.answer(
      mesh,
      volumeHandlers(
        () => this.#open(),
        () => this.#hasAnyVolume()
      )
    )
    if (options.isShared) return
    mesh.on('linked', peerId => this.#catchUpWith(peerId))
    this.#ticker = setInterval(() => {
      const peerIds = [...mesh.nodes.keys()]
      const anyPeerId = peerIds[Math.floor(Math.random() * peerIds.length)]
      if (anyPeerId !== undefined) this.#catchUpWith(anyPeerId)
    }, CATCH_UP_EVERY_MS)
    if (this.#hasAnyVolume() || options.sharedDir !== undefined) await this.#open()
  }

  /** Once the mesh has started. */
  start(isIdle: () => boolean): void {
    this.#isIdle = isIdle
    void this.#started?.mirror?.follow()
  }

  /** Resolves to sentences on the files that are left with too few copies. */
  handOver(leaving: Leaving): Promise<string[]> {
    return this.#started ? new HandOver(this.#started, leaving).run() : Promise.resolve([])
  }

  stop(): void {
    clearInterval(this.#ticker)
    this.#started?.stop()
  }

  /** What a node has for Python's environments. */
  forEnvironments(): Promise<Pick<Depot, 'environments' | 'layouts' | 'projects' | 'workDir'>> {
    return this.#open()
  }

  /** Whether calls can work in the script's folder itself. */
  shares({ jobId, owner, signal }: JobOnNode, project: ProjectSpec): Promise<boolean> {
    const isDetached = project.snapshot !== undefined
    if (isDetached) return Promise.resolve(false)
    // An embedded node is its script.
    if (this.options.isShared) return Promise.resolve(true)
    return sharesFolder(project, askerOfOwner(this.volumes, owner, jobId, signal))
  }

  /** Throws if this node cannot give a job its volumes. With `copied`, workers get copies of the script's folder. */
  async prepare(job: JobOnNode, named: Attachment[] | undefined, copied?: ProjectSpec): Promise<OpenVolumes> {
    if (named && this.volumes.mountedFolder() !== this.mountedFolder)
      throw new ConfigurationError(
        'other nodes keep volumes in a folder that all mount, and it does not run with --shared-dir and --nfs'
      )
    const { inContainer, isPool } = job
    const attachments = (named ?? []).map(one => (this.#needsPath(one, inContainer) ? one : { ...one, at: undefined }))
    const dirs = this.#mountedDirs
    if (dirs && !copied) {
      const terms = { attachments, inContainer, isPool }
      return notify => new WorkerVolumes(job.scratchRoot(), terms, () => new MountedStorage(dirs), notify)
    }
    const depot = await this.#open()
    depot.store.makeFolders()
    const said = new Set<string>()
    const notifyOnce = (text: string): void => {
      if (!said.has(text)) job.notify(text)
      said.add(text)
    }
    const commit = (changes: Changes, signal: AbortSignal): Promise<void> => this.#commitFor(job, changes, signal)
    const { mirror, projects: cache, views } = depot
    const isDirect = ({ name, at }: Attachment): boolean => name === DEFAULT_VOLUME && at === mirror?.dir
    const direct = mirror && !inContainer ? attachments.find(isDirect) : undefined
    const project = copied && {
      spec: copied,
      source: await this.#sourceFor(job, copied, depot),
      cache,
      views,
      notifyOnce
    }
    const terms = { attachments, inContainer, isPool, direct }
    return (notify, given) => {
      const openUp = inContainer && isShutOutByModes() ? given : undefined
      const storageIn = (dir: string): Storage => {
        if (dirs) return new MountedStorage(dirs)
        const own = new ViewStorage(dir, depot, { commit, notify, notifyOnce, openUp })
        return mirror && direct ? new MirroredStorage(mirror, own, notifyOnce) : own
      }
      return new WorkerVolumes(
        depot.workDir,
        { ...terms, project: project && { ...project, openUp } },
        storageIn,
        notify
      )
    }
  }

  /** An embedded node's workers have the script's own files, so a `/workspace/shared` that is there stays as it is. */
  isOwnFolder(at: string | undefined): boolean {
    return this.options.isShared && at === DEFAULT_MOUNT && existsSync(at)
  }

  #needsPath({ at, isLiteral }: Attachment, inContainer: boolean): boolean {
    return inContainer || (isLiteral === true && !this.isOwnFolder(at))
  }

  async #sourceFor({ jobId, owner, signal }: JobOnNode, spec: ProjectSpec, depot: Depot): Promise<ProjectSource> {
    const source = spec.snapshot
      ? new StoredSource(spec, spec.snapshot, this.volumes, depot.projects)
      : new ScriptSource(spec, owner, askerOfOwner(this.volumes, owner, jobId, signal), depot.projects)
    // A job whose files are out of reach gets no slot, and an owner hears what this node has of a large folder before it
    // gives it work. Otherwise the workers start while the script looks at its folder.
    const mustKnowFirst = spec.snapshot !== undefined || depot.projects.snapshotOf(spec.key)?.snapshot.isLazy === true
    if (mustKnowFirst) await source.latest(signal)
    return source
  }

  #hasAnyVolume(): boolean {
    return this.#depot !== undefined || existsSync(join(this.options.dir, 'catalogues'))
  }

  #open(): Promise<Depot> {
    this.#depot ??= this.#startDepot().catch((error: unknown) => {
      this.#depot = undefined
      throw error
    })
    return this.#depot
  }

  async #startDepot(): Promise<Depot> {
    const options = this.#mountedDirs ? { ...this.options, sharedDir: undefined } : this.options
    const depot = new Depot(this.volumes, options, () => this.#isIdle(), this.hooks)
    try {
      await depot.start()
    } catch (error) {
      depot.stop()
      throw error
    }
    this.#started = depot
    return depot
  }

  #catchUpWith(peerId: string): void {
    const keepsVolumes = this.volumes.nodes().some(node => node.peerId === peerId)
    if (!keepsVolumes) return
    const catchUp = async (): Promise<void> => {
      const summaries = await this.volumes.ask(peerId, 'summaries', {})
      if (summaries.length === 0) return
      const { catalogues } = await this.#open()
      await catalogues.pull(peerId, summaries)
    }
    // It is tried again before anything is read.
    catchUp().catch(debug.swallow('cannot catch up with %s', peerId))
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
