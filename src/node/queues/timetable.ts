import type { Ask, Deployed } from '../../protocol/messages/queue.js'
import { newJobId } from '../../protocol/queues/ids.js'
import { latestTick, nextTick } from '../../protocol/queues/schedule.js'
import { encodeValue, packCells } from '../../protocol/values/cells.js'
import type { QueueReplica } from './replica.js'

const RETRY_MS = 5000

/** Makes a job for each tick of an owned queue's schedule. Of ticks that were missed, the latest runs late. */
export class Timetable {
  #dueMs = 0
  #isSubmitting = false

  constructor(
    private readonly replica: QueueReplica,
    private readonly submit: (ask: Omit<Ask<'submit'>, 'queue'>) => Promise<void>,
    private readonly onSubmitted: (tickMs: number) => void
  ) {}

  tick(deployed: Deployed | undefined): void {
    const nowMs = Date.now()
    if (!deployed?.target.schedule || nowMs < this.#dueMs || this.#isSubmitting) return
    const { schedule, deployedMs, method } = deployed.target
    const afterMs = Math.max(deployedMs, this.replica.claim.tickMs ?? 0)
    const tickMs = latestTick(schedule, deployedMs, afterMs, nowMs)
    this.#dueMs = nextTick(schedule, deployedMs, Math.max(afterMs, nowMs))
    if (tickMs === undefined) return
    this.#isSubmitting = true
    // Its id follows from the tick, so an owner that takes over just then finds that it exists.
    this.submit({
      job: newJobId(this.replica.id, `tick ${tickMs}`),
      submission: { total: 1, single: true, spread: true, method, origin: 'schedule', deployment: deployed.name },
      last: { start: 0, count: 1, payload: packCells([encodeValue([], 'data') as Uint8Array]) }
    })
      .then(
        () => this.onSubmitted(tickMs),
        () => (this.#dueMs = Math.min(this.#dueMs, Date.now() + RETRY_MS))
      )
      .finally(() => (this.#isSubmitting = false))
      .catch(() => {})
  }
}
