import assert from 'node:assert/strict'
import { FileNotFoundError } from '../../../src/protocol/errors.js'
import { withLatest } from '../../../src/volumes/transfer/transfers.js'

/** Throws these errors in turn, and then succeeds. */
function failingWith(...errors) {
  return async () => {
    if (errors.length > 0) throw errors.shift()
    return 'fetched'
  }
}

const missing = () => new FileNotFoundError('no node has its content')

describe('fetching the latest version of a file', () => {
  it('makes one more attempt when content is missing, and then throws the last error', async () => {
    assert.equal(await withLatest(failingWith(missing())), 'fetched')
    const last = missing()
    await assert.rejects(withLatest(failingWith(missing(), last)), error => error === last)
  })

  it('throws any other error at once', () => assert.rejects(withLatest(failingWith(new RangeError())), RangeError))
})
