import '../../src/mesh/host/polyfill.js'
import assert from 'node:assert/strict'
import * as v from 'valibot'
import { Channel } from '../../src/mesh/channel.js'
import { streamPair } from '../../src/mesh/loopback.js'

const PROTOCOL = {
  id: '/test/1',
  incoming: v.object({
    type: v.picklist(['small', 'large', 'urgent', 'last']),
    payload: v.optional(v.instance(Buffer))
  }),
  maxPayloadBytes: 4e6,
  maxMessagesPerSecond: 1000
}

const channelPair = () => streamPair().map(stream => new Channel('peer', PROTOCOL, Promise.resolve(stream)))

/** Resolves to the types of a channel's messages, and the error that ended it. */
function heardOn(channel) {
  const types = []
  return new Promise(resolve =>
    channel.listen({ onMessage: ({ type }) => types.push(type), onClose: error => resolve({ types, error }) })
  )
}

describe('a channel', () => {
  it('delivers all that was sent before it closed, urgent messages first', async () => {
    const [near, far] = channelPair()
    near.send({ type: 'large', payload: Buffer.alloc(3e6) })
    near.sendSoon({ type: 'small' })
    near.send({ type: 'urgent' }, true)
    const closing = near.listen({ onMessage: assert.fail }).close()
    assert.deepEqual(await heardOn(far), { types: ['urgent', 'large', 'small'], error: undefined })
    await closing
  })

  it('ends at an invalid message, at both ends, after delivering those before it', async () => {
    const [near, far] = channelPair()
    for (const type of ['small', 'unknown', 'last']) near.send({ type })
    const [sender, receiver] = await Promise.all([heardOn(near), heardOn(far)])
    assert.deepEqual([receiver.types, receiver.error.code], [['small'], 'PROTOCOL'])
    assert(sender.error instanceof Error)
  })

  it('gets its last message out even if an invalid one arrives while it closes', async () => {
    const [near, far] = channelPair()
    far.listen({ onMessage: () => far.closeWith({ type: 'last' }) })
    for (const type of ['small', 'unknown']) near.send({ type })
    assert.deepEqual(await heardOn(near), { types: ['last'], error: undefined })
  })

  it('tells only the other end when it is aborted', async () => {
    const [near, far] = channelPair()
    const closes = []
    near.listen({ onMessage: assert.fail, onClose: error => closes.push(error) }).abort()
    assert((await heardOn(far)).error instanceof Error)
    assert.deepEqual([closes, near.isOpen], [[], false])
  })

  it('ends with the error of a stream that does not open', async () => {
    const error = new Error('refused')
    assert.deepEqual(await heardOn(new Channel('peer', PROTOCOL, Promise.reject(error))), { types: [], error })
  })

  it('ends when its peer reads nothing', async () => {
    const channel = new Channel('peer', PROTOCOL, new Promise(() => {}))
    const hearing = heardOn(channel)
    for (let sent = 0; sent < 200_002; sent++) channel.send({ type: 'small' })
    assert.match((await hearing).error.message, /reads nothing/)
  })
})
