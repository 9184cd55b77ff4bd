import assert from 'node:assert/strict'
import { MAX_SHARD_INPUTS, SHARD_BUDGET_MS } from '../../src/protocol/limits.js'
import { Owner } from './lone-owner.js'

/** One slot of a job with plenty of inputs. */
function slotOf(plan) {
  const owner = new Owner(100 * MAX_SHARD_INPUTS, plan)
  const held = owner.from('a', { type: 'claim', count: 1 })
  const report = message => held.push(...owner.from('a', message))
  return {
    held,
    finish(elapsedMs) {
      const { shard, start, count } = held.shift()
      report({ type: 'results', shard, start, count, elapsedMs, payload: new Uint8Array(count) })
    },
    /** The running shard keeps `count` inputs, and the last of them goes on for `restMs`. */
    overrun(count, restMs) {
      held[0].count = count
      report({ type: 'return', shard: held[0].shard, from: held[0].start + count, reason: 'overrun' })
      owner.wait(restMs)
      return SHARD_BUDGET_MS + restMs
    }
  }
}

describe('the size of shards', () => {
  it('is full after three round trips of very quick calls', () => {
    const { held, finish } = slotOf()
    for (let trips = 3; trips > 0; trips--) for (const { count } of [...held]) finish(0.1 + count / 1e5)
    assert.equal(held.at(-1).count, MAX_SHARD_INPUTS)
  })

  it('falls for slower calls, but not for what a small shard costs anyway', () => {
    const { held, finish } = slotOf()
    finish(0.1)
    finish(0.1)
    const { count } = held.at(-1)
    finish(1.9)
    assert.equal(held.at(-1).count, count)
    finish(count)
    assert.equal(held.at(-1).count, 20)
  })

  it('starts again from one after a slow call, and then grows with more care', () => {
    const { held, finish, overrun } = slotOf()
    finish(0.01)
    finish(overrun(50, 200))
    assert.equal(held.at(-1).count, 1)
    finish(0.01)
    finish(0.01)
    assert.equal(held.at(-1).count, 8)
  })

  it('follows the pace of a shard that overran with no slow call', () => {
    const { held, finish, overrun } = slotOf()
    finish(0.01)
    finish(overrun(30, 0))
    assert.equal(held.at(-1).count, 10)
  })

  it('fits the budget that a worker goes by, for a job with files', () => {
    const { held, finish } = slotOf({ spec: { code: {}, project: {} } })
    finish(5)
    const { count, budgetMs = SHARD_BUDGET_MS } = held.at(-1)
    assert.deepEqual([count, budgetMs], [40, 600])
  })
})
