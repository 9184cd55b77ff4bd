import assert from 'node:assert/strict'
import { TIMING } from '../../src/protocol/limits.js'
import { randomRun } from './simulator/random-run.js'
import { cpus, Simulation } from './simulator/simulation.js'

function meshOf(...sizes) {
  const sim = new Simulation()
  const nodes = sizes.map((size, at) => sim.addNode(`n${at}`, cpus(size, 16)))
  return [sim, ...nodes]
}

/** One call that takes an hour, on a mesh with a second node that could take it over. */
function longCall(job) {
  const [sim, ...nodes] = meshOf(1, 1)
  const owner = sim.submit({ inputs: 1, durationMs: () => 3_600_000, ...job })
  sim.runFor(20_000)
  const [holder, other] = nodes.sort((a, b) => b.runs.size - a.runs.size)
  const separate = forMs =>
    [
      [holder.name, owner.name],
      [owner.name, holder.name]
    ].forEach(pair => sim.network.block(...pair, forMs))
  return { sim, owner, holder, other, separate }
}

describe('the scheduler, in simulated time', () => {
  it('gives one right result per input, within resources and maxParallelism, through random faults', () => {
    for (let seed = 0; seed < 200; seed++) assert.doesNotThrow(() => randomRun(seed), `seed ${seed}`)
  })

  it('repeats a run exactly from its seed', () => {
    const trace = seed => randomRun(seed).owners.map(owner => [owner.finishedAtMs, owner.job.calls])
    assert.deepEqual(trace(7), trace(7))
    assert.notDeepEqual(trace(7), trace(8))
  })

  describe('shards', () => {
    it('grow until messages cost little, and run each input once', () => {
      const [sim] = meshOf(1, 1)
      const owner = sim.submit({ inputs: 200_000, durationMs: () => 0.005 })
      sim.finish(600)
      assert.equal(owner.job.calls, 200_000)
      assert(owner.state.nextId < 150)
    })

    it('spread a row of slow inputs over all slots', () => {
      const [sim] = meshOf(4, 4)
      sim.submit({ inputs: 10_000, durationMs: index => (index >= 5000 && index < 5016 ? 1000 : 0.001) })
      sim.finish(2300)
    })

    it('let a fast node take more', () => {
      const [sim, slow] = meshOf(1, 3)
      const owner = sim.submit({ inputs: 400, durationMs: () => 100 })
      sim.runFor(5000)
      assert.deepEqual([slow.runs.size, sim.running(owner.job)], [1, 4])
      sim.finish(5300)
    })
  })

  it('uses all of maxParallelism, across nodes', () => {
    const [sim] = meshOf(2, 2, 2)
    const owner = sim.submit({ inputs: 50, durationMs: () => 1000, maxParallelism: 5 })
    sim.runFor(500)
    assert.equal(sim.running(owner.job), 5)
    sim.finish(10_000)
  })

  it('claims by memory as well as CPUs', () => {
    const [sim] = meshOf(8)
    const owner = sim.submit({ inputs: 9, durationMs: () => 1000, needs: cpus(1, 5) })
    sim.runFor(500)
    assert.equal(sim.running(owner.job), 3)
  })

  it('starts no more workers than there is memory for, however small funcCpu is', () => {
    const sim = new Simulation()
    sim.addNode('n', cpus(64, 1))
    const owner = sim.submit({ inputs: 9000, durationMs: () => 1000, needs: cpus(0.01) })
    sim.runFor(500)
    assert.equal(sim.running(owner.job), 64)
  })

  describe('recovery', () => {
    it('moves a killed node’s call within 2 s, also under maxParallelism', () => {
      for (const job of [{}, { maxParallelism: 1 }]) {
        const { sim, holder, other } = longCall(job)
        holder.die(false)
        sim.runFor(2000)
        assert.equal(other.runs.size, 1)
      }
    })

    it('moves it as soon to a node that came after it had started', () => {
      for (const [silently, withinMs] of [
        [false, 2000],
        [true, 12_000]
      ]) {
        const [sim, holder] = meshOf(1)
        sim.submit({ inputs: 1, durationMs: () => 3_600_000 })
        sim.runFor(5000)
        const late = sim.addNode('late', cpus(1))
        sim.runFor(5000)
        holder.die(silently)
        sim.runFor(withinMs)
        assert.equal(late.runs.size, 1)
      }
    })

    it('moves a silent node’s call within 15 s', () => {
      const { sim, holder, other } = longCall()
      holder.die(true)
      sim.runFor(TIMING.leaseMs - 2000)
      assert.equal(other.runs.size, 0)
      sim.runFor(4000)
      assert.equal(other.runs.size, 1)
    })

    it('keeps an hour-long call through a cut stream, an outage and a client’s nap', () => {
      const { sim, owner, separate } = longCall()
      for (const stream of [...sim.network.streams]) stream.cut()
      sim.runFor(30_000)
      separate(45_000)
      sim.runFor(60_000)
      owner.sleep(45_000)
      sim.finish(3_600_000)
      assert.equal(owner.job.calls, 1)
    })

    it('starts a capped job’s shard that came while its lease was in doubt, once that is renewed', () => {
      const [sim, node] = meshOf(1)
      const owner = sim.submit({ inputs: 2, durationMs: () => 1500, maxParallelism: 1 })
      sim.runFor(1000)
      const [{ lease }] = node.state.jobs.values()
      const hasWaited = () => [...lease.slots.values()].some(slot => slot.queued.length > 0)
      assert(sim.world.runUntil(3000, () => owner.outcomes.size === 1))
      lease.validUntilMs = -Infinity
      assert(sim.world.runUntil(3000, hasWaited))
      lease.validUntilMs = Infinity
      sim.finish(2000)
    })

    it('owes that outage to the DHT: with writes off, the call starts over', () => {
      const { sim, owner, separate } = longCall()
      sim.network.dhtWrites = false
      separate(45_000)
      sim.finish(3_700_000)
      assert.equal(owner.job.calls, 2)
    })

    it('gives up on a node that is alive but cut off for more than a minute', () => {
      const { sim, holder, other, separate } = longCall()
      separate(600_000)
      sim.runFor(TIMING.silentOwnerGraceMs + 2000)
      assert.deepEqual([holder.runs.size, other.runs.size], [0, 1])
    })
  })

  describe('an offer', () => {
    it('starts a job on that node, before any other has heard of it', () => {
      const [sim, , offered] = meshOf(1, 1)
      const owner = sim.submit({ inputs: 1, durationMs: () => 1000, offeredTo: offered.name })
      sim.runFor(20)
      assert.equal(offered.runs.size, 1)
      sim.finish(2000, [owner])
    })

    it('is given back by a node that has no room, and the job runs elsewhere', () => {
      const [sim, full] = meshOf(1)
      sim.submit({ inputs: 1, durationMs: () => 60_000 })
      sim.runFor(1000)
      sim.addNode('free', cpus(1, 16))
      sim.finish(200, [sim.submit({ inputs: 3, durationMs: () => 1, offeredTo: full.name })])
      assert.equal(full.state.slots.size, 1)
    })
  })

  describe('shares', () => {
    const endless = { inputs: 1e9, durationMs: () => 100 }

    it('start a small job behind a huge one at the next free slot', () => {
      const [sim] = meshOf(2, 2)
      sim.submit(endless)
      sim.runFor(3000)
      const small = sim.submit({ inputs: 3, durationMs: () => 1 })
      sim.finish(200, [small])
    })

    for (const [sizes, clients] of [
      [[4, 4], 2],
      [[1, 1, 1], 2],
      [[3], 2],
      [[1], 3],
      [[2, 5], 3]
    ]) {
      it(`become equal for ${clients} clients on nodes of ${sizes.join(' and ')} CPUs`, () => {
        const [sim] = meshOf(...sizes)
        for (let client = 0; client < clients; client++) {
          sim.submit(endless)
          sim.runFor(2000)
        }
        for (const owner of sim.owners) owner.job.busyMs = 0
        sim.runFor(30_000)
        const fair = (30_000 * sizes.reduce((a, b) => a + b)) / clients
        for (const { job } of sim.owners)
          assert(Math.abs(job.busyMs / fair - 1) < 0.1, `${job.id} got ${job.busyMs} ms of ${fair}`)
      })
    }

    it('go on for a long job while new ones keep coming', () => {
      const [sim] = meshOf(1)
      const long = sim.submit(endless)
      sim.runFor(1000)
      long.job.busyMs = 0
      for (let count = 0; count < 40; count++) {
        sim.submit({ inputs: 1, durationMs: () => 100 })
        sim.runFor(80)
      }
      assert(long.job.busyMs >= 300, `it got ${long.job.busyMs} ms`)
    })

    it('let a script’s small maps in a row share one turn beside its long one', () => {
      const [sim] = meshOf(1)
      const long = sim.submit({ inputs: 1e9, durationMs: () => 300, client: 'script' })
      sim.runFor(1000)
      const startedAtMs = sim.world.nowMs
      for (let count = 0; count < 10; count++)
        sim.finish(1000, [sim.submit({ inputs: 3, durationMs: () => 1, client: 'script' })])
      assert(sim.world.nowMs - startedAtMs < 1500, `they took ${sim.world.nowMs - startedAtMs} ms`)
      long.job.busyMs = 0
      sim.runFor(1000)
      assert(long.job.busyMs >= 600)
    })

    it('let a job that needs a whole node in beside one with small calls', () => {
      const [sim] = meshOf(4)
      sim.submit({ inputs: 1e9, durationMs: index => 50 + (index % 5) * 40 })
      sim.runFor(3000)
      sim.finish(4000, [sim.submit({ inputs: 10, durationMs: () => 100, needs: cpus(4) })])
    })
  })
})
