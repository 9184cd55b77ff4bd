import assert from 'node:assert/strict'
import { cpus, scaling, Simulation } from './simulator/simulation.js'

const THROWS = { fate: 'threw', durationMs: 1 }
const FAULTS = {
  throws: THROWS,
  crashes: { fate: 'crash', durationMs: 30 },
  hangs: { fate: 'timeout', durationMs: 1000 }
}
const KINDS = {
  'a map': {},
  'a stream': { lazy: true },
  'a pool': { scaling: scaling() },
  'a pool of two workers': { scaling: scaling({ maxContainers: 2, scaledownWindowMs: 0 }) },
  'a queue': { isQueue: true },
  batches: { batch: { maxBatchSize: 4, waitMs: 10 }, inputs: 300 },
  concurrency: { concurrency: 5, inputs: 400 },
  'maxParallelism 1': { maxParallelism: 1 },
  'maxParallelism 2': { maxParallelism: 2 },
  'retries with delays': { retryDelayMs: 500 }
}

function meshOf(count, seed = 0, size = 1) {
  const sim = new Simulation(seed, 5)
  const nodes = Array.from({ length: count }, (_, at) => sim.addNode(`n${at}`, cpus(size, 16)))
  return [sim, ...nodes]
}

/** Its `job.runs` has the node, first input and attempt of each shard. */
function start(sim, { isQueue, ...job }) {
  const runs = []
  const onShardStarted = (node, { start, attempt }) => runs.push({ node, start, attempt })
  const defaults = { inputs: 60, durationMs: () => 500, maxRetries: 1, retryDelayMs: 0 }
  return sim[isQueue ? 'spawn' : 'submit']({ ...defaults, runs, onShardStarted, ...job })
}

const nodesOf = (owner, index) => owner.job.runs.filter(run => run.start === index).map(run => run.node)
const failsOnce = (_index, attempt) => (attempt === 1 ? 'threw' : undefined)

describe('a node on which every call fails', () => {
  for (const [kind, job] of Object.entries(KINDS)) {
    it(`fails no input of ${kind}, with one or two such nodes of three`, () => {
      for (const [name, fault] of Object.entries(FAULTS)) {
        for (const [seed, bad] of [['n0'], ['n2'], ['n0', 'n1'], ['n1', 'n2']].entries()) {
          const [sim] = meshOf(3, seed, 1 + (seed % 2))
          const badNodes = Object.fromEntries(bad.map(node => [node, fault]))
          // A capped job may never try a bad node a second time, so it cannot tell two of them from a bad input.
          const isCapped = job.maxParallelism ?? job.scaling?.maxContainers < Infinity
          const owner = start(sim, { ...job, badNodes, maxRetries: isCapped ? bad.length : 1 })
          assert.doesNotThrow(() => sim.finish(120_000), `${bad} ${name}`)
          if (!isCapped) assert.deepEqual(owner.leftOut.toSorted(), bad, `${bad} ${name}`)
        }
      }
    })
  }

  it('gets few inputs before it is left out', () => {
    const [sim] = meshOf(3)
    const owner = start(sim, { inputs: 1000, badNodes: { n1: THROWS } })
    sim.finish(255_000)
    assert(owner.job.runs.filter(run => run.node === 'n1').length <= 8)
  })

  it('is left out also if it goes bad in the middle of a job of tiny calls', () => {
    const [sim] = meshOf(3)
    const owner = start(sim, { inputs: 30_000, durationMs: () => 1, badNodes: {} })
    sim.runFor(2000)
    owner.job.badNodes.n1 = THROWS
    sim.finish(30_000)
    assert.deepEqual(owner.leftOut, ['n1'])
  })

  it('gives back the attempt that an input needs for a failure of its own', () => {
    const [sim] = meshOf(2)
    const tries = new Map()
    const fate = index => {
      const isFirstOfBadNode = index === owner.job.runs.find(run => run.node === 'n0')?.start
      tries.set(index, (tries.get(index) ?? 0) + 1)
      return isFirstOfBadNode && tries.get(index) === 1 ? 'threw' : undefined
    }
    const owner = start(sim, { fate, badNodes: { n0: THROWS } })
    sim.finish(40_000)
    const { start: index } = owner.job.runs.find(run => run.node === 'n0')
    const attempts = owner.job.runs.filter(run => run.start === index).map(run => `${run.node} ${run.attempt}`)
    assert.deepEqual(attempts, ['n0 1', 'n1 2', 'n1 3'])
  })

  it('stays if it is the last one', () => {
    const [sim, , good] = meshOf(2)
    const owner = start(sim, { maxRetries: 2, badNodes: { n0: THROWS } })
    sim.runFor(1800)
    good.dispatch({ type: 'mode', mode: 'draining' })
    assert(sim.world.runUntil(10_000, () => owner.state.ended))
    assert.deepEqual([owner.leftOut, owner.outcomes.size], [[], 60])
  })
})

