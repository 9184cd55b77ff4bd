import { debugFor } from '../../base/debug.js'
import type { Ask, Deployed } from '../../protocol/messages/queue.js'
import { newJobId } from '../../protocol/queues/ids.js'
import { latestTick, nextTick } from '../../protocol/queues/schedule.js'
import { encodeValue, packCells } from '../../protocol/values/cells.js'
import type { QueueReplica } from './replica.js'

const debug = debugFor('queue')

const RETRY_MS = 5000

/** Makes a job for each tick of an owned queue's schedule. Of ticks that were missed, the latest runs late. */
export class Timetable {
  /** No job is due before this time, by the wall clock. */
  #dueMs = 0
  /** Ticks are submitted one at a time. */
  #isSubmitting = false

  constructor(
    private readonly replica: QueueReplica,
    private readonly submit: (ask: Omit<Ask<'submit'>, 'queue'>) => Promise<void>,
    private readonly onSubmitted: (tickMs: number) => void
  ) {}

  tick(deployed: Deployed | undefined): void {
    const nowMs = Date.now()
    if (!deployed?.target.schedule || nowMs < this.#dueMs || this.#isSubmitting) return
    const { schedule, deployedMs } = deployed.target
    const afterMs = Math.max(deployedMs, this.replica.ownership.tickMs ?? 0)
    const tickMs = latestTick(schedule, deployedMs, afterMs, nowMs)
    this.#dueMs = nextTick(schedule, deployedMs, Math.max(afterMs, nowMs))
    if (tickMs === undefined) return
    this.#submitTick(tickMs, deployed).catch(
      debug.swallow('queue %s: cannot note its tick at %d', this.replica.id, tickMs)
    )
  }

  async #submitTick(tickMs: number, { name, target: { method } }: Deployed): Promise<void> {
    this.#isSubmitting = true
    try {
      // Its id follows from the tick, so an owner that takes over just then finds that it exists.
      await this.submit({
        job: newJobId(this.replica.id, `tick ${tickMs}`),
        submission: { total: 1, single: true, spread: true, method, origin: 'schedule', deployment: name },
        last: { start: 0, count: 1, payload: packCells([encodeValue([], 'data') as Uint8Array]) }
      })
    } catch (error) {
      debug('queue %s: cannot submit the job for its tick at %d, and tries again: %s', this.replica.id, tickMs, error)
      this.#dueMs = Math.min(this.#dueMs, Date.now() + RETRY_MS)
      return
    } finally {
      this.#isSubmitting = false
    }
    this.onSubmitted(tickMs)
  }
}
