import { mkdirSync, mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { debugFor } from '../../base/debug.js'
import type { Mount } from '../../machine/platform/namespaces.js'
import type { WorkerPriority } from '../../machine/platform/priority.js'
import { ProcessTable } from '../../machine/platform/process-table.js'
import { Reaper } from '../../machine/platform/processes.js'
import { baseEnvironment, debugEnvironment } from './environment.js'
import type { Program } from './python-program.js'
import { type Tag, UsedWorkers } from './used-workers.js'
import { type ContainerSetup, WorkerContainer } from './worker-container.js'
import type { WorkerHandle } from './worker-handle.js'
import { WorkerProcess } from './worker-process.js'

const debug = debugFor('node')

const REFILL_DELAY_MS = 250
const LATEST_REFILL_MS = 15_000
const MIN_DEFAULT_HEAP_MB = 4096

/** What a worker is started with. */
export interface WorkerKind {
  tag: Tag
  env: Record<string, string>
  /** The job's `funcRam`. */
  ramMb: number | undefined
  container: ContainerSetup | undefined
  /** Given for a Python job. */
  program: Program | undefined
  /** The folders of one worker. */
  mounts?: Mount[]
}

export interface SupplyOptions {
  nodeName: string
  spares: number
  /** False on an embedded node, where no other client will come. */
  refill: boolean
  priority: WorkerPriority
  ramMb: number
}

/** Every worker of a node. It keeps some started ahead of need, and some used ones for their client's next job. */
export class WorkerSupply {
  readonly table = new ProcessTable()
  readonly used = new UsedWorkers(this.table)
  readonly #all = new Set<WorkerHandle>()
  readonly #spare = new Set<WorkerHandle>()
  readonly #scratchRoot = mkdtempSync(join(tmpdir(), 'burla-node-'))
  readonly #reaper = new Reaper(this.#scratchRoot)
  #refill: NodeJS.Timeout | undefined
  #stopped = false

  constructor(private readonly options: SupplyOptions) {
    this.#fill()
  }

  get all(): ReadonlySet<WorkerHandle> {
    return this.#all
  }

  /** Systems clear old files out of their temporary folder, so it is made anew if need be. */
  scratchRoot(): string {
    mkdirSync(this.#scratchRoot, { recursive: true, mode: 0o700 })
    return this.#scratchRoot
  }

  /** A worker that has had no job yet. */
  take(kind: WorkerKind, gpus: number[]): WorkerHandle {
    const { env, ramMb, container, program, mounts = [] } = kind
    this.used.makeRoom()
    const isPlain =
      Object.keys(env).length === 0 && ramMb === undefined && !container && !program && mounts.length === 0
    const [spare] = isPlain ? this.#spare : []
    if (!spare) return this.#start(kind, gpus)
    this.#spare.delete(spare)
    if (this.options.refill) this.#refill ??= this.#fillWhenQuiet(performance.now() + LATEST_REFILL_MS)
    return spare
  }

  async stop(): Promise<void> {
    this.#stopped = true
    clearTimeout(this.#refill)
    for (const worker of this.#all) this.#retire(worker)
    await Promise.all([...this.#all].map(worker => worker.exited))
    this.#reaper.stop()
    rmSync(this.#scratchRoot, { recursive: true, force: true })
  }

  #retire(worker: WorkerHandle): void {
    this.used.forget(worker)
    this.#spare.delete(worker)
    worker.kill()
  }

  /** Starting a worker takes CPU, which a running job has better use for. */
  #fillWhenQuiet(byMs: number): NodeJS.Timeout {
    return setTimeout(() => {
      const isBusy = this.#all.size > this.#spare.size + this.used.freeCount
      if (isBusy && performance.now() < byMs) this.#refill = this.#fillWhenQuiet(byMs)
      else this.#fill()
    }, REFILL_DELAY_MS)
  }

  #fill(): void {
    this.#refill = undefined
    try {
      while (this.#spare.size < this.options.spares) this.#spare.add(this.#start({}, []))
    } catch (error) {
      // The job that needs a worker will try again, and report why it cannot have one.
      debug('cannot start a spare worker: %s', error)
    }
  }

  #start({ env, ramMb, container, program, mounts = [] }: Partial<WorkerKind>, gpus: number[]): WorkerHandle {
    if (this.#stopped) throw new Error('the node is stopping')
    const { nodeName, priority } = this.options
    const launch = {
      env: { ...(container ? {} : baseEnvironment()), ...debugEnvironment(), BURLA_NODE_NAME: nodeName, ...env },
      heapMb: ramMb ?? Math.max(MIN_DEFAULT_HEAP_MB, this.options.ramMb),
      priority,
      program,
      mounts,
      table: this.table,
      scratchRoot: this.scratchRoot()
    }
    const worker = container ? new WorkerContainer(launch, container, gpus) : new WorkerProcess(launch, this.#reaper)
    this.#all.add(worker)
    void worker.exited.then(() => {
      this.#all.delete(worker)
      this.#retire(worker)
    })
    return worker
  }
}
