import { debugFor } from '../base/debug.js'
import { present } from '../base/invariant.js'
import { messageOf } from '../protocol/errors.js'
import { WORKER_OVERHEAD_MB } from '../protocol/limits.js'
import type { NodeEffect, NodeEvent } from '../scheduler/node/state.js'
import { type Prepare, setUpJob, type SetupParts } from './job-setup.js'
import type { WorkerSupply } from './runtime/worker-supply.js'
import { WorkerGroup } from './slots/worker-group.js'
import { WorkerSlot } from './slots/worker-slot.js'

const debug = debugFor('node')

/** Without a reason, each abort makes an error with a stack. */
const ENDED = new Error('the job has ended on this node')
ENDED.name = 'AbortError'

type WorkerEffect = Exclude<NodeEffect, { type: 'attach' | 'send' | 'close' | 'write-record' | 'wake' }>

interface Job {
  ended: AbortController
  group?: WorkerGroup
}

/** Carries out the scheduler's effects on workers, with a group of them for each job. */
export class JobWorkers {
  readonly #jobs = new Map<string, Job>()
  readonly #slots = new Map<number, WorkerSlot>()
  readonly #closing = new Set<Promise<void>>()

  constructor(
    private readonly parts: SetupParts,
    private readonly supply: WorkerSupply,
    private readonly dispatch: (event: NodeEvent) => void
  ) {}

  perform(effect: WorkerEffect): void {
    switch (effect.type) {
      case 'prepare':
        return void this.#prepare(effect)
      case 'open-slot':
        return this.#open(effect)
      case 'run':
        return this.#slotOf(effect).run(effect.run, effect.shard)
      case 'withdraw':
        return this.#slotOf(effect).withdraw(effect.run)
      case 'stop':
        return this.#slotOf(effect).stop()
      case 'kill':
        return this.#slotOf(effect).worker?.kill(effect.blame)
      case 'close-slot':
        return this.#slotOf(effect).close()
      case 'throttle':
        return this.#jobs.get(effect.jobId)?.group?.setPaused(effect.on)
      case 'lease-dropped':
        return this.#jobs.get(effect.jobId)?.group?.onLeaseDropped()
      case 'retire-idle-workers':
        return this.retireIdle(0)
      case 'forget':
        return this.#forget(effect.jobId)
    }
  }

  /** With 0, also those that are kept for a client's next job. */
  retireIdle(forMs?: number): void {
    for (const { group } of this.#jobs.values()) group?.retireIdle(forMs)
    if (forMs === 0) this.supply.used.retire()
  }

  /** Resolves when the workers of ended jobs have had their time to exit. */
  async whenClosed(): Promise<void> {
    await Promise.all(this.#closing)
  }

  forgetAll(): void {
    for (const jobId of this.#jobs.keys()) this.#forget(jobId)
  }

  /** The memory of every worker with its descendants, less what an empty worker takes. */
  measure(): { slots: Map<number, number>; idleMb: number; totalMb: number } {
    const slotOf = new Map([...this.#slots.values()].map(slot => [slot.worker?.handle, slot]))
    const usage = { slots: new Map<number, number>(), idleMb: 0, totalMb: 0 }
    if (slotOf.size > 0) this.supply.table.refresh()
    for (const handle of this.supply.all) {
      const slot = slotOf.get(handle)
      const usedMb = Math.max(0, handle.memoryMb(slot?.group.setup.kind.ramMb ?? Infinity) - WORKER_OVERHEAD_MB)
      if (slot) usage.slots.set(slot.key, usedMb)
      else usage.idleMb += usedMb
      usage.totalMb += usedMb
    }
    return usage
  }

  #slotOf({ slot }: { slot: number }): WorkerSlot {
    return present(this.#slots.get(slot), 'the scheduler acts only on slots that it has opened')
  }

  #open({ jobId, slot, gpus }: Extract<NodeEffect, { type: 'open-slot' }>): void {
    const dispatch = (event: NodeEvent): void => {
      if (event.type === 'slot-closed') this.#slots.delete(slot)
      this.dispatch(event)
    }
    const group = present(this.#jobs.get(jobId)?.group, 'a slot opens only for a job that is prepared')
    this.#slots.set(slot, new WorkerSlot(slot, gpus, group, dispatch))
  }

  async #prepare(prepare: Prepare): Promise<void> {
    const { jobId } = prepare
    this.#forget(jobId)
    const job: Job = { ended: new AbortController() }
    const { signal } = job.ended
    this.#jobs.set(jobId, job)
    try {
      const setup = await setUpJob(prepare, this.parts, signal, {
        onNews: message => this.dispatch({ type: 'news', jobId, message }),
        onUnable: reason => job.group?.decline(reason)
      })
      if (signal.aborted) return
      job.group = new WorkerGroup(setup, this.supply, this.dispatch)
      this.dispatch({ type: 'prepared', jobId })
    } catch (error) {
      debug('cannot prepare job %s: %s', jobId, error)
      if (!signal.aborted) this.dispatch({ type: 'unable', jobId, reason: messageOf(error).slice(0, 2000) })
    }
  }

  #forget(jobId: string): void {
    const job = this.#jobs.get(jobId)
    this.#jobs.delete(jobId)
    if (!job?.group) return job?.ended.abort(ENDED)
    // Its packages stay in the cache while an `exit` may use them.
    const closing: Promise<void> = job.group.close().then(() => {
      job.ended.abort(ENDED)
      this.#closing.delete(closing)
    })
    this.#closing.add(closing)
  }
}
