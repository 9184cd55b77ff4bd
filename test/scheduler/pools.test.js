import assert from 'node:assert/strict'
import { cpus, gpus, scaling, Simulation } from './simulator/simulation.js'

function meshOf(...capacities) {
  const sim = new Simulation()
  for (const [at, capacity] of capacities.entries()) sim.addNode(`n${at}`, capacity)
  return sim
}
const pool = (sim, settings, job) => sim.submit({ scaling: scaling(settings), durationMs: () => 10, ...job })
const endless = { inputs: 1e9, durationMs: () => 100 }

describe('pools, in simulated time', () => {
  it('shrink to what a steady load needs, and keep a buffer without reloading it', () => {
    const sim = meshOf(cpus(8, 16), cpus(8, 16))
    const owner = pool(sim, { scaledownWindowMs: 2000, bufferContainers: 1 }, { durationMs: () => 150 })
    owner.call(100)
    sim.runFor(500)
    assert.equal(sim.workers(owner.job), 16)
    for (let call = 0; call < 200; call++, sim.runFor(100)) owner.call()
    assert.deepEqual([sim.workers(owner.job), owner.job.loads], [3, 16])
    sim.runFor(3000)
    assert.equal(sim.workers(owner.job), 0)
  })

  it('give work to a warm worker that comes free before a new one has loaded', () => {
    const sim = meshOf(cpus(8, 16))
    const owner = pool(sim, { minContainers: 1 }, { loadMs: 30_000 })
    sim.runFor(31_000)
    owner.call(20)
    sim.runFor(500)
    assert.equal(owner.outcomes.size, 20)
  })

  it('keep an idle worker when the other job finds room on another node', () => {
    const sim = meshOf(cpus(1, 16))
    const owner = pool(sim, { minContainers: 1 })
    sim.runFor(5000)
    sim.addNode('free', cpus(1, 16))
    sim.finish(5000, [sim.submit({ inputs: 1, durationMs: () => 3000 })])
    assert.deepEqual([sim.workers(owner.job), owner.job.loads], [1, 1])
  })

  it('do not push each other out only to stay warm', () => {
    const sim = meshOf(cpus(2, 16))
    const owners = [pool(sim, { minContainers: 2 }), pool(sim, { minContainers: 2 })]
    sim.runFor(60_000)
    assert.equal((owners[0].job.loads ?? 0) + (owners[1].job.loads ?? 0), 2)
  })

  it('spend most of their time working when two that are slow to load share one slot', () => {
    const sim = meshOf(cpus(1, 16))
    const owners = [0, 1].map(() => pool(sim, {}, { ...endless, loadMs: 5000 }))
    sim.runFor(600_000)
    for (const { job } of owners) assert(job.busyMs > 200_000, `${job.busyMs} ms`)
  })

  it('fill batches while the worker is busy, and wait no longer than waitMs when it is not', () => {
    const sim = meshOf(cpus(1, 16))
    const owner = pool(sim, { minContainers: 1 }, { batch: { maxBatchSize: 8, waitMs: 25 }, durationMs: () => 400 })
    sim.runFor(1000)
    owner.call()
    sim.runFor(20)
    assert.equal(sim.running(owner.job), 0)
    sim.runFor(10)
    for (let call = 0; call < 10; call++, sim.runFor(35)) owner.call()
    sim.runFor(2000)
    assert.deepEqual(owner.job.batches, [1, 8, 2])
  })

  it('share a node fairly with a job whose lanes never all fall idle', () => {
    const sim = meshOf(cpus(4, 16))
    const crowded = sim.submit({ inputs: 1e9, concurrency: 20, durationMs: index => 200 + (index % 13) * 50 })
    sim.runFor(3000)
    const plain = sim.submit(endless)
    sim.runFor(5000)
    assert.deepEqual([sim.workers(crowded.job), sim.workers(plain.job)], [2, 2])
  })

  it('find the one input in 1,000 side by side that kills its worker, in a few rounds', () => {
    const sim = meshOf(cpus(1, 16))
    const fate = index => (index === 700 ? 'crash' : undefined)
    sim.submit({
      inputs: 1000,
      concurrency: 1000,
      durationMs: index => (fate(index) ? 500 : 1000),
      fate,
      expected: fate
    })
    sim.finish(25_000)
  })
})

describe('GPUs, in simulated time', () => {
  const rig = () => meshOf({ ...cpus(4, 16), gpus: gpus('A100', 'A100', 'A10') })
  const withGpu = (gpu, cpuCount = 1) => ({ ...cpus(cpuCount), gpu: { count: 1, ...gpu } })

  it('get their CPUs ahead of any number of other jobs, which keep the rest', () => {
    const sim = rig()
    const others = [0, 1, 2, 3, 4].map(() => sim.submit(endless))
    sim.runFor(3000)
    const owner = sim.submit({ ...endless, needs: withGpu({}) })
    for (let look = 0; look < 20; look++) {
      sim.runFor(500)
      assert.equal(sim.workers(owner.job), 3)
    }
    assert(others.some(({ job }) => sim.workers(job) > 0))
  })

  it('start beside long calls, whose slots are then not renewed', () => {
    const sim = rig()
    const other = sim.submit({ inputs: 1e9, durationMs: () => 60_000 })
    sim.runFor(1000)
    const owner = sim.submit({ ...endless, needs: withGpu({ model: 'A10' }, 2) })
    sim.runFor(3000)
    assert.deepEqual([sim.workers(owner.job), sim.running(other.job)], [1, 4])
    sim.runFor(60_000)
    assert.deepEqual([sim.workers(owner.job), sim.running(other.job)], [1, 2])
  })

  it('are saved up for a job that needs several, without holding back other models', () => {
    const sim = rig()
    sim.submit({ inputs: 1e9, durationMs: index => 300 + (index % 3) * 170, needs: withGpu({ model: 'A100' }) })
    const small = sim.submit({ ...endless, needs: withGpu({ model: 'A10' }) })
    sim.runFor(3000)
    small.job.busyMs = 0
    const [startMs, pair] = [
      sim.world.nowMs,
      sim.submit({ inputs: 3, durationMs: () => 100, needs: withGpu({ model: 'A100', count: 2 }) })
    ]
    sim.finish(3000, [pair])
    assert(small.job.busyMs > 0.8 * (sim.world.nowMs - startMs))
  })
})
