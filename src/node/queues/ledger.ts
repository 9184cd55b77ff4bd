import { InputRow, type Stretch } from '../../owner/job/input-row.js'
import type { Callers } from '../../owner/job/owned-job.js'
import type { Located } from '../../owner/trace/tracer.js'
import { MAX_RECORD_INPUTS } from '../../protocol/limits.js'
import type { Part, Shard } from '../../protocol/messages/lease.js'
import type { JobEvent } from '../../protocol/messages/orders.js'
import type { Progress } from '../../protocol/messages/progress.js'
import type { Entry } from '../../protocol/messages/queue.js'
import type { CellList } from '../../protocol/values/cell-list.js'
import type { InputSource, OwnerEffect, ShardState } from '../../scheduler/owner/state.js'
import type { PendingJob } from './pending-job.js'

type Effect<Type> = Extract<OwnerEffect, { type: Type }>

export interface LedgerHooks {
  record(job: PendingJob, entry: Entry): void
  onUnreadable(job: PendingJob, error: unknown): void
  notify(event: JobEvent): void
}

function partOf({ caller: job, index, count, spread }: Stretch<PendingJob>): Part {
  return { count, index: job.firstIndex + index, job: job.id, method: job.method, spread }
}

/** Lays a queue's pending jobs out in one row of inputs for its owner, and takes each outcome back to its job. */
export class Ledger implements Callers, InputSource {
  readonly inputs = this
  /** Logs go to the disk at once, so they never hold the nodes back. */
  readonly unreadLogBytes = 0
  /** Why no input is running, if the owner knows. */
  waiting: string | undefined
  /** Each job is one block, which starts at the job's base. */
  readonly #row: InputRow<PendingJob>
  /** Above every index that has been reserved. None is used twice under one owner, since a node may still report on it. */
  #nextBase = 0
  /** The job of each input that was running at the last report. No other job has `running` above 0. */
  #running: PendingJob[] = []
  /** The jobs that may hold a record of their inputs in memory. */
  readonly #holdingCells = new Set<PendingJob>()

  constructor(
    private readonly isBatch: boolean,
    private readonly hooks: LedgerHooks
  ) {
    this.#row = new InputRow({
      isBatch,
      cellsOf: ({ caller: job }, from, maxCount) => this.#cellsOf(job, from, maxCount),
      partOf
    })
  }

  /** As of the last report. */
  get hasRunningCalls(): boolean {
    return this.#running.length > 0
  }

  /** In the order of their bases. */
  jobs(): PendingJob[] {
    return this.#row.blocks.map(block => block.caller)
  }

  /** Returns the base of a place for that many inputs: the wanted one if it is free, so that nodes can go on with its shards. */
  reserve(total: number, wanted = 0): number {
    const base = Math.max(wanted, this.#nextBase)
    this.#nextBase = base + total
    return base
  }

  /** The job's base must have been reserved. */
  add(job: PendingJob): void {
    const { total, spread } = job.admission
    this.#row.add({ start: job.base, count: total, caller: job, index: 0, spread })
  }

  remove(job: PendingJob): void {
    const block = this.#row.blocks.find(({ caller }) => caller === job)
    if (block) this.#row.remove(block)
    this.#holdingCells.delete(job)
  }

  fit(start: number, maxCount: number): number {
    return this.#row.fit(start, Math.min(maxCount, MAX_RECORD_INPUTS))
  }

  /** An estimate, which reads no disk: it takes all inputs of a job to be of one size. */
  bytesOf(start: number, count: number): number {
    let bytes = 0
    for (const { block, from, to } of this.#row.overlaps(start, count))
      bytes += (block.caller.admission.inputBytes * (to - from)) / block.count
    return Math.ceil(bytes)
  }

  pack(start: number, count: number): Pick<Shard, 'payload' | 'parts'> {
    const shard = this.#row.pack(start, count)
    // A thousand jobs should not each hold a record in memory. The next shard most likely starts where this one ends.
    const next = this.#stretchAt(start + count)?.caller
    for (const job of this.#holdingCells) {
      if (job === next) continue
      job.forgetCells()
      this.#holdingCells.delete(job)
    }
    return shard
  }

  agrees(start: number, parts: Part[]): boolean {
    let partStart = start
    for (const { count, index, job: id } of parts) {
      for (const { caller: job } of this.#row.stretches(partStart, count)) {
        const isSameInput = job.id === id && job.base + index - job.firstIndex === partStart
        if (!isSameInput) return false
      }
      partStart += count
    }
    return parts.length > 0
  }

  /** Calls of a deployment are too many and too short to be shown one by one. */
  locate(start: number, count: number): Located[] {
    return this.#row.stretches(start, count).map(({ caller: job, index, count }) => {
      const { origin } = job.admission
      const isShown = origin === 'spawn' || origin === 'schedule'
      return { job: isShown ? job.id : undefined, index: job.firstIndex + index, count }
    })
  }

  onResults({ nodeName: node, start, count, payload }: Effect<'results'>): void {
    for (const [stretch, results] of this.#row.splitResults(start, count, payload)) {
      const { caller: job, index } = stretch
      this.hooks.record(job, { type: 'results', start: index, count: stretch.count, node, payload: results })
    }
  }

  onFailed({ nodeName: node, failure, attempts }: Effect<'failed'>): void {
    const stretch = this.#stretchAt(failure.index)
    if (!stretch) return
    const { cause, detail, payload } = failure
    this.hooks.record(stretch.caller, { type: 'failure', index: stretch.index, cause, detail, payload, node, attempts })
  }

  /** What belongs to no call, such as the output of `enter`, goes to the job that has waited longest. */
  onLog({ nodeName: node, log }: Effect<'log'>): void {
    const stretch = log.index === undefined ? undefined : this.#stretchAt(log.index)
    const job = log.index === undefined ? this.#row.blocks[0]?.caller : stretch?.caller
    const { stream, isStrays, payload } = log
    if (job) this.hooks.record(job, { type: 'log', index: stretch?.index, stream, isStrays, node, payload })
  }

  reportProgress(running: ShardState[], { waiting }: Pick<Progress, 'waiting'>): void {
    this.waiting = waiting
    for (const job of this.#running) job.running = 0
    this.#running = running.flatMap(shard => {
      const inputsInCall = this.isBatch ? shard.end - shard.next : 1
      return this.#row.stretches(shard.next, inputsInCall).map(stretch => stretch.caller)
    })
    for (const job of this.#running) job.running++
  }

  notify(event: JobEvent): void {
    this.hooks.notify(event)
  }

  /** Undefined if that input's job has ended. */
  #stretchAt(start: number): Stretch<PendingJob> | undefined {
    return this.#row.stretches(start, 1)[0]
  }

  #cellsOf(job: PendingJob, from: number, maxCount: number): CellList | undefined {
    this.#holdingCells.add(job)
    try {
      return job.cellsFrom(from, maxCount)
    } catch (error) {
      // Ending the job withdraws its inputs, which has to wait until the scheduler has finished this step.
      queueMicrotask(() => this.hooks.onUnreadable(job, error))
      return undefined
    }
  }
}
