import { on, once } from 'node:events'
import { chmodSync } from 'node:fs'
import { rm } from 'node:fs/promises'
import { createServer, type Socket } from 'node:net'
import { join, posix } from 'node:path'
import { createInterface } from 'node:readline'
import { setTimeout as sleep } from 'node:timers/promises'
import type { Container, ContainerCreateOptions } from 'dockerode'
import { debugFor } from '../../base/debug.js'
import { isAtOrUnder } from '../../base/paths.js'
import { type Engine, engineMessage, type EngineTraits } from '../../machine/docker-engine.js'
import { MIB, WORKER_OVERHEAD_MB } from '../../protocol/limits.js'
import { validate } from '../../protocol/messages/fields.js'
import {
  FromLauncher,
  LAUNCHER_SOCKET,
  MOUNTED_DIR,
  type OpenUpOrder,
  type ToLauncher
} from '../../protocol/messages/worker.js'
import { BROUGHT_NODE, KIT_DIR, launcherIn, makeKit, PACKAGES_DIR, readOnly } from './containment.js'
import type { ImageNode } from './image-node.js'
import { describeExit, heapFlags, LAST_OUTPUT_MS, WorkerHandle } from './worker-handle.js'
import type { WorkerLaunch } from './worker-process.js'

const debug = debugFor('node')

/** The launcher and Docker's init run beside the worker. */
const OWN_PROCESSES = 2
const LAUNCHER_MB = 16
/** Page tables and socket buffers count against a container too. */
const KERNEL_MB = 16
/** Docker's 64 MB is too little for PyTorch's data loaders. What is used counts as memory. */
const SHARED_MEMORY_SHARE = 0.5
/** The least there is, as `nice 19` is for a process. */
const GUEST_CPU_SHARES = 2
const START_MS = 120_000
const REMOVE_MS = 10_000

/** One life of an engine. */
interface Session {
  engine: Engine
  ended: AbortSignal
  hasEnded(): Promise<boolean>
}

/** All that the containers of one job have in common. */
export interface ContainerSetup {
  /** Undefined while the engine is away. */
  session(): Session | undefined
  traits: EngineTraits
  daemon: string
  imageId: string
  node: ImageNode
  /** The image's own. */
  path: string
  workingDir: string
  packagesDir: string | undefined
  /** Undefined where the engine cannot limit them. */
  cpus: number | undefined
  ramMb: number
}

/** An update can take a container's GPUs away, and Podman 4 has none. */
const canLimitLater = ({ traits }: ContainerSetup, gpus: number[]): boolean => gpus.length === 0 && !traits.isPodman

/** In the folder that all machines mount, files stay as they are written. So they must be written as the daemon's user. */
function userFor({ traits }: ContainerSetup, { mounts }: WorkerLaunch): { user: string; groups: string[] } | undefined {
  const uid = process.getuid?.()
  if (!uid || !mounts.some(({ target }) => target === MOUNTED_DIR)) return undefined
  if (traits.isRootless) return { user: '0:0', groups: [] }
  return { user: `${uid}:${process.getgid?.()}`, groups: (process.getgroups?.() ?? []).map(String) }
}

function containerOptions(
  setup: ContainerSetup,
  kit: string,
  gpus: number[],
  launch: WorkerLaunch
): ContainerCreateOptions {
  const { priority, mounts } = launch
  const { cpus, traits } = setup
  const options = launcherIn(setup.imageId, setup.node.command, kit, setup.daemon)
  const memory = Math.ceil(setup.ramMb + WORKER_OVERHEAD_MB + LAUNCHER_MB + KERNEL_MB) * MIB
  const devices = { Driver: 'nvidia', DeviceIDs: gpus.map(String), Capabilities: [['gpu']] }
  const asDaemon = userFor(setup, launch)
  // Node would take many seconds to start on a small fraction, so that limit comes afterwards if it can.
  const cpusAtStart = cpus && (canLimitLater(setup, gpus) ? Math.max(1, cpus) : cpus)
  return {
    ...options,
    User: asDaemon?.user,
    WorkingDir: setup.workingDir || '/tmp',
    // CUDA images ask for every GPU, and get them where NVIDIA's runtime is the engine's default.
    Env: gpus.length > 0 ? [] : ['NVIDIA_VISIBLE_DEVICES=void'],
    HostConfig: {
      ...options.HostConfig,
      Mounts: [
        ...options.HostConfig!.Mounts!,
        ...(setup.packagesDir ? [readOnly(setup.packagesDir, PACKAGES_DIR)] : []),
        ...mounts.map(({ source, target }) => ({ Type: 'bind' as const, Source: source, Target: target }))
      ],
      AutoRemove: true,
      GroupAdd: asDaemon?.groups,
      LogConfig: { Type: 'none', Config: {} },
      CpuShares: priority === 'guest' && cpus ? GUEST_CPU_SHARES : undefined,
      NanoCpus: cpusAtStart && Math.round(cpusAtStart * 1e9),
      ...(traits.limitsMemory && { Memory: memory, MemorySwap: memory }),
      ShmSize: memory * SHARED_MEMORY_SHARE,
      DeviceRequests: gpus.length > 0 ? [devices] : []
    }
  }
}

