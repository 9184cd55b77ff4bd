import { present } from '../../base/invariant.js'
import { MAX_BATCH_BYTES, READ_AHEAD_BYTES } from '../../protocol/limits.js'
import type { Log } from '../../protocol/messages/lease.js'
import type { Emit, CallerPlan, InputChunk, JobEvent, ToJob } from '../../protocol/messages/orders.js'
import type { Progress } from '../../protocol/messages/progress.js'
import { joinLogs, logsByCall } from '../../protocol/printed.js'
import { CellList } from '../../protocol/values/cell-list.js'
import type { JobPlan, OwnerEffect, OwnerEvent, ShardState } from '../../scheduler/owner/state.js'
import type { ProjectOffer } from '../../volumes/project/offer.js'
import type { Located } from '../trace/tracer.js'
import { Caller } from './caller.js'
import type { Stretch } from './input-row.js'
import { InputStore } from './input-store.js'
import { FileNearness } from './nearness.js'
import type { Callers } from './owned-job.js'

/** Counted for each log besides its bytes, so that many tiny ones fill the allowance too. */
const LOG_OVERHEAD_BYTES = 256

type Effect<Type> = Extract<OwnerEffect, { type: Type }>

/** Numbers the inputs of a job's callers in one row for its owner, and takes each outcome back to its caller. */
export class ScriptCallers implements Callers {
  readonly inputs: InputStore<Caller>
  /** By id: the callers that have neither gone nor had all their outcomes. No other gets events. */
  readonly #open = new Map<string, Caller>()
  /** The job's only caller. For a pool, the one that gets what belongs to no caller. */
  readonly #own: Caller
  /** How much of the inputs may wait here that has never been in a shard. */
  readonly #readAheadBytes: number
  /** How many inputs all callers have given, and so the row's number for the next one. */
  #read = 0

  constructor(
    private readonly plan: JobPlan,
    own: CallerPlan | undefined,
    private readonly emit: Emit,
    private readonly environments: { environment: string; formerEnvironment?: string },
    readonly project?: ProjectOffer
  ) {
    const shape = { isPool: plan.scaling !== undefined, isBatch: plan.batch !== undefined }
    this.inputs = new InputStore(shape, project && new FileNearness(project))
    this.#own = this.#add(plan.jobId, own ?? { pushes: true })
    this.#readAheadBytes = plan.batch ? 2 * MAX_BATCH_BYTES : READ_AHEAD_BYTES
  }

  get unreadLogBytes(): number {
    return this.#sum(caller => caller.unreadLogBytes)
  }

  notify(event: JobEvent): void {
    this.emit(this.plan.jobId, event)
  }

