import assert from 'node:assert/strict'
import { sparingly } from '../../../src/mesh/host/multicast.js'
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
