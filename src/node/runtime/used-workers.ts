import type { ProcessTable } from '../../machine/platform/process-table.js'
import type { WorkerHandle } from './worker-handle.js'

const KEEP_FREE_MS = 30_000
const UNLOAD_MS = 2000
/** Jobs that each need another kind of worker would otherwise leave a process each. */
const MAX_FREE = 8
/** Of one tag. Up to here, a job that waits for its next turn keeps what its function has built in a worker. */
const MAX_RESTING = 8

/** Workers with the same tag are interchangeable once their job is unloaded. */
export interface Tag {
  owner: string
  setup: string
}

/** A worker that has a job loaded, and no slot. */
export interface Resting {
  tag: Tag
  /** Its job would lose less with it than it costs to start a process. */
  isCheap: boolean
  /** It has been unloaded, and is no longer its job's. */
  onTaken(): void
}

interface Unloading {
  tag: Tag
  settled: Promise<void>
  settle(isClean: boolean): void
  /** Some slot waits for it. */
  isAwaited: boolean
}

const isSame = (a: Tag, b: Tag): boolean => a.owner === b.owner && a.setup === b.setup

/**
 * Passes workers from job to job. One goes on only for the same client, and only if it says that its last job has left
 * nothing in it. Invariant: a worker is in at most one of the three maps, each of which has the oldest first.
 */
export class UsedWorkers {
  readonly #free = new Map<WorkerHandle, { tag: Tag; expiry: NodeJS.Timeout }>()
  readonly #resting = new Map<WorkerHandle, Resting>()
  readonly #unloading = new Map<WorkerHandle, Unloading>()

  constructor(private readonly table: ProcessTable) {}

  get freeCount(): number {
    return this.#free.size
  }

  /** The one that was used last, whose code is the warmest. */
  take(tag: Tag): WorkerHandle | undefined {
    const [worker] = [...this.#free].findLast(([, free]) => isSame(free.tag, tag)) ?? []
    if (worker) this.forget(worker)
    return worker
  }

  /** Given if `take` has nothing now, and may have once this resolves. Waiting is less than starting a process. */
  expect(tag: Tag): Promise<void> | undefined {
    const coming = [...this.#unloading.values()].find(one => !one.isAwaited && isSame(one.tag, tag))
    const unloading = coming ?? this.#askResting(tag)
    if (unloading) unloading.isAwaited = true
    return unloading?.settled
  }

  /** Undefined unless it has been asked to unload, and has yet to answer. */
  whenUnloaded(worker: WorkerHandle): Promise<void> | undefined {
    return this.#unloading.get(worker)?.settled
  }

  /** Another job may have it, until `forget`. */
  rest(worker: WorkerHandle, resting: Resting): void {
    this.#resting.set(worker, resting)
  }

  /** For a worker whose job is over. */
  giveBack(worker: WorkerHandle, tag: Tag): void {
    this.forget(worker)
    worker.listener = undefined
    this.#unload(worker, tag, isClean => {
      if (!isClean) worker.kill()
    })
    // While the worker unloads. Its answer is delivered after this.
    setImmediate(() => {
      if (this.#hasDescendants(worker)) this.#unloading.get(worker)?.settle(false)
    })
  }

  forget(worker: WorkerHandle): void {
    clearTimeout(this.#free.get(worker)?.expiry)
    this.#free.delete(worker)
    this.#resting.delete(worker)
  }

  /** Ends the free workers of one client, or of all. */
  retire(owner?: string): void {
    for (const [worker, { tag }] of this.#free) if (tag.owner === (owner ?? tag.owner)) this.#end(worker)
  }

  /** Call when a process is started because none of these would do. */
  makeRoom(): void {
    const [oldest] = this.#free.keys()
    if (oldest && this.#free.size >= MAX_FREE) this.#end(oldest)
  }

  #hasDescendants(worker: WorkerHandle): boolean {
    this.table.refresh()
    return worker.hasDescendants()
  }

  #end(worker: WorkerHandle): void {
    this.forget(worker)
    worker.kill()
  }

  /** One that is not clean stays with its job, and is not asked again before its next turn. */
  #askResting(tag: Tag): Unloading | undefined {
    const alike = [...this.#resting].filter(([, resting]) => isSame(resting.tag, tag))
    const [worker, resting] = alike.find(([, { isCheap }]) => isCheap || alike.length >= MAX_RESTING) ?? []
    if (!worker || !resting) return undefined
    this.forget(worker)
    if (this.#hasDescendants(worker)) return undefined
    return this.#unload(worker, tag, isClean => {
      if (isClean) resting.onTaken()
    })
  }

  #unload(worker: WorkerHandle, tag: Tag, onAnswer: (isClean: boolean) => void): Unloading {
    const { promise, resolve } = Promise.withResolvers<void>()
    const patience = setTimeout(() => worker.kill(), UNLOAD_MS)
    const ofJob = worker.listener
    const settle = (isClean: boolean): void => {
      clearTimeout(patience)
      this.#unloading.delete(worker)
      worker.listener = isClean ? undefined : ofJob
      // Its job may have paused it meanwhile.
      if (isClean) worker.setPaused(false)
      if (isClean) this.#free.set(worker, { tag, expiry: setTimeout(() => this.#end(worker), KEEP_FREE_MS).unref() })
      onAnswer(isClean)
      resolve()
    }
    const unloading = { tag, settled: promise, settle, isAwaited: false }
    this.#unloading.set(worker, unloading)
    worker.setPaused(false)
    worker.listener = {
      onMessage: message => (message.type === 'unloaded' ? settle(message.clean) : ofJob?.onMessage(message)),
      onExit: how => {
        settle(false)
        ofJob?.onExit(how)
      }
    }
    worker.send({ type: 'unload' })
    return unloading
  }
}
