import { MAX_BATCH_BYTES, READ_AHEAD_BYTES } from '../../protocol/limits.js'
import type { Emit, FeedPlan, InputChunk, JobEvent, ToJob } from '../../protocol/messages/orders.js'
import type { Progress } from '../../protocol/messages/progress.js'
import { packCells, unpackCells } from '../../protocol/values/cells.js'
import type { JobPlan, OwnerEffect, OwnerEvent, ShardState } from '../../scheduler/owner/state.js'
import type { Located } from '../trace/tracer.js'
import { Feed } from './caller.js'
import { InputStore } from './input-store.js'
import type { Callers } from './owned-job.js'

const LOG_OVERHEAD_BYTES = 256

type Effect<Type> = Extract<OwnerEffect, { type: Type }>

/** Numbers the inputs of a job's callers in one row for its owner, and takes each outcome back to its caller. */
export class Feeds implements Callers {
  readonly inputs: InputStore<Feed>
  readonly #open = new Map<string, Feed>()
  /** The job's only feed. For a pool, the one that gets what belongs to no caller. */
  readonly #own: Feed
  readonly #readAheadBytes: number
  #read = 0

  constructor(
    private readonly plan: JobPlan,
    own: FeedPlan | undefined,
    private readonly emit: Emit,
    private readonly environment: string
  ) {
    this.inputs = new InputStore({ isPool: plan.scaling !== undefined, isBatch: plan.batch !== undefined })
    this.#own = this.#add(plan.jobId, own ?? { pushes: true })
    this.#readAheadBytes = plan.batch ? 2 * MAX_BATCH_BYTES : READ_AHEAD_BYTES
  }

  get unreadLogBytes(): number {
    return this.#sum(feed => feed.unreadLogBytes)
  }

  tell(event: JobEvent): void {
    this.emit(this.plan.jobId, event)
  }

  /** Returns what the order means for the job's owner. */
  obey(order: ToJob): OwnerEvent | undefined {
    switch (order.type) {
      case 'feed':
        return void this.#add(order.feedId, order.plan)
      case 'inputs':
        return this.#take(order.feedId, order.chunk)
      case 'logs-read':
        return void this.#onLogsRead(order.feedId, order.weight)
      case 'scale':
        return { type: 'scale', scaling: order.scaling }
      case 'cancel':
        return order.feedId === order.jobId ? { type: 'cancel' } : this.#remove(order.feedId)
    }
  }

  #add(id: string, plan: FeedPlan): Feed {
    const feed = new Feed(id, plan, event => this.#open.has(id) && this.emit(id, event))
    this.#open.set(id, feed)
    feed.emit({ type: 'started', environment: this.environment })
    return feed
  }

  /** For a caller of a pool that has gone. */
  #remove(id: string): OwnerEvent | undefined {
    const feed = this.#open.get(id)
    this.#open.delete(id)
    return feed && { type: 'withdraw', ranges: this.inputs.rangesOf(feed), unread: this.#sum(one => one.unread) }
  }

  #take(
    id: string,
    { payload, start: index, count, spread, settled, failed, ended }: InputChunk
  ): OwnerEvent | undefined {
    const feed = this.#open.get(id)
    if (!feed) return undefined
    this.inputs.add({ start: this.#read, count, feed, index, spread }, unpackCells(payload, count), settled.length)
    this.#read += count
    feed.read += count
    feed.done += settled.length - failed
    feed.failed += failed
    Object.assign(feed, { ended, isPulling: false })
    this.#finishIfComplete(feed)
    return { type: 'inputs', count, settled, failed, ended, unread: this.#sum(one => one.unread) }
  }

  /** Asks each feed that is not being asked already. */
  pull(wanted: () => number): void {
    const bytes = this.#readAheadBytes - this.inputs.unsentBytes
    if (bytes < this.#readAheadBytes / 2) return
    for (const feed of this.#open.values()) {
      const count = feed.isPulling || feed.ended || feed.plan.pushes ? 0 : wanted()
      if (count === 0) continue
      feed.isPulling = true
      feed.emit({ type: 'pull', count, bytes: Math.min(bytes, READ_AHEAD_BYTES) })
    }
  }

  locate(start: number, count: number): Located[] {
    return this.inputs.stretches(start, count)
  }

  onShardSent(nodeName: string, start: number): void {
    this.inputs.stretches(start, 1)[0]?.feed.credit(nodeName, 0)
  }

  onResults({ nodeName, start, count, payload }: Effect<'results'>): void {
    const stretches = this.inputs.stretches(start, count)
    const cells = stretches.length > 1 ? unpackCells(payload, count) : undefined
    this.inputs.settle(start, count)
    for (const { feed, index, ...part } of stretches) {
      const own = cells ? packCells(cells.slice(part.start - start, part.start - start + part.count)) : payload
      feed.done += part.count
      feed.credit(nodeName, part.count)
      feed.emit({ type: 'results', node: nodeName, start: index, count: part.count, payload: own })
      this.#finishIfComplete(feed)
    }
  }

  onFailed({ nodeName, failure, attempts }: Effect<'failed'>): void {
    const { feed, index } = this.inputs.stretches(failure.index, 1)[0]!
    this.inputs.settle(failure.index, 1)
    feed.failed++
    feed.credit(nodeName, 1)
    feed.emit({ type: 'failed', node: nodeName, failure: { ...failure, index }, attempts })
    this.#finishIfComplete(feed)
  }

  onDropped({ start, count }: Effect<'dropped'>): void {
    this.inputs.settle(start, count)
  }

  onLog({ nodeName, log }: Effect<'log'>): void {
    const [stretch] = this.plan.scaling && log.index !== undefined ? this.inputs.stretches(log.index, 1) : []
    const caller = stretch && this.#open.has(stretch.feed.id) ? stretch : undefined
    const feed = caller?.feed ?? this.#own
    const weight = log.payload.length + LOG_OVERHEAD_BYTES
    feed.unreadLogBytes += weight
    feed.emit({ type: 'log', node: nodeName, log: this.plan.scaling ? { ...log, index: caller?.index } : log, weight })
  }

  #onLogsRead(id: string, weight: number): void {
    const feed = this.#open.get(id)
    if (feed) feed.unreadLogBytes -= weight
  }

  reportProgress(running: ShardState[], ofJob: Pick<Progress, 'waiting' | 'pulls'>): void {
    const feeds = running.map(shard => this.inputs.stretches(shard.next, 1)[0]?.feed)
    for (const feed of this.#open.values()) feed.reportProgress(feeds.filter(one => one === feed).length, ofJob)
  }

  #sum(amount: (feed: Feed) => number): number {
    let sum = 0
    for (const feed of this.#open.values()) sum += amount(feed)
    return sum
  }

  #finishIfComplete(feed: Feed): void {
    if (!feed.isComplete) return
    feed.reportProgress(0, {})
    feed.emit({ type: 'complete' })
    this.#open.delete(feed.id)
  }
}
