import assert from 'node:assert/strict'
import { SendWindow } from '../../../src/client/python/send-window.js'

/** Sends all that the window allows, and settles it after `tookMs`. Returns the size of each round. */
function rounds(window, count, tookMs) {
  return Array.from({ length: count }, () => {
    const { size } = window
    window.onSent(size, true)
    for (let left = size; left > 0; left--) window.onSettled(tookMs)
    return size
  })
}

describe('an executor’s window', () => {
  const windowOf = slots => Object.assign(new SendWindow(), { slots })

  it('has one call for each slot while calls are slow', () => {
    assert.deepEqual(rounds(windowOf(4), 3, 1000), [4, 4, 4])
  })

  it('doubles while calls are quick and others wait, and shrinks again when they slow down', () => {
    const window = windowOf(2)
    assert.deepEqual(rounds(window, 4, 1), [2, 4, 8, 16])
    assert.deepEqual(rounds(window, 2, 1000), [32, 2])
  })

  it('starts afresh once all calls are done', () => {
    const window = windowOf(2)
    rounds(window, 4, 1)
    window.onSent(1, false)
    window.onSettled(1)
    assert.equal(window.size, 2)
  })
})
