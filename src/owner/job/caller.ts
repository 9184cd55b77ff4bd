import type { CallerPlan, JobEvent } from '../../protocol/messages/orders.js'
import type { Progress } from '../../protocol/messages/progress.js'

/** One caller of a job: a map, or a method's `.remote()` calls. A pool has any number, and any other job has one. */
export class Caller {
  readonly method: string | undefined
  /** How many inputs it has given. Invariant: done + failed <= read. */
  read = 0
  /** Inputs with a result, which may be from a checkpoint. */
  done = 0
  /** Inputs that have failed for good, or could not be encoded. */
  failed = 0
  /** It has given its last input. */
  ended = false
  /** Inputs are on their way from it, so it is not asked for more. */
  isPulling: boolean
  /** The weight of the logs that it has been sent and has not yet said that it has read. */
  unreadLogBytes = 0
  /** How many outcomes each node has given. A node is listed from when it gets a shard. */
  readonly #byNode = new Map<string, number>()
  /** The JSON of the last report, so that the same is not sent twice. */
  #lastProgress = ''

  constructor(
    readonly id: string,
    readonly plan: CallerPlan,
    readonly emit: (event: JobEvent) => void
  ) {
    this.method = plan.method
    this.isPulling = plan.leads ?? false
  }

  /** Inputs that it is known to have yet to give. */
  get unread(): number {
    return this.ended ? 0 : Math.max(0, (this.plan.expectedTotal ?? 0) - this.read)
  }

  get isComplete(): boolean {
    return this.ended && this.done + this.failed === this.read
  }

  credit(nodeName: string, count: number): void {
    this.#byNode.set(nodeName, (this.#byNode.get(nodeName) ?? 0) + count)
  }

  reportProgress(running: number, ofJob: Pick<Progress, 'waiting' | 'pulls'>): void {
    if (!this.plan.wantsProgress) return
    const progress = {
      done: this.done,
      failed: this.failed,
      running,
      total: this.ended ? this.read : this.plan.expectedTotal,
      nodes: this.#byNode.size,
      byNode: Object.fromEntries(this.#byNode),
      ...ofJob
    }
    const text = JSON.stringify(progress)
    if (text !== this.#lastProgress) this.emit({ type: 'progress', progress })
    this.#lastProgress = text
  }
}
