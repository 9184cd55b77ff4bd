import '../../../src/mesh/host/polyfill.js'
import assert from 'node:assert/strict'
import { peerIdFromPrivateKey } from '@libp2p/peer-id'
import { multiaddr } from '@multiformats/multiaddr'
import fc from 'fast-check'
import { createLibp2p } from 'libp2p'
import { keyFromSeed } from '../../../src/mesh/host/identity.js'
import { MAX_ADDRESSES, MAX_PEERS, peerBook } from '../../../src/mesh/host/peer-book.js'

const newId = () => peerIdFromPrivateKey(keyFromSeed())
const atPort = (port, suffix = '') => multiaddr(`/ip4/127.0.0.1/tcp/${port}${suffix}`)

function newBook(connected) {
  const events = []
  const self = newId()
  const book = peerBook({
    peerId: self,
    events: { safeDispatchEvent: (type, { detail }) => events.push([type, detail.previous === undefined]) },
    connectionManager: { getConnections: id => (id === connected ? [{}] : []) }
  })
  return { book, events, self }
}

const summaryOf = ({ addresses, protocols, tags }) => ({
  addresses: [...new Set(addresses.map(address => `${address.multiaddr}`))].sort(),
  protocols: protocols.toSorted(),
  tags: [...tags].map(([name, { value }]) => `${name} ${value}`).sort()
})

describe('the peer book', () => {
  it('holds what libp2p’s own store would, after any writes', async () => {
    const { peerStore } = await createLibp2p({ start: false, privateKey: keyFromSeed() })
    const name = fc.constantFrom('a', 'b', 'c')
    const data = fc.record(
      {
        ports: fc.array(fc.tuple(fc.integer({ min: 1, max: 4 }), fc.boolean()), { maxLength: 3 }),
        protocols: fc.array(name, { maxLength: 3 }),
        tags: fc.dictionary(name, fc.option(fc.record({ value: fc.nat(100) }), { nil: undefined }))
      },
      { requiredKeys: [] }
    )
    const writes = fc.array(fc.tuple(fc.constantFrom('save', 'patch', 'merge'), data), { maxLength: 6 })
    const property = fc.asyncProperty(writes, async steps => {
      const { book } = newBook()
      const id = newId()
      for (const [method, { ports, ...fields }] of steps) {
        if (ports) fields.multiaddrs = ports.map(([port, hasId]) => atPort(port, hasId ? `/p2p/${id}` : ''))
        const ours = await book[method](id, fields)
        assert.deepEqual(summaryOf(ours), summaryOf(await peerStore[method](id, fields)))
      }
    })
    await fc.assert(property, { seed: 20, numRuns: 100 })
  })

  it('tells of a new peer and of a change, but not of a protocol that it knows', async () => {
    const { book, events, self } = newBook()
    const id = newId()
    for (const protocol of ['a', 'a', 'b']) await book.merge(id, { protocols: [protocol] })
    await book.merge(self, { protocols: ['a'] })
    assert.deepEqual(events, [
      ['peer:update', true],
      ['peer:update', false],
      ['self:peer:update', true]
    ])
    await book.delete(id)
    await assert.rejects(book.get(id), { name: 'NotFoundError' })
  })

  it('is bounded, and keeps itself, connected peers and the newest addresses', async () => {
    const connected = newId()
    const { book, self } = newBook(connected)
    for (const id of [self, connected]) await book.merge(id, { protocols: ['a'] })
    for (let count = 0; count < MAX_PEERS; count++) await book.merge({ toString: () => `${count}` }, { tags: {} })
    const kept = await Promise.all([self, connected, '1', '2'].map(book.has))
    assert.deepEqual(kept, [true, true, false, true])
    for (let port = 1; port <= MAX_ADDRESSES + 1; port++) await book.merge(connected, { multiaddrs: [atPort(port)] })
    const { multiaddrs } = await book.getInfo(connected)
    assert.deepEqual([multiaddrs.length, `${multiaddrs[0]}`], [MAX_ADDRESSES, `${atPort(2)}`])
  })
})