describe('a retry', () => {
  it('goes to each node in turn, and an input that fails on all fails after exactly its retries', () => {
    for (const [count, fate, maxRetries, attempts] of [
      [3, 'threw', 2, 3],
      [3, 'timeout', 1, 2],
      [3, 'crash', 0, 3],
      [2, 'threw', 4, 5],
      [1, 'threw', 3, 4]
    ]) {
      const [sim] = meshOf(count)
      const expected = index => (index % 4 === 1 ? fate : undefined)
      const owner = start(sim, { inputs: 20, maxRetries, fate: expected, expected })
      sim.finish(30_000)
      for (const index of [1, 5, 17]) {
        const nodes = nodesOf(owner, index)
        assert.deepEqual([nodes.length, new Set(nodes).size], [attempts, Math.min(attempts, count)])
      }
    }
  })

  it('does not delay the first failure of a function that always throws', () => {
    const [sim] = meshOf(3)
    const owner = start(sim, { inputs: 1e6, maxRetries: 3, durationMs: () => 1, fate: () => 'threw' })
    assert(sim.world.runUntil(500, () => owner.outcomes.size > 0))
  })

  it('gets no healthy node left out when inputs are flaky', () => {
    const patterns = [
      () => true,
      index => index % 2,
      index => index % 3 === 1,
      index => index % 5 > 0,
      index => index < 10,
      index => index >= 20 && index < 35,
      index => index >= 52
    ]
    for (let seed = 0; seed < 12; seed++) {
      for (const isFlaky of patterns) {
        for (const failsInMs of [1, 200]) {
          const [sim] = meshOf(2 + (seed % 3), seed, 1 + (seed % 2))
          const fate = (index, attempt) => (isFlaky(index) ? failsOnce(index, attempt) : undefined)
          const seen = new Set()
          const durationMs = index => (isFlaky(index) && !seen.has(index) && seen.add(index) ? failsInMs : 200)
          start(sim, { fate, durationMs })
          assert.doesNotThrow(() => sim.finish(15_000), `seed ${seed}, ${isFlaky}, ${failsInMs} ms`)
        }
      }
    }
  })

  it('gets no node left out when all fail for a while', () => {
    for (let seed = 0; seed < 5; seed++) {
      const [sim] = meshOf(3, seed)
      const fate = () => (sim.world.nowMs > 2000 && sim.world.nowMs < 6000 ? 'threw' : undefined)
      start(sim, { inputs: 200, durationMs: () => 100, maxRetries: 20, retryDelayMs: 200, fate })
      sim.finish(20_000)
    }
  })

  describe('while the only other node is busy with another job', () => {
    function waitingRetry(busyMs, job) {
      const [sim, other] = meshOf(1)
      sim.submit({ inputs: 1, durationMs: () => busyMs })
      sim.runFor(500)
      sim.addNode('free', cpus(1))
      const owner = start(sim, { inputs: 1, fate: failsOnce, ...job })
      sim.runFor(20_000)
      assert.deepEqual(nodesOf(owner, 0), ['free'])
      return { sim, owner, other }
    }

    it('waits for it, quietly', () => {
      for (const job of [{}, { maxParallelism: 1 }, { scaling: scaling({ maxContainers: 1 }) }]) {
        const { sim, owner } = waitingRetry(30_000, job)
        assert(owner.state.advert.serial < 30)
        sim.finish(14_000, [owner])
        assert.deepEqual(nodesOf(owner, 0), ['free', 'n0'])
      }
    })

    for (const [what, happen, withinMs] of [
      ['is paused', other => other.dispatch({ type: 'mode', mode: 'draining' }), 1000],
      ['is killed', other => other.die(false), 1000],
      ['falls silent', other => other.die(true), 12_000],
      ['stays busy for two minutes', () => {}, 102_000]
    ]) {
      it(`runs where it failed if that node ${what}`, () => {
        const { sim, owner, other } = waitingRetry(3_600_000)
        happen(other)
        sim.finish(withinMs, [owner])
        assert.deepEqual(nodesOf(owner, 0), ['free', 'free'])
      })
    }
  })

  it('does not wait for a node that is too small', () => {
    const [sim] = meshOf(1)
    sim.addNode('big', cpus(2))
    start(sim, { inputs: 1, needs: cpus(2), fate: failsOnce })
    sim.finish(1200)
  })

  it('does not wait behind all other inputs when maxParallelism leaves no slot for it', () => {
    const [sim] = meshOf(2)
    const fate = (index, attempt) => (index === 0 ? failsOnce(index, attempt) : undefined)
    const owner = start(sim, { maxParallelism: 1, fate })
    assert(sim.world.runUntil(2500, () => owner.outcomes.has(0)))
    assert.equal(new Set(nodesOf(owner, 0)).size, 2)
  })
})

