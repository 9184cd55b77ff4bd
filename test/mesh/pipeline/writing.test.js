import assert from 'node:assert/strict'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { joinParts, Outbox, PIECE_BYTES, SMALL_BYTES } from '../../../src/mesh/pipeline/writing.js'
import { FrameReader } from '../../../src/protocol/frames.js'

const LARGE = { type: 'large', payload: Buffer.alloc(3 * PIECE_BYTES) }

/** Each call takes one batch, and gives the types of the messages that it completes, or 'end'. */
function takerOf(outbox) {
  const batches = outbox[Symbol.asyncIterator]()
  const types = []
  const reader = new FrameReader(Infinity, ({ type }) => types.push(type))
  return async () => {
    const { done, value } = await batches.next()
    if (done) return 'end'
    for (const part of value) reader.push(part)
    return types.splice(0)
  }
}

const isPending = async promise => (await Promise.race([promise, nextTurn('pending')])) === 'pending'

describe('writing to a channel', () => {
  describe('Outbox', () => {
    let outbox, take
    beforeEach(() => {
      outbox = new Outbox()
      take = takerOf(outbox)
    })

    it('gives small messages that were added together in one batch, as they were when added', async () => {
      const taking = take()
      const message = { type: 'a' }
      outbox.add(message)
      message.type = 'b'
      outbox.add(message)
      assert.deepEqual(await taking, ['a', 'b'])
    })

    it('lets an urgent message overtake a payload that is under way, and keeps the order of the rest', async () => {
      outbox.add(LARGE)
      outbox.add({ type: 'after' })
      assert.deepEqual(await take(), [])
      outbox.add({ type: 'urgent' }, true)
      assert.deepEqual([await take(), await take(), await take()], [['urgent'], ['large'], ['after']])
    })

    it('holds a message that may wait until the next is added', async () => {
      const taking = take()
      outbox.addSoon({ type: 'patient' })
      assert(await isPending(taking))
      outbox.add({ type: 'next' })
      assert.deepEqual(await taking, ['patient', 'next'])
    })

    it('gives such a message alone if none follows, and at once if it is not small', async () => {
      const first = take()
      outbox.addSoon({ type: 'patient' })
      assert.deepEqual(await first, ['patient'])
      const second = take()
      outbox.addSoon({ type: 'bulky', payload: Buffer.alloc(SMALL_BYTES + 1) })
      assert.equal(await isPending(second), false)
    })

    it('is drained only when its reader has taken all and asks for more', async () => {
      outbox.add({ type: 'a' })
      const drained = outbox.drained()
      await take()
      assert(await isPending(drained))
      void take()
      assert.equal(await isPending(drained), false)
    })

    it('gives what waits when it is closed, and takes no more', async () => {
      outbox.add({ type: 'before' })
      outbox.close()
      outbox.add({ type: 'late' })
      outbox.addSoon({ type: 'late' })
      assert.deepEqual([await take(), await take()], [['before'], 'end'])
    })

    it('gives a last message in place of the rest of a payload', async () => {
      outbox.add(LARGE)
      await take()
      outbox.closeWith({ type: 'last' })
      assert.deepEqual([await take(), await take()], [['last'], 'end'])
    })

    it('gives nothing once it is discarded, and frees a sender that waits', async () => {
      outbox.add(LARGE)
      outbox.add({ type: 'urgent' }, true)
      const drained = outbox.drained()
      outbox.discard()
      assert.deepEqual([await isPending(drained), await take()], [false, 'end'])
    })
  })

  describe('joinParts', () => {
    it('makes one buffer of small parts', async () => {
      const { value } = await joinParts([[Buffer.from('ab'), Buffer.from('c')]]).next()
      assert.deepEqual(value, Buffer.from('abc'))
    })

    it('does not copy a large part', async () => {
      const large = Buffer.alloc(SMALL_BYTES + 1)
      const { value } = await joinParts([[Buffer.from('ab'), large]]).next()
      assert.equal(value.length, 2 + large.length)
      assert.equal([...value].at(-1), large)
    })
  })
})
