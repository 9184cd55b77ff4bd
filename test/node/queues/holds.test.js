import assert from 'node:assert/strict'
import { Holds } from '../../../src/node/queues/holds.js'
import { HOLD_LIMIT_MS } from '../../../src/protocol/queues/standing.js'

/** The standing after its owner has looked at it. `holders` maps the other nodes with a replica to their generations. */
function reviewed(standing, { gone = [], holders = {} } = {}) {
  const listed = Object.entries(holders).map(([node, generation]) => ({ generation, awaits: [], listing: { node } }))
  const holds = new Holds({}, { isGoneForGood: peerId => gone.includes(peerId) }, { holdersOf: () => listed }, {})
  const replica = { id: 'queue', standing, update: change => Object.assign(replica, change) }
  holds.review(replica)
  return replica.standing
}

describe('a replica that waits for another node', () => {
  const held = { generation: 2, awaits: ['away'] }

  it('counts its time from when it could first have run, and goes on when that is up', () => {
    const { awaits, sinceMs } = reviewed(held)
    assert.deepEqual([awaits, sinceMs <= Date.now()], [['away'], true])
    assert.deepEqual(reviewed({ ...held, sinceMs: Date.now() - HOLD_LIMIT_MS / 2 }).awaits, ['away'])
    assert.deepEqual(reviewed({ ...held, sinceMs: Date.now() - HOLD_LIMIT_MS }).awaits, [])
  })

  it('does not wait for one that is gone for good, but for those that it passed the queue to', () => {
    assert.deepEqual(reviewed(held, { gone: ['away'], holders: { behind: 1 } }).awaits, [])
    assert.deepEqual(reviewed(held, { gone: ['away'], holders: { heir: 3, behind: 1 } }).awaits, ['heir'])
  })
})
