import assert from 'node:assert/strict'
import fc from 'fast-check'
import { encodeFrames, FrameReader } from '../../src/protocol/frames.js'

function read(bytes, cuts = []) {
  const messages = []
  const reader = new FrameReader(1000, message => messages.push(message))
  let at = 0
  for (const length of [...cuts, bytes.length]) reader.push(bytes.subarray(at, (at += length)))
  return messages
}

const join = frames => Buffer.concat(frames.flat())

describe('frames', () => {
  it('give the same messages however they are cut (property)', () => {
    const message = fc.record(
      { type: fc.string(), count: fc.nat(), payload: fc.uint8Array({ minLength: 1, maxLength: 300 }).map(Buffer.from) },
      { requiredKeys: ['type'], noNullPrototype: true }
    )
    const property = fc.property(
      fc.array(message),
      fc.integer({ min: 1, max: 100 }),
      fc.array(fc.nat(40), { size: 'large' }),
      (messages, pieceBytes, cuts) => {
        assert.deepEqual(read(join(messages.flatMap(one => encodeFrames(one, pieceBytes))), cuts), messages)
      }
    )
    fc.assert(property, { seed: 3, numRuns: 300 })
  })

  it('let an urgent message overtake a payload', () => {
    const [head, ...pieces] = encodeFrames({ type: 'big', payload: Buffer.from('abcd') }, 2)
    assert.deepEqual(read(join([head, pieces[0], ...encodeFrames({ type: 'urgent' }), pieces[1]])), [
      { type: 'urgent' },
      { type: 'big', payload: Buffer.from('abcd') }
    ])
  })
})
