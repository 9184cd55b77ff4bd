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
    overrun() {
      const { shard, start } = held.shift()
      report({ type: 'return', shard, from: start, reason: 'overrun' })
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

  it('starts again from one after an overrun, and then grows with more care', () => {
    const { held, finish, overrun } = slotOf()
    finish(0.01)
    overrun()
    assert.equal(held.at(-1).count, 1)
    finish(0.01)
    finish(0.01)
    assert.equal(held.at(-1).count, 8)
  })

  it('fits the budget that a worker goes by, for a job with files', () => {
    const { held, finish } = slotOf({ spec: { code: {}, project: {} } })
    finish(5)
    const { count, budgetMs = SHARD_BUDGET_MS } = held.at(-1)
    assert.deepEqual([count, budgetMs], [40, 600])
  })
})
