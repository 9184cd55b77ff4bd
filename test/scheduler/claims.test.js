import assert from 'node:assert/strict'
import fc from 'fast-check'
import { ProtocolError } from '../../src/protocol/errors.js'
import { MAX_ADVERT_SHARDS, MAX_SHARD_BYTES } from '../../src/protocol/limits.js'
import { validate } from '../../src/protocol/messages/fields.js'
import { NodeMessage } from '../../src/protocol/messages/lease.js'
import { Advert } from '../../src/protocol/messages/membership.js'
import { Owner } from './lone-owner.js'
import { cpus, scaling, Simulation } from './simulator/simulation.js'

const indexesOf = ({ start, count }) => Array.from({ length: count }, (_, at) => start + at)
const one = start => ({ start, count: 1 })

describe('an advert', () => {
  it('lists the open shards with their sizes, and not those that are out', () => {
    const owner = new Owner(10, { shardSize: 4 })
    assert.deepEqual(owner.advert.shards, [
      { start: 0, count: 4, bytes: 40 },
      { start: 4, count: 4, bytes: 40 },
      { start: 8, count: 2, bytes: 20 }
    ])
    owner.claim('a', 1, [{ start: 4, count: 4 }])
    assert.deepEqual(owner.nextAdvert().shards.flatMap(indexesOf), [0, 1, 2, 3, 8, 9])
  })

  it('lists no more shards than its limit, or than it has slots to give', () => {
    assert.equal(new Owner(1e9).advert.shards.length, MAX_ADVERT_SHARDS)
    assert.equal(new Owner(100, { maxParallelism: 2 }).advert.shards.length, 2)
    const tooMany = new Array(MAX_ADVERT_SHARDS + 1).fill({ start: 0, count: 1, bytes: 0 })
    assert.throws(() => validate(Advert.entries.shards, tooMany), ProtocolError)
    assert.throws(() => validate(NodeMessage, { type: 'claim', count: 1, shards: tooMany }), ProtocolError)
  })

  it('cuts shards of large inputs by their bytes, and a brief job not at all', () => {
    const large = new Owner(100, { shardSize: 50, bytesPerInput: MAX_SHARD_BYTES / 2 })
    assert.deepEqual(large.advert.shards[1], { start: 2, count: 2, bytes: MAX_SHARD_BYTES })
    assert.deepEqual(new Owner(20, { briefOn: 'a' }).advert.shards, [{ start: 0, count: 20, bytes: 200 }])
  })
})

