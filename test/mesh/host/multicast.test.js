import assert from 'node:assert/strict'
import { peerIn, sparingly } from '../../../src/mesh/host/multicast.js'
import { until } from '../../harness/processes.js'

const OURS = { questions: [{ name: '_burla-node._udp.local' }] }

function answersTo(queries, { othersAnswer = false, isCrowd = false }) {
  const answered = []
  const ask = sparingly(query => answered.push(query), { othersAnswer: () => othersAnswer, isCrowd: () => isCrowd })
  for (const query of queries) ask(query)
  return answered
}

describe('answering mDNS', () => {
  it('is done at once among few nodes, and only for our service', () => {
    const others = [{ questions: [{ name: '_ipp._tcp.local' }] }, { questions: [] }]
    assert.deepEqual(answersTo([OURS, ...others, OURS], {}), [OURS, OURS])
  })

  it('is left to others when they do it', () => {
    assert.deepEqual(answersTo([OURS], { othersAnswer: true }), [])
  })

  it('is done once, a little later, for a crowd that asks together', async () => {
    const answered = answersTo([OURS, OURS, OURS], { isCrowd: true })
    assert.deepEqual(answered, [])
    assert.equal(await until(() => answered.length), 1)
  })
})

describe('an answer of mDNS', () => {
  const peerId = '12D3KooWAfADFwfrro2bLZH3aBKPntJqUHEzrGrzuek62Jd5XFw8'
  const saying = (...texts) => ({ type: 'TXT', data: texts.map(text => Buffer.from(text)) })
  const at = address => `dnsaddr=${address}/p2p/${peerId}`

  it('gives the addresses of all its records, less those that cannot be dialed from here', () => {
    const addresses = ['/ip4/10.0.0.7/tcp/7645', '/ip6/fd00::7/tcp/7645']
    const useless = [at('/ip4/127.0.0.1/tcp/7645'), at('/unix/tmp/socket'), 'path=/']
    const answers = [{ type: 'PTR', data: 'name' }, saying(at(addresses[0])), saying(...useless, at(addresses[1]))]
    assert.deepEqual(peerIn(answers), { peerId, addresses })
  })

  it('is ignored if it names no peer', () => {
    for (const text of ['', 'dnsaddr=', 'dnsaddr=/ip4/10.0.0.7/tcp/7645', 'dnsaddr=/ip4/10.0.0.7/tcp/7645/p2p/0'])
      assert.equal(peerIn([saying(text)]), undefined)
  })
})
