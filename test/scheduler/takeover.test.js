import assert from 'node:assert/strict'
import { TIMING } from '../../src/protocol/limits.js'
import { outranks, OwnerWatch } from '../../src/scheduler/takeover.js'
import { cpus, Simulation } from './simulator/simulation.js'

describe('a queue’s new owner, in simulated time', () => {
  function underWay(job) {
    const sim = new Simulation(0, 5)
    for (const name of ['a', 'b', 'c']) sim.addNode(name, cpus(2, 16))
    const owner = sim.spawn(job)
    sim.runFor(3000)
    return { sim, owner }
  }

  for (const how of ['killed', 'silent'])
    it(`repeats no call after an owner that was ${how}, whether running, finished or not yet on disk`, () => {
      for (const job of [
        { inputs: 12, durationMs: index => 2900 + index * 4000 },
        { inputs: 600, durationMs: () => 90 },
        { inputs: 3000, durationMs: index => 500 + (index % 7) * 100, concurrency: 20 }
      ]) {
        const { sim, owner } = underWay(job)
        owner.lose(how)
        sim.finish(200_000)
        assert.deepEqual([sim.owners[0].term, owner.job.calls, owner.job.loads], [2, job.inputs, 6])
      }
    })

  describe('after nodes have attached again while their results were on one disk', () => {
    function reattached(times) {
      const { sim, owner } = underWay({ inputs: 600, durationMs: () => 90 })
      owner.isBackupStalled = true
      for (let time = 0; time < times; time++) {
        sim.runFor(500)
        const before = new Map(owner.streams)
        for (const stream of [...sim.network.streams]) stream.cut()
        const isBack = node => owner.streams.has(node) && owner.streams.get(node) !== before.get(node)
        assert(sim.world.runUntil(sim.world.nowMs + 20_000, () => [...sim.nodes.keys()].every(isBack)))
      }
      sim.runFor(100)
      assert(owner.outcomes.size > owner.committed.size)
      return { sim, owner }
    }

    it('repeats and loses no call if the owner then dies', () => {
      const { sim, owner } = reattached(1)
      owner.lose('killed')
      sim.finish(200_000)
      assert.deepEqual([sim.owners[0].term, owner.job.calls], [2, 600])
    })

    it('is not needed if the owner lives, which counts each message that is sent again once', () => {
      const { sim, owner } = reattached(3)
      owner.isBackupStalled = false
      sim.finish(200_000)
      assert.deepEqual([sim.owners[0].term, owner.job.calls, owner.job.loads], [1, 600, 6])
    })
  })

  it('owes to the DHT the calls of a node that reaches it late: with writes off, they start over', () => {
    for (const [dhtWrites, calls] of [
      [true, 6],
      [false, 8]
    ]) {
      const sim = new Simulation()
      sim.network.dhtWrites = dhtWrites
      for (const name of ['a', 'b', 'c']) sim.addNode(name, cpus(2, 16))
      const owner = sim.spawn({ inputs: 6, durationMs: () => 60_000 })
      sim.runFor(3000)
      sim.addNode('spare', cpus(2, 16))
      sim.network.block('owner-job0-2', 'a', 12_000)
      owner.lose('killed')
      sim.finish(200_000)
      assert.equal(owner.job.calls, calls)
    }
  })
})

describe('a node with a replica of a queue', () => {
  const ownership = { queue: 'q', term: 3, owner: 'owner', backup: 'backup', serial: 0 }
  const takesOverAt = (self, happen = () => {}) => {
    const watch = new OwnerWatch(-1e6)
    watch.heard(0)
    for (let nowMs = 0; nowMs < 60_000; nowMs += 100) {
      happen(watch, nowMs)
      if (watch.verdict(self, ownership, nowMs) === 'take-over') return nowMs
    }
  }

  it('takes over soon from an owner that is gone, later from a silent one, and as the backup before others', () => {
    assert.equal(
      takesOverAt('backup', watch => watch.gone(0)),
      TIMING.reconnectMs
    )
    assert.equal(takesOverAt('backup'), TIMING.ownerSilenceMs)
    assert(takesOverAt('other') >= TIMING.ownerSilenceMs + 2000)
  })

  it('does not while the owner renews its lease in the DHT, and does when only an old record is there', () => {
    assert.equal(
      takesOverAt('backup', (watch, nowMs) => nowMs % 1500 === 0 && watch.onRecord(nowMs, nowMs)),
      undefined
    )
    assert.equal(
      takesOverAt('backup', (watch, nowMs) => watch.onRecord(7, nowMs)),
      TIMING.ownerSilenceMs
    )
  })

  it('agrees with every other on which of two ownerships stands', () => {
    const ownerships = [1, 2].flatMap(term =>
      ['a', 'b'].flatMap(owner => [0, 1].map(serial => ({ term, owner, serial })))
    )
    for (const [at, a] of ownerships.entries())
      for (const [other, b] of ownerships.entries()) assert.equal(outranks(a, b), at > other)
  })
})
