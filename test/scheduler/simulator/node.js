import assert from 'node:assert/strict'
import { reportsAfterDeath } from '../../../src/node/slots/blame.js'
import { SHARD_BUDGET_MS, TIMING } from '../../../src/protocol/limits.js'
import { drive } from '../../../src/scheduler/driver.js'
import { stepNode } from '../../../src/scheduler/node/node.js'
import { NodeState } from '../../../src/scheduler/node/state.js'
import { Machine } from './world.js'

/** A daemon around the production scheduler, with modelled workers. The result for `i` is `i * 2`. */
export class SimulatedNode extends Machine {
  runs = new Map()
  slots = new Map()
  streams = new Map()
  /** A thawed machine's calls run on for a moment before it finds out that they were fenced. */
  thawedAtMs = -Infinity
  #offered

  constructor(sim, name, capacity) {
    super(sim.world)
    Object.assign(this, { sim, name, capacity })
    this.state = new NodeState({ peerId: name, name, protocol: 1 }, capacity)
    this.dispatch = drive(
      event => stepNode(this.state, event, this.nowMs),
      effect => this.#perform(effect)
    )
    this.dispatch({ type: 'equipment', equipment: { gpus: capacity.gpus ?? [], runtimes: ['process'] } })
    this.every(100, () => this.dispatch({ type: 'tick' }))
  }

  /** A killed daemon's sockets close. A machine that loses power just falls silent. */
  die(silently) {
    this.alive = false
    this.runs.clear()
    this.slots.clear()
    if (silently) return
    this.hasSaidGoodbye = true
    for (const end of this.streams.values()) end.close()
    for (const owner of this.sim.owners) {
      this.sim.network.datagram(this.name, owner.name, () =>
        owner.when(() => !this.sim.nodes.get(this.name).alive && owner.dispatch({ type: 'node-gone', node: this.name }))
      )
    }
  }

  /** Another program takes memory for a moment. A call that is alone would be blamed the second time, so it is spared. */
  feelMemoryPressure() {
    const slots = new Map([...this.runs.values()].map(run => [run.slot.key, 400]))
    if (slots.size > 1) this.dispatch({ type: 'memory', slots, idleMb: 0, headroomMb: -300, biggerNodeExists: false })
  }

  #perform(effect) {
    const { jobId } = effect
    if (effect.type === 'attach') this.#attach(effect)
    else if (effect.type === 'send') this.streams.get(jobId)?.send(effect.message)
    else if (effect.type === 'close') this.#close(jobId)
    else if (effect.type === 'prepare')
      this.after(this.world.between(0, 20), () => this.dispatch({ type: 'prepared', jobId }))
    else if (effect.type === 'run') this.#run(effect)
    else if (effect.type === 'open-slot') this.#openSlot(effect)
    else if (effect.type === 'close-slot') this.#closeSlot(this.slots.get(effect.slot))
    else if (effect.type === 'withdraw') this.#stop(this.runs.get(effect.run))
    else if (effect.type === 'stop') for (const run of this.#runsOf(effect.slot)) this.#stop(run)
    else if (effect.type === 'kill') for (const run of this.#runsOf(effect.slot)) this.#stop(run, 1)
    else if (effect.type === 'wake') this.after(effect.inMs, () => this.dispatch({ type: 'wake' }))
    else if (effect.type === 'write-record') this.sim.network.writeRecord(effect.record)
    else assert(['forget', 'throttle', 'lease-dropped'].includes(effect.type), `unexpected effect: ${effect.type}`)
  }

  #close(jobId) {
    this.streams.get(jobId)?.close()
    this.streams.delete(jobId)
  }

  /** An offer on a stream that an earlier job has left. */
  onOffer(advert, end) {
    this.#offered = end
    this.dispatch({ type: 'offer', advert })
    if (this.#offered) end.close()
    this.#offered = undefined
  }

  streamEnd(jobId) {
    const ifCurrent = event => this.when(() => this.streams.get(jobId) === end && this.dispatch(event))
    const end = {
      name: this.name,
      onMessage: message =>
        message.type === 'offer'
          ? this.when(() => this.onOffer(message.advert, end))
          : ifCurrent({ type: 'message', jobId, message }),
      onClose: () => ifCurrent({ type: 'stream-closed', jobId })
    }
    return end
  }

  #attach({ jobId, owner, message }) {
    this.#close(jobId)
    if (this.#offered) {
      this.streams.set(jobId, this.#offered)
      this.#offered = undefined
      return
    }
    const end = this.streamEnd(jobId)
    this.sim.network.connect(
      end,
      [...this.sim.owners, ...this.sim.formerOwners]
        .find(one => one.name === owner && one.job.id === jobId)
        .streamEnd(this.name)
    )
    this.streams.set(jobId, end)
    end.send(message)
  }

  #runsOf(key) {
    return [...this.runs.values()].filter(run => run.slot.key === key)
  }

