import { messageOf } from '../../protocol/errors.js'
import type { Shard } from '../../protocol/messages/lease.js'
import type { Load } from '../../protocol/messages/worker.js'
import { overLimit } from '../../scheduler/node/memory.js'
import type { NodeEvent } from '../../scheduler/node/state.js'
import { JobWorker } from './job-worker.js'
import type { ReuseTag, WorkerSupply } from './worker-supply.js'

const MAX_START_FAILURES = 3
/** Long enough to outlast another job's turn, so that taking turns starts no processes. */
const KEEP_IDLE_MS = 10_000

export interface PoolSetup {
  load: Load
  env: Record<string, string>
  tag: ReuseTag
  timeoutMs: number | undefined
  /** The job's `funcRam`. */
  ramMb: number | undefined
}

/** The workers that have one job loaded on this node. */
export class Pool {
  /** The most recently used is last. */
  readonly #workers = new Set<JobWorker>()
  #startFailures = 0
  #paused = false

  constructor(
    private readonly setup: PoolSetup,
    private readonly supply: WorkerSupply,
    private readonly raise: (event: NodeEvent) => void
  ) {}

  get workers(): ReadonlySet<JobWorker> {
    return this.#workers
  }

  run(run: number, shard: Shard): void {
    // Having declined the job, we leave the shard for the owner to reopen.
    if (this.#startFailures >= MAX_START_FAILURES) return this.raise({ type: 'run-ended', run })
    try {
      const worker = [...this.#workers].findLast(candidate => candidate.isIdle) ?? this.#add()
      this.#workers.delete(worker)
      this.#workers.add(worker)
      worker.run(run, shard)
    } catch (error) {
      this.#onStartFailure({ reason: `it cannot start a worker: ${messageOf(error)}`, certain: true })
      this.raise({ type: 'run-ended', run })
    }
  }

  setPaused(paused: boolean): void {
    this.#paused = paused
    for (const worker of this.#workers) worker.setPaused(paused)
  }

  retireIdle(forMs = KEEP_IDLE_MS): void {
    for (const worker of this.#workers)
      if (worker.isIdle && performance.now() - worker.idleSinceMs >= forMs) worker.stop()
  }

  close(): void {
    for (const worker of this.#workers) {
      if (worker.isIdle) this.supply.giveBack(worker.process, this.setup.tag)
      else worker.stop()
    }
    this.#workers.clear()
  }

  #add(): JobWorker {
    const { load, env, tag, timeoutMs, ramMb } = this.setup
    const worker: JobWorker = new JobWorker(this.supply.take(tag, env, ramMb), load, {
      timeoutMs,
      overLimit: ramMb === undefined ? undefined : overLimit(ramMb),
      onReport: (run, report) => this.raise({ type: 'report', run, report }),
      onLog: log => this.raise({ type: 'log', jobId: load.jobId, log }),
      onRunEnded: run => this.raise({ type: 'run-ended', run }),
      onLoaded: () => (this.#startFailures = 0),
      onGone: failedToLoad => {
        this.#workers.delete(worker)
        if (failedToLoad) this.#onStartFailure(failedToLoad)
      }
    })
    if (this.#paused) worker.setPaused(true)
    return worker
  }

  #onStartFailure({ reason, certain }: { reason: string; certain: boolean }): void {
    this.#startFailures += certain ? MAX_START_FAILURES : 1
    if (this.#startFailures >= MAX_START_FAILURES) this.raise({ type: 'unable', jobId: this.setup.load.jobId, reason })
  }
}
