import assert from 'node:assert/strict'
import fc from 'fast-check'
import { parseAddress } from '../../src/protocol/addresses.js'
import { decodeToken, encodeToken } from '../../src/protocol/token.js'

const invite = fc.record(
  {
    key: fc.uint8Array({ minLength: 32, maxLength: 32 }).map(Buffer.from),
    addresses: fc.array(
      fc.tuple(fc.ipV4(), fc.nat(65535)).map(([ip, port]) => `/ip4/${ip}/tcp/${port}`),
      { maxLength: 6 }
    )
  },
  { noNullPrototype: true }
)

describe('a token', () => {
  it('survives being wrapped by a mail program (property)', () => {
    fc.assert(
      fc.property(invite, one =>
        assert.deepEqual(decodeToken(` ${encodeToken(one).replace(/.{40}/g, '$&\r\n')}\n`), one)
      ),
      { seed: 4 }
    )
  })

  it('is refused, and not repeated, if any character is changed or lost (property)', () => {
    const property = fc.property(invite, fc.nat(), fc.constantFrom('', 'A', '-', '!'), (one, place, typo) => {
      const token = encodeToken(one)
      const at = place % token.length
      fc.pre(token[at] !== typo)
      assert.throws(
        () => decodeToken(token.slice(0, at) + typo + token.slice(at + 1)),
        error => error.code === 'CONFIGURATION' && !error.message.includes(token.slice(12, 24))
      )
    })
    fc.assert(property, { seed: 5, numRuns: 1000 })
  })
})

describe('an address', () => {
  it('may be typed in the usual ways', () => {
    const typed = ['lab-3', 'lab-3.local:81', '10.0.0.7', '[::1]:9', '::1', '/ip4/10.0.0.7/tcp/5/p2p/12D3KooW']
    assert.deepEqual(
      typed.map(one => parseAddress(one, '--peer')),
      [
        '/dns/lab-3/tcp/7645',
        '/dns/lab-3.local/tcp/81',
        '/ip4/10.0.0.7/tcp/7645',
        '/ip6/::1/tcp/9',
        '/ip6/::1/tcp/7645',
        '/ip4/10.0.0.7/tcp/5'
      ]
    )
    for (const bad of ['', 'a b', 'host:99999', 'host:x', '/ip4/nope/tcp/1', 'http://host'])
      assert.throws(() => parseAddress(bad, '--peer'), /is not an address/, bad)
  })
})