  #openSlot({ jobId, slot: key, gpus }) {
    const { job } = this.sim.owners.find(owner => owner.job.id === jobId)
    this.slots.set(key, { key, job, gpus })
    this.sim.onSlotOpened(this)
    if (!job.scaling) return
    job.loads = (job.loads ?? 0) + 1
    this.after(job.loadMs ?? 50, () => this.dispatch({ type: 'loading', slot: key, isLoading: false }))
  }

  #closeSlot({ key, job, gpus }) {
    assert.equal(this.#runsOf(key).length, 0)
    const close = () => {
      this.slots.delete(key)
      this.dispatch({ type: 'slot-closed', slot: key })
    }
    if (job.scaling || gpus.length > 0) this.after(this.world.between(1, 100), close)
    else close()
  }

  #run({ slot: key, run: id, shard }) {
    const slot = this.slots.get(key)
    const { job } = slot
    const run = {
      id,
      job,
      slot,
      shard,
      next: shard.start,
      end: shard.start + shard.count,
      reportsEachCall: shard.careful,
      startedAtMs: this.world.nowMs
    }
    this.runs.set(id, run)
    this.sim.onRunStarted(this, run)
    assert(this.#runsOf(key).length <= (job.concurrency ?? 1), `${job.id} is over its concurrency`)
    if (job.batch) return this.#workOnBatch(run)
    this.after(shard.budgetMs ?? SHARD_BUDGET_MS, () => this.#handBack(run))
    this.#work(run)
  }

  #durationMs(job, index) {
    return job.badNodes?.[this.name]?.durationMs ?? job.durationMs(index, this.name)
  }

  #fate(job, index, { attempt }) {
    return job.badNodes?.[this.name]?.fate ?? job.fate?.(index, attempt, this.name)
  }

  #workOnBatch(run) {
    const { job, shard } = run
    assert(shard.count <= job.batch.maxBatchSize)
    ;(job.batches ??= []).push(shard.count)
    const elapsedMs = this.#durationMs(job, shard.start)
    this.after(elapsedMs, () => {
      if (run.over) return
      const fates = shard.payload.map(index => this.#fate(job, index, shard))
      if (fates.includes('crash')) return this.#crash(run.slot)
      for (const [at, index] of shard.payload.entries()) {
        const results = { type: 'results', start: index, count: 1, elapsedMs, payload: [index * 2] }
        this.#report(run, fates[at] ? { type: 'failure', index, cause: fates[at] } : results)
      }
      this.#end(run)
    })
  }

  /** The worker dies without a word, and the daemon's own rules say whom to blame. */
  #crash({ key, job }) {
    const runs = this.#runsOf(key)
    const death = { blame: { cause: 'crash' }, batch: job.batch !== undefined }
    const reports = runs.map(run => reportsAfterDeath(run, runs, death))
    for (const [at, run] of runs.entries()) {
      for (const report of reports[at]) this.#report(run, report)
      this.#end(run)
    }
  }

  #report(run, report) {
    this.dispatch({ type: 'report', run: run.id, report: { shard: run.shard.shard, ...report } })
  }

  #handBack(run) {
    if (run.over || run.busyUpTo >= run.end) return
    run.end = run.busyUpTo
    this.#report(run, { type: 'return', from: run.end, reason: 'overrun' })
  }

  /** Runs calls up to the next report: a failure, the end, or enough results to be worth sending. */
  #work(run) {
    const { job, shard } = run
    const start = run.next
    let elapsedMs = 0
    let fate
    for (
      run.busyUpTo = start;
      run.busyUpTo < run.end && !fate && (run.busyUpTo === start || (elapsedMs < 40 && !shard.careful));
      run.busyUpTo++
    ) {
      elapsedMs += this.#durationMs(job, run.busyUpTo)
      fate = this.#fate(job, run.busyUpTo, shard)
      job.calls = (job.calls ?? 0) + 1
    }
    this.after(elapsedMs, () => {
      if (run.over) return
      const count = run.busyUpTo - start - (fate ? 1 : 0)
      if (fate === 'crash') return this.#crash(run.slot)
      if (count > 0)
        this.#report(run, {
          type: 'results',
          start,
          count,
          elapsedMs,
          payload: shard.payload.slice(start - shard.start, start - shard.start + count).map(input => input * 2)
        })
      run.next = run.busyUpTo
      if (fate) this.#report(run, { type: 'failure', index: run.next - 1, cause: fate })
      if (run.next === run.end) this.#end(run)
      else this.#work(run)
    })
  }

  #stop(run, withinMs = TIMING.abortGraceMs) {
    if (run.over) return
    run.over = true
    this.after(this.world.between(1, withinMs), () => {
      if (!this.runs.has(run.id)) return
      this.#report(run, { type: 'return', from: run.next, reason: 'stopped' })
      this.#end(run)
    })
  }

  #end(run) {
    run.over = true
    this.runs.delete(run.id)
    run.job.busyMs = (run.job.busyMs ?? 0) + this.world.nowMs - run.startedAtMs
    this.dispatch({ type: 'run-ended', run: run.id })
  }
}
