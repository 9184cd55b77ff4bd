import assert from 'node:assert/strict'
import { SHARD_BUDGET_MS, TIMING } from '../../../src/protocol/limits.js'
import { drive } from '../../../src/scheduler/driver.js'
import { stepNode } from '../../../src/scheduler/node/node.js'
import { NodeState } from '../../../src/scheduler/node/state.js'
import { Machine } from './world.js'

/** A daemon around the production scheduler, with modelled workers. The result for `i` is `i * 2`. */
export class SimulatedNode extends Machine {
  runs = new Map()
  streams = new Map()
  /** A thawed machine's calls run on for a moment before it finds out that they were fenced. */
  thawedAtMs = -Infinity

  constructor(sim, name, capacity) {
    super(sim.world)
    Object.assign(this, { sim, name, capacity })
    this.state = new NodeState({ peerId: name, name, protocol: 1 }, capacity)
    this.raise = drive(
      event => stepNode(this.state, event, this.nowMs),
      effect => this.#perform(effect)
    )
    this.every(100, () => this.raise({ type: 'tick' }))
  }

  /** A killed daemon's sockets close. A machine that loses power just falls silent. */
  die(silently) {
    this.alive = false
    this.runs.clear()
    if (silently) return
    for (const end of this.streams.values()) end.close()
    for (const owner of this.sim.owners) {
      this.sim.network.datagram(this.name, owner.name, () =>
        owner.when(() => !this.sim.nodes.get(this.name).alive && owner.raise({ type: 'node-gone', node: this.name }))
      )
    }
  }

  /** Another program takes memory for a moment. A call that is alone would be blamed the second time, so it is spared. */
  feelMemoryPressure() {
    const runs = new Map([...this.runs.keys()].map(run => [run, 400]))
    if (runs.size > 1) this.raise({ type: 'memory', runs, idleMb: 0, headroomMb: -300, biggerNodeExists: false })
  }

  #perform(effect) {
    const { jobId } = effect
    if (effect.type === 'attach') this.#attach(effect)
    else if (effect.type === 'send') this.streams.get(jobId)?.send(effect.message)
    else if (effect.type === 'close') this.#close(jobId)
    else if (effect.type === 'prepare')
      this.after(this.world.between(0, 20), () => this.raise({ type: 'prepared', jobId }))
    else if (effect.type === 'run') this.#run(effect)
    else if (effect.type === 'stop') this.#stop(effect.run)
    else if (effect.type === 'kill') this.#stop(effect.run, 1)
    else if (effect.type === 'write-record') this.sim.network.writeRecord(effect.record)
    else assert(['forget', 'throttle'].includes(effect.type), `unexpected effect: ${effect.type}`)
  }

  #close(jobId) {
    this.streams.get(jobId)?.close()
    this.streams.delete(jobId)
  }

  #attach({ jobId, owner, message }) {
    this.#close(jobId)
    const ifCurrent = event => this.when(() => this.streams.get(jobId) === end && this.raise(event))
    const end = {
      name: this.name,
      onMessage: received => ifCurrent({ type: 'message', jobId, message: received }),
      onClose: () => ifCurrent({ type: 'stream-closed', jobId })
    }
    this.sim.network.connect(end, this.sim.owners.find(one => one.name === owner).streamEnd(this.name))
    this.streams.set(jobId, end)
    end.send(message)
  }

  #run({ jobId, run: id, shard }) {
    const { job } = this.sim.owners.find(owner => owner.job.id === jobId)
    const run = { id, job, shard, next: shard.start, end: shard.start + shard.count, startedAtMs: this.world.nowMs }
    this.runs.set(id, run)
    this.sim.onRunStarted(this, run)
    this.after(SHARD_BUDGET_MS, () => this.#handBack(run))
    this.#work(run)
  }

  #report(run, report) {
    this.raise({ type: 'report', run: run.id, report: { shard: run.shard.shard, ...report } })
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
      elapsedMs += job.durationMs(run.busyUpTo)
      fate = job.fate?.(run.busyUpTo, shard.attempt)
      job.calls = (job.calls ?? 0) + 1
    }
    this.after(elapsedMs, () => {
      if (run.over) return
      const count = run.busyUpTo - start - (fate ? 1 : 0)
      if (fate === 'crash' && !shard.careful && run.end - start > 1) {
        this.#report(run, { type: 'return', from: start, reason: 'crash' })
        return this.#end(run)
      }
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
      if (fate === 'crash' && run.next < run.end)
        this.#report(run, { type: 'return', from: run.next, reason: 'stopped' })
      if (fate === 'crash' || run.next === run.end) this.#end(run)
      else this.#work(run)
    })
  }

  #stop(id, withinMs = TIMING.abortGraceMs) {
    const run = this.runs.get(id)
    if (!run || run.over) return
    run.over = true
    this.after(this.world.between(1, withinMs), () => {
      this.#report(run, { type: 'return', from: run.next, reason: 'stopped' })
      this.#end(run)
    })
  }

  #end(run) {
    run.over = true
    this.runs.delete(run.id)
    run.job.busyMs = (run.job.busyMs ?? 0) + this.world.nowMs - run.startedAtMs
    this.raise({ type: 'run-ended', run: run.id })
  }
}
