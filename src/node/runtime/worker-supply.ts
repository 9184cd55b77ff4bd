import { debugFor } from '../../base/debug.js'
import type { Mount } from '../../machine/platform/namespaces.js'
import type { WorkerPriority } from '../../machine/platform/priority.js'
import { ProcessTable } from '../../machine/platform/process-table.js'
import { Reaper } from '../../machine/platform/processes.js'
import { baseEnvironment, debugEnvironment } from './environment.js'
import type { Program } from './python-program.js'
import { Scratch } from './scratch.js'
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
  readonly #scratch = new Scratch()
  /** How often the scratch folder had been cleaned when each worker was started. */
  readonly #cleaningsBefore = new WeakMap<WorkerHandle, number>()
  readonly #reaper = new Reaper(this.#scratch.path)
  #refill: NodeJS.Timeout | undefined
  #stopped = false

  constructor(private readonly options: SupplyOptions) {
    this.#fill()
  }

  get all(): ReadonlySet<WorkerHandle> {
    return this.#all
  }

  scratchRoot(): string {
    this.#scratch.check()
    return this.#scratch.path
  }

  /** Call before a worker gets work, so that `hasLostFolder` is up to date. */
  checkScratch(): void {
    try {
      this.#scratch.check()
    } catch (error) {
      // The job that needs a worker will try again, and report why it cannot have one.
      debug('cannot make the scratch folder anew: %s', error)
    }
  }

  /** Such a worker must get no more work. */
  hasLostFolder(worker: WorkerHandle): boolean {
    return this.#cleaningsBefore.get(worker) !== this.#scratch.cleanings
  }

  /** One that has served the same client's last job. */
  takeUsed(tag: Tag): WorkerHandle | undefined {
    for (let worker = this.used.take(tag); worker; worker = this.used.take(tag)) {
      if (!this.hasLostFolder(worker)) return worker
      worker.kill()
    }
    return undefined
  }

  /** A worker that has had no job yet. */
  take(kind: WorkerKind, gpus: number[]): WorkerHandle {
    const { env, ramMb, container, program, mounts = [] } = kind
    this.used.makeRoom()
    for (const spare of this.#spare) if (this.hasLostFolder(spare)) this.#retire(spare)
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
    this.#scratch.remove()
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
    this.#cleaningsBefore.set(worker, this.#scratch.cleanings)
    void worker.exited.then(() => {
      this.#all.delete(worker)
      this.#retire(worker)
    })
    return worker
  }
}
