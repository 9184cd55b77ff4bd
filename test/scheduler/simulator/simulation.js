import assert from 'node:assert/strict'
import { Network } from './network.js'
import { SimulatedNode } from './node.js'
import { SimulatedOwner } from './owner.js'
import { SimulatedQueueOwner } from './queue-owner.js'
import { World } from './world.js'

export const cpus = (count, ramGb = 0) => ({ milliCpus: count * 1000, ramMb: ramGb * 1024 })

export const gpus = (...models) => models.map((model, index) => ({ index, model, memoryGb: 10 + index, state: 'free' }))
export const scaling = settings => ({
  minContainers: 0,
  maxContainers: Infinity,
  bufferContainers: 0,
  scaledownWindowMs: 60_000,
  ...settings
})

/** The production scheduler of every node and owner, in one seeded world. It checks the promises as it runs. */
export class Simulation {
  nodes = new Map()
  owners = []
  formerOwners = []

  constructor(seed = 0, maxDelayMs = 1) {
    this.world = new World(seed)
    this.network = new Network(this.world, maxDelayMs)
  }

  addNode(name, capacity) {
    this.nodes.set(name, new SimulatedNode(this, name, capacity))
    return this.nodes.get(name)
  }

  /**
   * `durationMs(index, node)` and `fate(index, attempt, node)` describe the function. `badNodes` has, by name, the
   * `durationMs` and `fate` of every call there. No other node may be left out.
   */
  submit(job) {
    const owner = new SimulatedOwner(this, { id: `job${this.owners.length}`, needs: cpus(1), ...job })
    this.owners.push(owner)
    return owner
  }

  /** The same as a detached job, whose owner may be lost. */
  spawn(job) {
    const owner = new SimulatedQueueOwner(this, {
      id: `job${this.owners.length}`,
      needs: cpus(1),
      ...job,
      scaling: job.scaling ?? scaling()
    })
    this.owners.push(owner)
    return owner
  }

  runFor(ms) {
    const limitMs = this.world.nowMs + ms
    this.world.after(ms, () => {})
    this.world.runUntil(limitMs)
  }

  finish(withinMs, owners = this.owners) {
    assert(
      this.world.runUntil(this.world.nowMs + withinMs, () => owners.every(owner => owner.state.ended && !owner.isLost)),
      `not finished within ${withinMs} ms`
    )
    for (const { job, outcomes, withdrawnBelow } of owners) {
      assert.equal(outcomes.size, job.inputs)
      for (const [index, outcome] of outcomes)
        if (outcome !== 'dropped' || !(index < withdrawnBelow))
          assert.equal(outcome, job.expected?.(index) ?? index * 2, `input ${index}`)
    }
  }

  running(job, nodes = this.nodes.values()) {
    return [...nodes].flatMap(node => [...node.runs.values()]).filter(run => run.job === job).length
  }

  workers(job) {
    return [...this.nodes.values()].flatMap(node => [...node.slots.values()]).filter(slot => slot.job === job).length
  }

  onSlotOpened({ name, slots, capacity }) {
    const used = (resource, test) =>
      [...slots.values()].reduce((sum, { job }) => sum + (test(job) ? job.needs[resource] : 0), 0)
    assert(used('ramMb', () => true) <= capacity.ramMb, `${name} is over its memory`)
    // Jobs with GPUs may start beside those without, so each kind has to fit by itself.
    for (const withGpus of [true, false])
      assert(used('milliCpus', job => !!job.needs.gpu === withGpus) <= capacity.milliCpus, `${name} is over its CPUs`)
    const devices = [...slots.values()].flatMap(slot => slot.gpus)
    assert.equal(new Set(devices).size, devices.length, `${name} has given a GPU to two workers`)
    for (const { job, gpus } of slots.values()) assert.equal(gpus.length, job.needs.gpu?.count ?? 0)
  }

  onRunStarted(node, { job, shard }) {
    const awake = [...this.nodes.values()].filter(one => !one.frozen && this.world.nowMs - one.thawedAtMs > 1000)
    // Two owners do not know of each other's calls.
    assert(
      job.hadTwoOwners || this.running(job, awake) <= (job.maxParallelism ?? Infinity),
      `${job.id} is over its maxParallelism`
    )
    job.firstRunAtMs ??= this.world.nowMs
    job.onShardStarted?.(node.name, shard)
  }
}