  /** Returns what the order means for the job's owner. */
  handle(order: ToJob): OwnerEvent | undefined {
    switch (order.type) {
      case 'caller':
        this.project?.outdate()
        this.#add(order.callerId, order.plan)
        return undefined
      case 'inputs':
        if (this.#open.get(order.callerId)?.plan.pushes) this.project?.outdate()
        return this.#take(order.callerId, order.chunk)
      case 'logs-read':
        this.#onLogsRead(order.callerId, order.weight)
        return undefined
      case 'scale':
        return { type: 'scale', scaling: order.scaling }
      case 'cancel':
        return order.callerId === order.jobId ? { type: 'cancel' } : this.#remove(order.callerId)
    }
  }

  #add(id: string, plan: CallerPlan): Caller {
    const caller = new Caller(id, plan, event => {
      if (this.#open.has(id)) this.emit(id, event)
    })
    this.#open.set(id, caller)
    caller.emit({ type: 'started', ...this.environments })
    return caller
  }

  /** For a caller of a pool that has gone. */
  #remove(id: string): OwnerEvent | undefined {
    const caller = this.#open.get(id)
    if (!caller) return undefined
    this.#open.delete(id)
    return { type: 'withdraw', ranges: this.inputs.rangesOf(caller), unread: this.#sum(one => one.unread) }
  }

  #take(
    id: string,
    { payload, start: index, count, spread, settled, failed, ended }: InputChunk
  ): OwnerEvent | undefined {
    const caller = this.#open.get(id)
    if (!caller) return undefined
    this.inputs.add({ start: this.#read, count, caller, index, spread }, CellList.of(payload, count), settled.length)
    this.#read += count
    caller.read += count
    caller.done += settled.length - failed
    caller.failed += failed
    caller.ended = ended
    caller.isPulling = false
    this.#finishIfComplete(caller)
    return { type: 'inputs', count, settled, failed, ended, unread: this.#sum(one => one.unread) }
  }

  /** Asks each caller that is not being asked already. */
  pull(wanted: () => number): void {
    const bytes = this.#readAheadBytes - this.inputs.unsentBytes
    // Waiting until half is free makes for few large reads, and not many small ones.
    if (bytes < this.#readAheadBytes / 2) return
    for (const caller of this.#open.values()) {
      const canBeAsked = !caller.isPulling && !caller.ended && !caller.plan.pushes
      const count = canBeAsked ? wanted() : 0
      if (count === 0) continue
      caller.isPulling = true
      caller.emit({ type: 'pull', count, bytes: Math.min(bytes, READ_AHEAD_BYTES) })
    }
  }

  locate(start: number, count: number): Located[] {
    return this.inputs.row.stretches(start, count)
  }

  onShardSent(nodeName: string, start: number): void {
    this.#stretchAt(start)?.caller.credit(nodeName, 0)
  }

  onHugeShardArrived(start: number): void {
    this.inputs.noteArrival(start)
  }

  onResults({ nodeName, start, count, payload }: Effect<'results'>): void {
    const shares = this.inputs.row.splitResults(start, count, payload)
    this.inputs.settle(start, count)
    for (const [stretch, results] of shares) {
      const { caller, index } = stretch
      caller.done += stretch.count
      caller.credit(nodeName, stretch.count)
      caller.emit({ type: 'results', node: nodeName, start: index, count: stretch.count, payload: results })
      this.#finishIfComplete(caller)
    }
  }

  onFailed({ nodeName, failure, attempts }: Effect<'failed'>): void {
    const { caller, index } = present(this.#stretchAt(failure.index), 'an input is kept until it has an outcome')
    this.inputs.settle(failure.index, 1)
    caller.failed++
    caller.credit(nodeName, 1)
    caller.emit({ type: 'failed', node: nodeName, failure: { ...failure, index }, attempts })
    this.#finishIfComplete(caller)
  }

  onEnded(): void {
    this.inputs.release()
  }

  onDropped({ start, count }: Effect<'dropped'>): void {
    this.inputs.drop(start, count)
  }

  onLog({ nodeName, log }: Effect<'log'>): void {
    const isPool = this.plan.scaling !== undefined
    for (const [caller, share] of isPool ? this.#sharesOf(log) : [[this.#own, log] as const]) {
      const weight = share.payload.length + LOG_OVERHEAD_BYTES
      caller.unreadLogBytes += weight
      caller.emit({ type: 'log', node: nodeName, log: share, weight })
    }
  }

  /** In a pool, a call's lines go to its caller, by that caller's number. If it has gone, they have no input. */
  #sharesOf(log: Log): [Caller, Log][] {
    const shares: { caller: Caller; first: Log; others: Log[] }[] = []
    for (const ofCall of logsByCall(log)) {
      const stretch = ofCall.index === undefined ? undefined : this.#stretchAt(ofCall.index)
      const ofOpenCaller = stretch && this.#open.has(stretch.caller.id) ? stretch : undefined
      const caller = ofOpenCaller?.caller ?? this.#own
      const renumbered = { ...ofCall, index: ofOpenCaller?.index }
      const last = shares.at(-1)
      const continuesLast = ofOpenCaller && last?.caller === caller && last.first.index !== undefined
      if (continuesLast) last.others.push(renumbered)
      else shares.push({ caller, first: renumbered, others: [] })
    }
    return shares.map(({ caller, first, others }) => [caller, joinLogs(first, others)])
  }

  #onLogsRead(id: string, weight: number): void {
    const caller = this.#open.get(id)
    if (caller) caller.unreadLogBytes -= weight
  }

  reportProgress(running: ShardState[], ofJob: Pick<Progress, 'waiting' | 'pulls'>): void {
    const callers = running.map(shard => this.#stretchAt(shard.next)?.caller)
    for (const caller of this.#open.values()) caller.reportProgress(callers.filter(one => one === caller).length, ofJob)
  }

  /** Undefined if that input is no longer kept. */
  #stretchAt(start: number): Stretch<Caller> | undefined {
    return this.inputs.row.stretches(start, 1)[0]
  }

  #sum(amount: (caller: Caller) => number): number {
    let sum = 0
    for (const caller of this.#open.values()) sum += amount(caller)
    return sum
  }

  #finishIfComplete(caller: Caller): void {
    if (!caller.isComplete) return
    caller.reportProgress(0, {})
    // The script may look at its folder at once.
    if (caller === this.#own) this.project?.close()
    caller.emit({ type: 'complete' })
    this.#open.delete(caller.id)
  }
}
