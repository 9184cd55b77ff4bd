import assert from 'node:assert/strict'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { Outbox } from '../../src/base/outbox.js'

describe('an outbox', () => {
  it('sends what one tick adds as one message, and the next tick’s as another', async () => {
    const messages = []
    const outbox = new Outbox(items => messages.push(items))
    outbox.add('a')
    outbox.add('b')
    assert.deepEqual(messages, [])
    await nextTurn()
    outbox.add('c')
    await nextTurn()
    assert.deepEqual(messages, [['a', 'b'], ['c']])
  })

  it('keeps the order around an item that goes alone, and sends no empty message', async () => {
    const messages = []
    const outbox = new Outbox(items => messages.push(items))
    outbox.sendAlone('first')
    outbox.add('a')
    outbox.sendAlone('large')
    outbox.add('b')
    outbox.add('c')
    await nextTurn()
    assert.deepEqual(messages, [['first'], ['a'], ['large'], ['b', 'c']])
  })
})
