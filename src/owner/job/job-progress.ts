import { awakeMs } from '../../base/clock.js'
import type { Progress } from '../../protocol/messages/progress.js'
import { runningShards } from '../../scheduler/owner/owner.js'
import type { OwnerState, ShardState } from '../../scheduler/owner/state.js'
import type { Tracer } from '../trace/tracer.js'
import type { Pulls } from './image.js'
import type { Roster } from './roster.js'

export type ReportProgress = (running: ShardState[], ofJob: Pick<Progress, 'waiting' | 'pulls'>) => void

/** Tells a job's callers and watchers what is running, or else what the job waits for. */
export class JobProgress {
  /** When the job last had a shard running, an image on its way, or no input that waits. */
  #activeAtMs = awakeMs()
  /** How many inputs had an outcome when that last changed, or when no shard last ran. */
  #lastOutcome = { count: 0, atMs: awakeMs() }

  constructor(
    private readonly job: OwnerState,
    private readonly roster: Roster,
    private readonly pulls: Pulls,
    private readonly tracer: Tracer,
    private readonly callers: { reportProgress: ReportProgress }
  ) {}

  /** Call at each tick. */
  report(): void {
    const { job } = this
    const running = runningShards(job)
    const pulls = this.pulls.current(node => job.leases.has(node))
    const isPulling = pulls.length > 0
    const isActive = running.length > 0 || job.open.count === 0 || isPulling
    if (isActive) this.#activeAtMs = awakeMs()
    const waiting = this.roster.whyWaiting(awakeMs() - this.#activeAtMs, this.#whySlotsWait())
    this.#watchForStall(running)
    if (!job.ended) this.tracer.update(running, waiting ?? (isPulling ? 'for the image' : undefined))
    this.callers.reportProgress(running, { ...(waiting && { waiting }), ...(isPulling && { pulls }) })
  }

  #watchForStall(running: ShardState[]): void {
    const count = this.job.done + this.job.failed
    const isStalled = running.length > 0 && count === this.#lastOutcome.count
    if (!isStalled) this.#lastOutcome = { count, atMs: awakeMs() }
    const isRunningOn = (peerId: string): boolean => running.some(shard => shard.slot.lease.node === peerId)
    this.roster.explainStall(awakeMs() - this.#lastOutcome.atMs, isRunningOn)
  }

  /** Why nothing runs although the job has slots. The roster knows the other reasons. */
  #whySlotsWait(): string | undefined {
    const slots = [...this.job.slots()].filter(slot => slot.lease.connected)
    const isForOtherNodes = this.job.blocked.inputs.length > 0
    if (this.job.plan.batch && !isForOtherNodes && slots.some(slot => slot.status === 'warm'))
      return 'for a batch to fill'
    if (slots.some(slot => slot.status === 'cold')) return 'for a worker to load'
    return undefined
  }
}
