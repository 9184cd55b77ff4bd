import assert from 'node:assert/strict'
import { invariant, present } from '../../src/base/invariant.js'

const BROKEN = { name: 'InvariantError', message: 'burla-node has a bug: it should hold that a slot has a lease.' }

describe('invariants', () => {
  it('state their claim when it does not hold', () => {
    assert.doesNotThrow(() => invariant(true, 'a slot has a lease'))
    assert.throws(() => invariant(false, 'a slot has a lease'), BROKEN)
  })

  it('count only undefined and null as absent', () => {
    for (const value of [0, '', false, NaN]) assert.equal(present(value, 'a slot has a lease'), value)
    for (const value of [undefined, null]) assert.throws(() => present(value, 'a slot has a lease'), BROKEN)
  })
})
