import { present } from '../../base/invariant.js'
import type { Shard } from '../../protocol/messages/lease.js'
import type { NodeEvent } from '../../scheduler/node/state.js'
import type { WorkerKind } from '../runtime/worker-supply.js'
import type { JobWorker } from './job-worker.js'

/** What a slot needs of its job's workers. */
interface WorkerSource {
  readonly setup: { kind: WorkerKind; keepsWarm: boolean }
  take(slot: WorkerSlot): JobWorker | undefined
  keep(worker: JobWorker): boolean
  checkFolders(): void
}

/** One slot's workers. It has one at a time, and replaces one that has died or has done its last call. */
export class WorkerSlot {
  worker: JobWorker | undefined
  /** The shards that no worker has taken yet, in order. */
  #waiting: { run: number; shard: Shard }[] = []
  /** Only an open slot starts workers. A closing one says `slot-closed` once it has none. */
  #state: 'open' | 'stopped' | 'closing' = 'open'
  /** What the scheduler was last told. Always false unless the job keeps its workers warm. */
  #isLoading: boolean

  constructor(
    readonly key: number,
    readonly gpus: number[],
    readonly group: WorkerSource,
    private readonly dispatch: (event: NodeEvent) => void
  ) {
    this.#isLoading = group.setup.keepsWarm
    this.advance()
  }

  run(run: number, shard: Shard): void {
    this.#waiting.push({ run, shard })
    this.group.checkFolders()
    this.advance()
  }

  withdraw(run: number): void {
    this.#giveBack(waiting => waiting === run)
    this.worker?.withdraw(run)
  }

  stop(): void {
    this.#state = 'stopped'
    this.#giveBack(() => true)
    this.worker?.stop()
  }

  close(): void {
    this.#state = 'closing'
    if (this.worker && this.group.keep(this.worker)) this.worker = undefined
    if (this.worker) this.worker.stop()
    else this.dispatch({ type: 'slot-closed', slot: this.key })
  }

  onWorkerGone(): void {
    this.worker = undefined
    if (this.#state === 'closing') return this.dispatch({ type: 'slot-closed', slot: this.key })
    this.#setLoading(this.group.setup.keepsWarm)
    this.advance()
  }

  /** Call after any change to the worker. */
  advance(): void {
    if (this.#state !== 'open') return
    const { keepsWarm } = this.group.setup
    if (!this.worker && (keepsWarm || this.#waiting.length > 0)) this.worker = this.group.take(this)
    while (this.worker?.takesMore && this.#waiting.length > 0) {
      const { run, shard } = present(this.#waiting.shift(), 'a list that is not empty has a first item')
      this.worker.run(run, shard)
    }
    const { worker } = this
    const isSpent = worker && !worker.takesMore && !worker.hasRuns
    if (isSpent) worker.stop()
    const isReady = worker !== undefined && worker.isLoaded && worker.takesMore
    const isLoading = keepsWarm && !isReady
    if (isLoading !== this.#isLoading) this.#setLoading(isLoading)
  }

  #setLoading(isLoading: boolean): void {
    this.#isLoading = isLoading
    this.dispatch({ type: 'loading', slot: this.key, isLoading })
  }

  #giveBack(test: (run: number) => boolean): void {
    const given = this.#waiting.filter(({ run }) => test(run))
    this.#waiting = this.#waiting.filter(({ run }) => !test(run))
    for (const { run, shard } of given) {
      this.dispatch({
        type: 'report',
        run,
        report: { type: 'return', shard: shard.shard, from: shard.start, reason: 'stopped' }
      })
      this.dispatch({ type: 'run-ended', run })
    }
  }
}