describe('a claim', () => {
  it('gets the shards that it names, or the lowest ones in place of those that are gone', () => {
    const owner = new Owner(10)
    assert.deepEqual(owner.claim('a', 2, [one(5), one(7)]), [one(5), one(7)])
    assert.deepEqual(owner.claim('b', 2, [one(5), one(8)]), [one(8), one(0)])
  })

  it('gets the lowest shards if it names none, as those of earlier releases do', () => {
    assert.deepEqual(new Owner(10).claim('a', 2), [one(0), one(1)])
  })

  it('gets no larger shard than others do, no input twice, and none beyond the adverts', () => {
    const owner = new Owner(1000)
    const named = [{ start: 3, count: 8192 }, one(3), one(500), one(Number.MAX_SAFE_INTEGER)]
    assert.deepEqual(owner.claim('a', 4, named), [one(3), one(0), one(1), one(2)])
  })

  it('gets a suspect input as a careful shard', () => {
    const owner = new Owner(10)
    const [{ shard }] = owner.from('a', { type: 'claim', count: 1, shards: [one(4)] })
    owner.from('a', { type: 'return', shard, from: 4, reason: 'crash' })
    const [again] = owner.from('b', { type: 'claim', count: 1, shards: [one(4)] })
    assert.deepEqual([again.start, again.careful], [4, true])
  })

  it('gets whole batches, and leaves no short one behind', () => {
    const owner = new Owner(10, { batch: { maxBatchSize: 4, waitMs: 60_000 }, ended: false })
    const short = { start: 8, count: 2 }
    assert.deepEqual(owner.advert.shards.at(-1), { ...short, bytes: 20 })
    assert.deepEqual(owner.claim('a', 1, [short]), [{ start: 0, count: 4 }])
    owner.give(10, false)
    assert.deepEqual(owner.claim('b', 1, [{ start: 6, count: 4 }, short]), [{ start: 8, count: 4 }])
  })

  it('of a pool gets its shard once a slot is warm, and keeps it from no other slot meanwhile', () => {
    const owner = new Owner(10, { scaling: scaling() })
    const warmUp = node => owner.from(node, { type: 'status', slot: owner.slotsOf(node)[0], status: 'warm' })
    for (const node of ['a', 'b']) assert.deepEqual(owner.claim(node, 1, [one(6)]), [])
    const starts = ['b', 'a'].flatMap(warmUp).map(shard => shard.start)
    assert.deepEqual(starts, [6, 0])
  })

  it('cannot keep the lowest input waiting, claim after claim', () => {
    const owner = new Owner(10)
    assert.deepEqual(owner.claim('a', 1, [one(1)]), [one(1)])
    owner.from('a', { type: 'release', slot: owner.slotsOf('a')[0] })
    assert.deepEqual(owner.claim('a', 1, [one(2)]), [one(0)])
  })

  it('gets just those named shards that are still open, whatever others have claimed, and each input goes out once', () => {
    const picks = fc.uniqueArray(fc.nat(MAX_ADVERT_SHARDS - 1), { minLength: 1, maxLength: 4 })
    const nonsense = fc.array(fc.record({ start: fc.nat(400), count: fc.integer({ min: 1, max: 8192 }) }))
    const claims = fc.array(fc.tuple(picks, nonsense), { minLength: 1, maxLength: 8 })
    const property = fc.property(fc.integer({ min: 1, max: 8 }), claims, (shardSize, claims) => {
      const owner = new Owner(100_000, { shardSize })
      const offered = owner.advert.shards.map(({ start, count }) => ({ start, count }))
      const out = new Set()
      const noteOut = shards => {
        for (const index of shards.flatMap(indexesOf)) {
          assert(!out.has(index), `input ${index} went out twice`)
          out.add(index)
        }
        assert(shards.every(shard => shard.count <= shardSize))
      }
      for (const [number, [chosen, absurd]] of claims.entries()) {
        const named = chosen.map(at => offered[at])
        const stillOpen = named.filter(shard => indexesOf(shard).every(index => !out.has(index)))
        const got = owner.claim(`honest-${number}`, named.length, named)
        assert.equal(got.length, named.length)
        assert.deepEqual(
          got.filter(shard => stillOpen.some(({ start }) => start === shard.start)),
          stillOpen
        )
        noteOut(got)
        noteOut(owner.claim(`faulty-${number}`, 2, absurd))
        assert.equal(owner.state.open.count + out.size, 100_000)
      }
    })
    fc.assert(property, { seed: 12, numRuns: 200 })
  })
})

describe('nodes that see the same advert, in simulated time', () => {
  /** The inputs that each node has started on, in the order in which the nodes attached. */
  function firstInputs(seed, nodes, job) {
    const sim = new Simulation(seed, 5)
    const started = new Map(Array.from({ length: nodes }, (_, at) => [`n${at}`, []]))
    for (const name of started.keys()) sim.addNode(name, cpus(2))
    const onShardStarted = (name, shard) => started.get(name).push(shard.start)
    const owner = sim.submit({ inputs: 100, durationMs: () => 10_000, onShardStarted, ...job })
    sim.runFor(900)
    return [...owner.state.leases.keys()].map(name => started.get(name))
  }

  for (const [kind, job] of Object.entries({ map: {}, pool: { scaling: scaling() } }))
    it(`each start on shards of their own in a ${kind}, whichever claim comes first`, () => {
      for (let seed = 0; seed < 20; seed++)
        assert.deepEqual(firstInputs(seed, 4, job).flat(), [0, 1, 2, 3, 4, 5, 6, 7], `seed ${seed}`)
    })
})

describe('inputs that name files', () => {
  it('go to the node that has those, then to any, and are each run once', () => {
    const homes = fc.array(fc.constantFrom('a', 'b', undefined), { minLength: 1, maxLength: 40 })
    const turns = fc.infiniteStream(fc.constantFrom('a', 'b'))
    fc.assert(
      fc.property(homes, turns, fc.integer({ min: 1, max: 5 }), (homeOf, nodes, shardSize) => {
        const nearness = (node, index) => (homeOf[index] === node ? 'here' : homeOf[index] ? 'elsewhere' : 'nowhere')
        const owner = new Owner(homeOf.length, { shardSize, nearnessTo: node => index => nearness(node, index) })
        const open = new Set(homeOf.keys())
        while (open.size > 0) {
          const node = nodes.next().value
          const shards = owner.from(node, { type: 'claim', count: 1, shards: [one(Math.min(...open))] })
          assert(shards.length > 0)
          for (const index of shards.flatMap(indexesOf)) {
            const best = ['here', 'nowhere', 'elsewhere'].find(one =>
              [...open].some(other => nearness(node, other) === one)
            )
            assert.equal(nearness(node, index), best)
            assert(open.delete(index))
          }
        }
      }),
      { seed: 17, numRuns: 200 }
    )
  })
})
