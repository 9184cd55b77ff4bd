import { EventEmitter, once } from 'node:events'
import { setTimeout as sleep } from 'node:timers/promises'
import { debugFor } from '../../base/debug.js'
import { Engine, type EngineTraits } from '../../machine/docker-engine.js'
import { NoEngineError } from '../../machine/docker-sockets.js'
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
import { machineDir } from '../settings.js'
import { ensureBaseImage } from './base-image.js'
import { emptyFolder, tryContainer } from './chores.js'
import { EngineSession } from './engine-session.js'
import { ImageBuilder } from './image-builder.js'
import { ImageFetcher } from './image-fetcher.js'
import { ImageIds } from './image-ids.js'
import { Leftovers } from './leftovers.js'

const debug = debugFor('node')

const DEFAULT_PATH = '/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin'
const UPLOADS_AT_ONCE = 2
/** No container of a living daemon stays unstarted for this long. */
const ABANDONED_SECONDS = 600
const LOOK_EVERY_MS = 1000
/** The pause after a failed trial doubles up to this, since each one starts a container. */
const MOST_BETWEEN_TRIALS_MS = 60_000
/** For this long after an engine has stopped, new jobs wait for it too. */
const EXPECTED_BACK_MS = 60_000
const READY_WAITS_MS = 3000
/** How often one step is begun again because the engine has stopped during it. */
const MAX_RESTARTS = 5

export type RuntimeChoice = 'auto' | 'process' | 'docker'

interface Connected {
  session: EngineSession
  engine: Engine
  traits: EngineTraits
  fetcher: ImageFetcher
  builder: ImageBuilder
  nodes: Map<string, Promise<ImageNode>>
  baseImage: Map<string, Promise<string>>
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

async function baseImageIn({ engine, baseImage }: Connected): Promise<string> {
  const name = await remembered(baseImage, '', () => ensureBaseImage(engine))
  // Someone may have pruned it.
  return (await engine.inspect(name)) ? name : ensureBaseImage(engine)
}

/** A node's use of its Docker engine, which may come and go. */
export class DockerRuntime extends EventEmitter<{ change: [] }> {
  /** Why containers cannot run here just now. Invariant: it is undefined exactly while `#connected` is set. */
  problem: string | undefined = 'it has not looked for an engine'
  readonly leftovers = new Leftovers()
  #connected: Connected | undefined
  #connecting: Promise<void> | undefined
  /** Until then, the node offers Docker in spite of its `problem`, and jobs wait. */
  #expectedUntilMs = -Infinity
  /** Set while there is no engine, for the next look. */
  #timer: NodeJS.Timeout | undefined
  /** In a row. */
  #failedTrials = 0
  #hasHadEngine = false
  #isStopped = false

  constructor(
    private readonly options: { runtime: RuntimeChoice; image?: string; ramMb: number; home: string },
    private readonly mesh: Mesh,
    private readonly supply: WorkerSupply
  ) {
    super()
    this.setMaxListeners(0)
  }

  get isRequired(): boolean {
    return this.options.runtime === 'docker'
  }

  get runtimes(): string[] {
    return this.#runtimes(this.#connected !== undefined || this.#isExpected)
  }