async function removeContainer(container: Container): Promise<void> {
  try {
    await container.remove({ force: true, v: true })
  } catch (error) {
    // The engine refuses while it is removing the container by itself.
    debug('cannot remove container %s: %s', container.id, error)
    await container.wait({ condition: 'removed' }).catch(debug.swallow('cannot wait for container %s', container.id))
  }
}

/** A worker of the Docker runtime. Its launcher connects to a socket of ours, so no call goes through the engine. */
export class WorkerContainer extends WorkerHandle {
  readonly exited: Promise<void>
  readonly #server = createServer()
  readonly #sockets: Socket[] = []
  readonly #killed = new AbortController()
  #container: Container | undefined
  #pid: number | undefined
  /** The callers of `openUp` that wait for the launcher, in order. Undefined once it has gone. */
  #opening: (() => void)[] | undefined = []
  /** The launcher has said that the worker has exited by itself, so no engine has ended it. */
  #hasEndedItself = false

  constructor(
    private readonly launch: WorkerLaunch,
    private readonly setup: ContainerSetup,
    gpus: number[]
  ) {
    super()
    const kit = makeKit(launch.scratchRoot, launch.program !== undefined)
    this.#server.on('connection', socket =>
      this.#sockets.push(socket.on('error', debug.swallow('a socket to a container failed')))
    )
    const session = setup.session()
    this.exited = this.#run(session, kit, gpus)
      .catch((error: unknown) => `could not be started (${engineMessage(error).slice(0, 500)})`)
      .then(async how => {
        for (const resolve of this.#opening ?? []) resolve()
        this.#opening = undefined
        const isExplained = this.#hasEndedItself || this.#killed.signal.aborted
        this.wasInterrupted = !isExplained && (!session || (await session.hasEnded()))
        await this.#remove()
        this.finish(how)
        for (const socket of this.#sockets) socket.destroy()
        await rm(kit, { recursive: true, force: true }).catch(debug.swallow('cannot remove %s', kit))
      })
  }

  kill(): void {
    this.#killed.abort()
    this.#sockets[0]?.destroy()
  }

  /** Has the launcher, which is the same user as the worker, open these paths of this machine to everyone. */
  openUp(files: string[]): Promise<void> {
    const paths = files.flatMap(file => {
      const mount = this.launch.mounts.find(({ source }) => isAtOrUnder(source, file))
      return mount ? mount.target + file.slice(mount.source.length) : []
    })
    const order: OpenUpOrder = { paths }
    return new Promise(resolve => {
      const [control] = this.#sockets
      if (!this.#opening || !control) return resolve()
      this.#opening.push(resolve)
      control.write(`${JSON.stringify(order)}\n`)
    })
  }

  memoryMb(exactAboveMb: number): number {
    return this.#pid === undefined ? 0 : this.launch.table.memoryMb(this.#pid, exactAboveMb) - LAUNCHER_MB
  }

  /** True where we cannot see its processes. */
  hasDescendants(): boolean {
    return this.#pid === undefined || this.launch.table.countDescendants(this.#pid) > OWN_PROCESSES
  }

  /** Resolves to how the worker ended. */
  async #run(session: Session | undefined, kit: string, gpus: number[]): Promise<string> {
    if (!session) throw new Error('its engine has stopped')
    const { engine, ended: abortSignal } = session
    await once(this.#server.listen(join(kit, LAUNCHER_SOCKET)), 'listening')
    chmodSync(join(kit, LAUNCHER_SOCKET), 0o666)
    const options = containerOptions(this.setup, kit, gpus, this.launch)
    const container = await engine.docker.createContainer({ ...options, abortSignal })
    this.#container = container
    this.#killed.signal.throwIfAborted()
    await container.start({ abortSignal })
    await this.#awaitLauncher(container)
    const control = this.#sockets[0]!
    const { heapMb, env, program } = this.launch
    const path = this.setup.node.command === BROUGHT_NODE && {
      PATH: `${this.setup.path}:${posix.dirname(BROUGHT_NODE)}`
    }
    // Sent this way, `env` does not show in `docker inspect`.
    const order: ToLauncher = {
      args: [...heapFlags(heapMb), `${KIT_DIR}/worker.js`],
      ...program,
      env: { ...path, ...env }
    }
    control.write(`${JSON.stringify(order)}\n`)
    const lines = createInterface({ input: control })
    control.on('close', () => lines.close())
    for await (const [line] of on(lines, 'line', { close: ['close'] })) {
      const message = validate(FromLauncher, JSON.parse(line as string))
      if (message.type === 'started') await this.#onStarted(container, gpus, message.gpus)
      else if (message.type === 'opened') this.#opening?.shift()?.()
      else {
        this.#hasEndedItself = message.signal === null || message.outOfMemory
        this.wasOutOfMemory = message.outOfMemory
        return describeExit(message.code, message.signal)
      }
    }
    return 'ended with its container'
  }

  async #awaitLauncher(container: Container): Promise<void> {
    const waited = new AbortController()
    const signal = AbortSignal.any([this.#killed.signal, waited.signal])
    const ended = container.wait({ abortSignal: signal }).then(({ StatusCode }: { StatusCode: number }) => {
      throw new Error(`its container exited with code ${StatusCode}`)
    })
    const late = sleep(START_MS, undefined, { signal }).then(() =>
      Promise.reject(new Error('its container says nothing'))
    )
    await Promise.race([this.#connections(1, signal), ended, late]).finally(() => waited.abort())
    this.#killed.signal.throwIfAborted()
  }

  async #connections(count: number, signal: AbortSignal): Promise<void> {
    while (this.#sockets.length < count) await once(this.#server, 'connection', { signal })
  }

  async #onStarted(container: Container, gpus: number[], gpusInside: number): Promise<void> {
    if (gpusInside < gpus.length)
      throw new Error(
        `the engine gave its container ${gpusInside} of ${gpus.length} GPUs. Use Docker with the NVIDIA Container Toolkit: Podman 4 ignores the request`
      )
    await this.#connections(5, this.#killed.signal)
    this.#server.close()
    const { cpus } = this.setup
    // A worker that has died already has taken its container along, and the launcher's next line says why.
    const info = await container.inspect().catch(debug.swallow('cannot inspect container %s', container.id))
    if (info && this.launch.table.trackContainer(info.State.Pid, info.Id)) this.#pid = info.State.Pid
    const isOverLimit = cpus !== undefined && cpus < 1 && canLimitLater(this.setup, gpus)
    if (info && isOverLimit) await container.update({ NanoCpus: Math.round(cpus * 1e9) })
    this.connect(this.#sockets.slice(1) as [Socket, Socket, Socket, Socket])
  }

  /** Resolves when no process of it runs any more, so that its GPUs and memory are free. */
  async #remove(): Promise<void> {
    this.#server.close()
    this.#sockets[0]?.destroy()
    this.setPaused(false)
    if (this.#container)
      await Promise.race([removeContainer(this.#container), sleep(REMOVE_MS, undefined, { ref: false })])
    const unread = this.#sockets
      .filter(socket => !socket.closed)
      .map(socket => once(socket, 'close').catch(debug.swallow('the last output of a container is lost')))
    await Promise.race([Promise.all(unread), sleep(LAST_OUTPUT_MS)])
    if (this.#pid !== undefined) this.launch.table.forgetContainer(this.#pid)
  }
}