describe('a straggler', () => {
  const HANGS = { durationMs: 3_600_000 }
  const named = owner => owner.stragglers.map(({ start, nodeName }) => `${start} ${nodeName}`)

  /** Input 7 takes these times, and meets these fates, in its first run, its second and so on. */
  function slowInput(plan, job, count = 3) {
    const [sim, ...nodes] = meshOf(count)
    let runs = 0
    const durationMs = index => {
      if (index !== 7) return 500
      runs++
      return plan[runs - 1][0]
    }
    const fate = index => (index === 7 ? plan[runs - 1][1] : undefined)
    const owner = start(sim, { inputs: 12, maxRetries: 0, speculate: true, durationMs, fate, ...job })
    return { sim, owner, nodes }
  }

  it('is named once with its node, and runs once', () => {
    const { sim, owner } = slowInput([[60_000]], { speculate: undefined })
    sim.finish(62_000)
    assert.deepEqual(named(owner), [`7 ${nodesOf(owner, 7)}`])
  })

  it('is told from the tiny calls in its shard, and they all get their results from a copy', () => {
    const [sim] = meshOf(2)
    let runs = 0
    const durationMs = index => (index === 5432 && runs++ === 0 ? 3_600_000 : 0.01)
    const owner = start(sim, { inputs: 10_000, durationMs, speculate: true })
    sim.finish(4500)
    assert.deepEqual(
      owner.stragglers.map(({ start }) => start),
      [5432]
    )
  })

  it('is not seen in a short job, among equally long calls, or while inputs wait', () => {
    for (const job of [
      { inputs: 12, durationMs: index => (index === 7 ? 2500 : 10) },
      { inputs: 7, durationMs: () => 60_000 },
      { inputs: 1, durationMs: () => 60_000 },
      { inputs: 200, durationMs: index => (index === 7 ? 20_000 : 500) }
    ]) {
      const [sim] = meshOf(3)
      const owner = start(sim, { ...job, speculate: true })
      sim.finish(200_000)
      assert.deepEqual([named(owner), owner.job.calls], [[], job.inputs])
    }
  })

  describe('with speculate', () => {
    for (const [kind, job] of Object.entries(KINDS).filter(([, job]) => job.maxParallelism !== 1)) {
      it(`does not hold up ${kind}, and is stopped`, () => {
        const [sim] = meshOf(3)
        const owner = start(sim, { ...job, speculate: true, badNodes: { n1: HANGS } })
        sim.finish(60_000)
        sim.runFor(1000)
        assert.equal(sim.running(owner.job), 0)
      })
    }

    it('gets past two stuck nodes of three', () => {
      const [sim] = meshOf(3, 0, 2)
      start(sim, { inputs: 12, speculate: true, badNodes: { n0: HANGS, n1: HANGS } })
      sim.finish(10_000)
    })

    it('stops the loser at once in a pool that goes on', () => {
      const { sim, owner } = slowInput([[3_600_000], [500]], { scaling: scaling() })
      assert(sim.world.runUntil(7000, () => owner.outcomes.size === 12))
      sim.runFor(1000)
      assert.deepEqual([sim.running(owner.job), owner.state.ended], [0, false])
    })

    for (const [title, plan, withinMs, outcome] of [
      ['may still win', [[8000], [60_000]], 10_000],
      ['goes on when its copies fail', [[20_000], [1, 'threw'], [1, 'crash']], 22_000],
      ['may fail while its copy goes on', [[6000, 'threw'], [5000], [60_000]], 11_000],
      [
        'fails when both have',
        [
          [6000, 'threw'],
          [1800, 'timeout']
        ],
        8000,
        'threw'
      ]
    ]) {
      it(title, () => {
        const expected = index => (index === 7 ? outcome : undefined)
        const { sim, owner } = slowInput(plan, { expected }, Math.max(2, plan.length))
        sim.finish(withinMs)
        assert.equal(named(owner).length, 1)
        assert.deepEqual(new Set(owner.job.runs.map(run => run.attempt)), new Set([1]))
      })
    }

    it('outlives the loss of either node', () => {
      for (const lost of [0, 1]) {
        const { sim, owner } = slowInput([[15_000], [12_000]], {}, 2)
        assert(sim.world.runUntil(8000, () => nodesOf(owner, 7).length === 2))
        sim.nodes.get(nodesOf(owner, 7)[lost]).die(false)
        sim.finish(13_000)
        assert.equal(nodesOf(owner, 7).length, 2)
      }
    })

    it('gets no copy beyond maxParallelism, or on its own node', () => {
      for (const [job, count] of [
        [{ maxParallelism: 1 }, 3],
        [{ needs: cpus(0.5) }, 1]
      ]) {
        const { sim, owner } = slowInput([[30_000]], job, count)
        sim.finish(40_000)
        assert.equal(nodesOf(owner, 7).length, 1)
      }
    })
  })
})
