import { debugFor } from '../../base/debug.js'
import { present } from '../../base/invariant.js'
import { Engine } from '../../machine/docker-engine.js'
import { serveBlobs } from '../../mesh/blobs.js'
import { answerLookups } from '../../mesh/image-lookup.js'
import type { Mesh } from '../../mesh/mesh.js'
import { IMAGES } from '../../mesh/protocols.js'
import { BUILDS, Unanswered } from '../../mesh/requests.js'
import { messageOf } from '../../protocol/errors.js'
import type { Fetching, JobImage } from '../../protocol/messages/lease.js'
import type { Needs } from '../../protocol/messages/membership.js'
import { OWNER_LABEL } from '../runtime/containment.js'
import { findNode, type ImageNode } from '../runtime/image-node.js'
import type { ContainerSetup } from '../runtime/worker-container.js'
import type { WorkerSupply } from '../runtime/worker-supply.js'
import { ensureBaseImage } from './base-image.js'
import { ImageBuilder } from './image-builder.js'
import { ImageFetcher } from './image-fetcher.js'
import { Leftovers } from './leftovers.js'

const debug = debugFor('node')

const DEFAULT_PATH = '/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin'
const UPLOADS_AT_ONCE = 2
/** No container of a living daemon stays unstarted for this long. */
const ABANDONED_SECONDS = 600

export type RuntimeChoice = 'auto' | 'process' | 'docker'

interface Connected {
  engine: Engine
  fetcher: ImageFetcher
  builder: ImageBuilder
  /** How many CPUs a container may be limited to; undefined where the engine cannot limit them. */
  cpus: number | undefined
}

/** Remembers the outcome of `make` unless it fails. */
function remembered<T>(cache: Map<string, Promise<T>>, key: string, make: () => Promise<T>): Promise<T> {
  const known = cache.get(key)
  if (known) return known
  const outcome = make().catch((error: unknown) => {
    cache.delete(key)
    throw error
  })
  cache.set(key, outcome)
  return outcome
}

/** A node's use of its Docker engine, which may come and go. */
export class DockerRuntime {
  /** Why containers cannot run here just now. */
  problem: string | undefined = 'it has not looked for an engine'
  /** Kept when the engine goes away. Invariant: it is set whenever there is no `problem`. */
  #connected: Connected | undefined
  readonly leftovers = new Leftovers()
  readonly #nodes = new Map<string, Promise<ImageNode>>()
  readonly #baseImage = new Map<string, Promise<string>>()

  constructor(
    private readonly options: { runtime: RuntimeChoice; image?: string; ramMb: number },
    private readonly mesh: Mesh,
    private readonly supply: WorkerSupply
  ) {}

  get runtimes(): string[] {
    return [...(this.options.runtime === 'docker' ? [] : ['process']), ...(this.problem ? [] : ['docker'])]
  }

  async serve(): Promise<void> {
    await answerLookups(this.mesh, async name => this.#connected?.engine.find(name))
    await serveBlobs(this.mesh, id => this.#connected?.engine.source(id), UPLOADS_AT_ONCE, IMAGES)
    await BUILDS.answer(this.mesh, {
      build: async (recipe, { peerId, signal }) => {
        await this.refresh()
        if (this.problem !== undefined) throw new Unanswered(`it cannot use Docker: ${this.problem}`)
        return this.#usable().builder.build(recipe, peerId, signal)
      }
    })
  }

  async refresh(): Promise<void> {
    try {
      if (this.options.runtime === 'process') throw new Error('it runs with --runtime process')
      const engine = await Engine.connect()
      this.#connected ??= await this.#adopt(engine)
      this.problem = undefined
    } catch (error) {
      const problem = messageOf(error)
        .replace(/\p{Cc}/gu, ' ')
        .slice(0, 128)
      if (problem !== this.problem) debug('cannot use Docker: %s', error)
      this.problem = problem
    }
  }

  /** Ahead of a detached job, whose client may be the only one to have the image. */
  async fetch(image: JobImage, from: string, signal: AbortSignal): Promise<void> {
    await this.#usable().fetcher.ensure(image, from, signal, () => {})
  }

  /** Undefined for a job that runs in plain processes. */
  async prepare(
    job: { image: JobImage | undefined; owner: string; needs: Needs },
    signal: AbortSignal,
    onFetching: (fetching: Fetching) => void
  ): Promise<Omit<ContainerSetup, 'packagesDir'> | undefined> {
    if (!job.image && this.options.runtime !== 'docker') return undefined
    await this.refresh()
    const { engine, fetcher, cpus } = this.#usable()
    const image = job.image ?? { name: this.options.image ?? (await this.#base(engine)) }
    const id = await fetcher.ensure(image, job.owner, signal, onFetching)
    const daemon = this.mesh.peerId
    const node = await remembered(this.#nodes, `${id} ${job.needs.python}`, () =>
      findNode(engine, { id, name: image.name }, this.supply.scratchRoot(), daemon, job.needs.python)
    )
    const config = (await engine.inspect(id))?.Config
    return {
      engine,
      daemon,
      imageId: id,
      node,
      path: config?.Env?.find(entry => entry.startsWith('PATH='))?.slice('PATH='.length) ?? DEFAULT_PATH,
      workingDir: config?.WorkingDir ?? '',
      cpus: cpus && Math.min(cpus, job.needs.milliCpus / 1000),
      ramMb: job.needs.ramMb || this.options.ramMb
    }
  }

  #usable(): Connected {
    if (this.problem !== undefined) throw new Error(`it cannot use Docker: ${this.problem}`)
    return present(this.#connected, 'a node with no Docker problem has an engine')
  }

  async #base(engine: Engine): Promise<string> {
    const name = await remembered(this.#baseImage, '', () => ensureBaseImage(engine))
    // Someone may have pruned it.
    return (await engine.inspect(name)) ? name : ensureBaseImage(engine)
  }

  /** A container that a killed daemon had made and not yet started has no launcher to end it. */
  async #adopt(engine: Engine): Promise<Connected> {
    const { NCPU, CpuCfsQuota, OSType } = (await engine.docker.info()) as {
      NCPU: number
      CpuCfsQuota: boolean
      OSType: string
    }
    if (OSType !== process.platform) throw new Error('containers need a node that runs Linux')
    const ours = await engine.docker.listContainers({ all: true, filters: { label: [OWNER_LABEL] } })
    for (const { Id, Labels, State, Created } of ours) {
      const isAbandoned = ['created', 'exited'].includes(State) && Date.now() / 1000 - Created > ABANDONED_SECONDS
      if (isAbandoned || Labels[OWNER_LABEL] === this.mesh.peerId)
        await engine.docker
          .getContainer(Id)
          .remove({ force: true, v: true })
          .catch(debug.swallow('cannot remove the leftover container %s', Id))
    }
    const fetcher = new ImageFetcher(this.mesh, engine)
    return { engine, fetcher, builder: new ImageBuilder(engine, fetcher), cpus: CpuCfsQuota ? NCPU : undefined }
  }
}
