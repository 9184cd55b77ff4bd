import { messageOf } from '../protocol/errors.js'
import { WORKER_OVERHEAD_MB } from '../protocol/limits.js'
import type { NodeEffect, NodeEvent } from '../scheduler/node/state.js'
import { type Prepare, setUpJob, type SetupParts } from './job-setup.js'
import type { JobWorker } from './runtime/job-worker.js'
import { Pool } from './runtime/pool.js'
import type { WorkerSupply } from './runtime/worker-supply.js'

type WorkerEffect = Exclude<NodeEffect, { type: 'attach' | 'send' | 'close' | 'write-record' }>

interface Job {
  ended: AbortController
  ramMb: number
  pool?: Pool
}

/** Carries out the scheduler's effects on workers, with a pool for each job. */
export class JobWorkers {
  readonly #jobs = new Map<string, Job>()

  constructor(
    private readonly parts: SetupParts,
    private readonly supply: WorkerSupply,
    private readonly raise: (event: NodeEvent) => void
  ) {}

  perform(effect: WorkerEffect): void {
    switch (effect.type) {
      case 'prepare':
        return void this.#prepare(effect)
      case 'run':
        return this.#jobs.get(effect.jobId)!.pool!.run(effect.run, effect.shard)
      case 'stop':
        return this.#workerOf(effect.run)?.stop()
      case 'kill':
        return this.#workerOf(effect.run)?.kill(effect.blame)
      case 'throttle':
        return this.#jobs.get(effect.jobId)?.pool?.setPaused(effect.on)
      case 'retire-idle-workers':
        return this.retireIdle(0)
      case 'forget':
        return this.#forget(effect.jobId)
    }
  }

  /** With 0, also those that are kept for a client's next job. */
  retireIdle(forMs?: number): void {
    for (const { pool } of this.#jobs.values()) pool?.retireIdle(forMs)
    if (forMs === 0) this.supply.retireUsed()
  }

  forgetAll(): void {
    for (const jobId of this.#jobs.keys()) this.#forget(jobId)
  }

  /** The memory of every worker with its descendants, less what an empty worker takes. */
  measure(): { runs: Map<number, number>; idleMb: number; totalMb: number } {
    const running = new Map(
      [...this.#jobs.values()].flatMap(job =>
        [...(job.pool?.workers ?? [])].map(worker => [worker.process, { run: worker.runId, job }])
      )
    )
    const usage = { runs: new Map<number, number>(), idleMb: 0, totalMb: 0 }
    if (running.size > 0) this.supply.table.refresh()
    for (const worker of this.supply.all) {
      const { run, job } = running.get(worker) ?? {}
      const usedMb = Math.max(
        0,
        this.supply.table.memoryMb(worker.pid ?? 0, job?.ramMb || Infinity) - WORKER_OVERHEAD_MB
      )
      if (run === undefined) usage.idleMb += usedMb
      else usage.runs.set(run, usedMb)
      usage.totalMb += usedMb
    }
    return usage
  }

  #workerOf(run: number): JobWorker | undefined {
    return [...this.#jobs.values()]
      .flatMap(({ pool }) => [...(pool?.workers ?? [])])
      .find(worker => worker.runId === run)
  }

  async #prepare(prepare: Prepare): Promise<void> {
    const { jobId } = prepare
    this.#forget(jobId)
    const job: Job = { ended: new AbortController(), ramMb: prepare.needs.ramMb }
    this.#jobs.set(jobId, job)
    try {
      const setup = await setUpJob(prepare, this.parts, job.ended.signal)
      if (job.ended.signal.aborted) return
      job.pool = new Pool(setup, this.supply, this.raise)
      this.raise({ type: 'prepared', jobId })
    } catch (error) {
      if (!job.ended.signal.aborted) this.raise({ type: 'unable', jobId, reason: messageOf(error).slice(0, 2000) })
    }
  }

  #forget(jobId: string): void {
    const job = this.#jobs.get(jobId)
    this.#jobs.delete(jobId)
    job?.pool?.close()
    job?.ended.abort()
  }
}