  /** Without an engine that is only expected. It gives a trial that is under way a moment to end. */
  async provenRuntimes(): Promise<string[]> {
    await Promise.race([this.#connecting, sleep(READY_WAITS_MS, undefined, { ref: false })])
    return this.#runtimes(this.#connected !== undefined)
  }

  async serve(): Promise<void> {
    // An engine that is still being tried may be the only one to have the image.
    const reached = async (): Promise<Engine | undefined> =>
      this.#connected?.engine ?? (this.#isExpected ? Engine.connect() : undefined)
    await answerLookups(this.mesh, async name => (await reached())?.find(name))
    await serveBlobs(this.mesh, id => this.#connected?.fetcher.source(id), UPLOADS_AT_ONCE, IMAGES)
    await BUILDS.answer(this.mesh, {
      build: (recipe, { peerId, signal }) =>
        this.#withEngine(({ builder }) => builder.build(recipe, peerId, signal), signal, Unanswered)
    })
  }

  /** For a node that is starting, and does not wait for the outcome. Jobs with an image do. */
  startLooking(): void {
    if (this.options.runtime !== 'process') this.#expect('it is trying its engine')
    void this.refresh()
  }

  /** With no engine, looks for one now. */
  async refresh(): Promise<void> {
    if (this.options.runtime === 'process') return this.#noteProblem('it runs with --runtime process')
    if (this.#connected || this.#isStopped) return
    this.#connecting ??= this.#connect()
    await this.#connecting
  }

  stop(): void {
    this.#isStopped = true
    clearTimeout(this.#timer)
    this.#connected?.session.close()
  }

  /** Ahead of a detached job, whose client may be the only one to have the image. */
  async fetch(image: JobImage, from: string, signal: AbortSignal): Promise<void> {
    await this.#withEngine(({ fetcher }) => fetcher.ensure(image, from, signal, () => {}), signal, Error)
  }

  /** Undefined for a job that runs in plain processes. It waits for an engine for as long as the job's owner does. */
  async prepare(
    job: { image: JobImage | undefined; owner: string; needs: Needs },
    signal: AbortSignal,
    onFetching: (fetching: Fetching) => void
  ): Promise<Omit<ContainerSetup, 'packagesDir'> | undefined> {
    if (!job.image && !this.isRequired) return undefined
    return this.#withEngine(async connected => {
      const { engine, traits, fetcher, nodes } = connected
      const image = job.image ?? { name: this.options.image ?? (await baseImageIn(connected)) }
      const id = await fetcher.ensure(image, job.owner, signal, onFetching)
      const daemon = this.mesh.peerId
      const node = await remembered(nodes, `${id} ${job.needs.python}`, () =>
        findNode(engine, { id, name: image.name }, this.supply.scratchRoot(), daemon, job.needs.python)
      )
      const config = (await engine.inspect(id))?.Config
      return {
        session: () => this.#connected?.session,
        traits,
        daemon,
        imageId: id,
        node,
        path: config?.Env?.find(entry => entry.startsWith('PATH='))?.slice('PATH='.length) ?? DEFAULT_PATH,
        workingDir: config?.WorkingDir ?? '',
        cpus: traits.cpus && Math.min(traits.cpus, job.needs.milliCpus / 1000),
        ramMb: job.needs.ramMb || this.options.ramMb
      }
    }, signal)
  }

  get #isExpected(): boolean {
    return performance.now() < this.#expectedUntilMs
  }

  #runtimes(hasDocker: boolean): string[] {
    return [...(this.isRequired ? [] : ['process']), ...(hasDocker ? ['docker'] : [])]
  }

  /** Begins `action` again if the engine stops during it. With a `Refusal`, it waits only for an engine that is expected. */
  async #withEngine<T>(
    action: (connected: Connected) => Promise<T>,
    signal: AbortSignal,
    Refusal?: new (message: string) => Error
  ): Promise<T> {
    for (let restarts = 0; ; restarts++) {
      while (!this.#connected) {
        if (Refusal && !this.#isExpected) throw new Refusal(`it cannot use Docker: ${this.problem}`)
        await once(this, 'change', { signal })
      }
      const connected = this.#connected
      try {
        return await action(connected)
      } catch (error) {
        if (restarts >= MAX_RESTARTS || !(await connected.session.hasEnded())) throw error
        debug('the engine has stopped during a step, which will begin again: %s', error)
      }
    }
  }

  async #connect(): Promise<void> {
    clearTimeout(this.#timer)
    try {
      const connected = await this.#adopt(await Engine.connect())
      if (this.#isStopped) return connected.session.close()
      this.#connected = connected
      this.problem = undefined
      this.#failedTrials = 0
      this.leftovers.sweep(async dir => void (await emptyFolder(connected.engine, this.mesh.peerId, dir)))
      this.emit('change')
    } catch (error) {
      this.#failedTrials = error instanceof NoEngineError ? 0 : this.#failedTrials + 1
      if (!this.#hasHadEngine) this.#expectedUntilMs = -Infinity
      this.#noteProblem(messageOf(error))
      this.#lookLater()
    } finally {
      this.#connecting = undefined
    }
  }

  #lookLater(): void {
    const ms = Math.min(MOST_BETWEEN_TRIALS_MS, LOOK_EVERY_MS * 2 ** this.#failedTrials)
    this.#timer = setTimeout(() => void this.refresh(), ms).unref()
  }

  #noteProblem(words: string): void {
    const problem = words.replace(/\p{Cc}+/gu, ' ').slice(0, 128)
    if (problem !== this.problem) debug('cannot use Docker: %s', words)
    this.problem = problem
    this.emit('change')
  }

  #expect(problem: string): void {
    this.#expectedUntilMs = performance.now() + EXPECTED_BACK_MS
    this.#noteProblem(problem)
  }

  #onEngineStopped(): void {
    this.#connected = undefined
    this.leftovers.sweep(undefined)
    this.#expect('its engine has stopped')
    this.#lookLater()
  }

  async #adopt(engine: Engine): Promise<Connected> {
    const traits = await engine.traits()
    if (traits.os !== process.platform) throw new Error('containers need a node that runs Linux')
    // After a failed trial the next is likely to fail too, so no job waits for it.
    if (this.#failedTrials === 0 && !this.#isExpected) this.#expect('it is trying its engine')
    await this.#removeAbandoned(engine)
    await tryContainer(engine, this.mesh.peerId, this.supply.scratchRoot(), this.options.home)
    this.#hasHadEngine = true
    const fetcher = new ImageFetcher(this.mesh, engine, new ImageIds(machineDir(this.options.home)))
    const builder = new ImageBuilder(engine, fetcher)
    const session = new EngineSession(engine, () => this.#onEngineStopped())
    return { session, engine, traits, fetcher, builder, nodes: new Map(), baseImage: new Map() }
  }

  /** A container that was made and not yet started when its daemon or its engine went has no launcher to end it. */
  async #removeAbandoned(engine: Engine): Promise<void> {
    const labelled = await engine.docker.listContainers({ all: true, filters: { label: [OWNER_LABEL] } })
    for (const { Id, Labels, State, Created } of labelled) {
      const isIdle = ['created', 'exited'].includes(State)
      const isOld = Date.now() / 1000 - Created > ABANDONED_SECONDS
      // Our workers may have outlived the engine's last life, as they do under Podman.
      const isAbandoned = Labels[OWNER_LABEL] === this.mesh.peerId ? isIdle || !this.#hasHadEngine : isIdle && isOld
      if (!isAbandoned) continue
      await engine.docker
        .getContainer(Id)
        .remove({ force: true, v: true })
        .catch(debug.swallow('cannot remove the leftover container %s', Id))
    }
  }
}
