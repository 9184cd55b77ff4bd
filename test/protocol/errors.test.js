import assert from 'node:assert/strict'
import { inspect } from 'node:util'
import { decodeCbor, encodeCbor } from '../../src/protocol/cbor.js'
import { asTransient, errorFrom, errorToPlain, JobNotFoundError } from '../../src/protocol/errors.js'
import { validate } from '../../src/protocol/messages/fields.js'
import { ReplyMessage } from '../../src/protocol/messages/request.js'
import { decodeValue, encodeValue } from '../../src/protocol/values/cells.js'

const overPipe = plain => decodeCbor(encodeCbor(plain), 4)
const JOURNEYS = {
  'to another thread': error => errorFrom(structuredClone(errorToPlain(error))),
  'to a worker': error => errorFrom(overPipe(errorToPlain(error))),
  'in a reply': error => errorFrom(validate(ReplyMessage, overPipe({ type: 'error', ...errorToPlain(error) }))),
  'as a value': error => decodeValue(encodeValue(error, 'data'))
}

describe('a transient error', () => {
  for (const [journey, send] of Object.entries(JOURNEYS)) {
    it(`keeps its class and its hidden mark on the way ${journey}, and no other error gains the mark`, () => {
      const arrived = send(asTransient(new JobNotFoundError('away')))
      assert.ok(arrived instanceof JobNotFoundError)
      assert.equal(arrived.isTransient, true)
      assert.ok(!Object.keys(arrived).includes('isTransient'))
      assert.equal(send(new JobNotFoundError('away')).isTransient, undefined)
    })
  }

  it('is printed and compared like any other', () => {
    const error = new JobNotFoundError('away')
    const before = [inspect(error), JSON.stringify(error)]
    asTransient(error)
    assert.deepEqual([inspect(error), JSON.stringify(error)], before)
    assert.deepEqual(error, new JobNotFoundError('away'))
  })
})
