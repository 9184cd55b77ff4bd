import '../../src/mesh/host/polyfill.js'
import assert from 'node:assert/strict'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { LeaseWriter } from '../../src/mesh/lease-writer.js'
import { until } from '../harness/processes.js'

describe('the writer of lease records', () => {
  let writer, started, underWay

  /** Its puts end only when the test says so. */
  function setUp(limits) {
    started = []
    underWay = []
    const put = ({ jobId, renewal }) => {
      started.push(`${jobId}${renewal}`)
      underWay.push(Promise.withResolvers())
      return underWay.at(-1).promise
    }
    writer = new LeaseWriter(put, { turns: 1, turnMs: 600_000, waitingLeases: 10, ...limits })
  }
  const write = (jobId, renewal, epoch = 1) => writer.write({ jobId, node: 'node', epoch, renewal })
  async function endOnePut() {
    underWay.shift().resolve()
    await nextTurn()
  }
  async function endAllPuts() {
    while (underWay.length > 0) await endOnePut()
  }
  afterEach(endAllPuts)

  it('starts no more puts than it has turns, and the others as those end', async () => {
    setUp({ turns: 2 })
    for (const jobId of 'abcd') write(jobId, 1)
    assert.deepEqual(started, ['a1', 'b1'])
    await endOnePut()
    assert.deepEqual(started, ['a1', 'b1', 'c1'])
  })

  it('writes only the newest waiting record of a lease, in the place of the first', async () => {
    setUp()
    const writes = [write('a', 1), write('b', 1), write('c', 9), write('b', 3), write('b', 2), write('c', 1, 2)]
    await endAllPuts()
    await Promise.all(writes)
    assert.deepEqual(started, ['a1', 'b3', 'c1'])
  })

  it('serves leases in turn, however often one of them renews', async () => {
    setUp()
    for (let renewal = 1; renewal <= 6; renewal++) {
      for (const jobId of 'abc') write(jobId, renewal)
      await endOnePut()
    }
    assert.deepEqual(started, ['a1', 'b1', 'c2', 'a3', 'b4', 'c5', 'a6'])
  })

  it('does not make a lease wait for its own earlier put', () => {
    setUp({ turns: 2 })
    write('a', 1)
    write('a', 2)
    assert.deepEqual(started, ['a1', 'a2'])
  })

  it('goes on past puts that hang', async () => {
    setUp({ turnMs: 1 })
    for (const jobId of 'abc') write(jobId, 1)
    await until(() => started.length === 3)
    assert.deepEqual(started, ['a1', 'b1', 'c1'])
  })

  it('starts no further put while its thread has no time to spare', async () => {
    setUp({ turnMs: 1 })
    for (const jobId of 'ab') write(jobId, 1)
    let hasOutlastedTurn = false
    setTimeout(() => (hasOutlastedTurn = true), 10)
    while (!hasOutlastedTurn) await nextTurn()
    assert.deepEqual(started, ['a1'])
    await until(() => started.length === 2)
  })

  it('goes on past a put that fails', async () => {
    setUp()
    const failing = write('a', 1)
    write('b', 1)
    underWay.shift().reject(new Error('no peers'))
    await failing
    assert.deepEqual(started, ['a1', 'b1'])
  })

  it('drops what waits for a job that has ended, and all that waits when it stops', async () => {
    setUp()
    const [, ended, , stopped] = [...'abcd'].map(jobId => write(jobId, 1))
    writer.dropJob('b')
    await ended
    await endOnePut()
    writer.dropAll()
    await stopped
    await endAllPuts()
    assert.deepEqual(started, ['a1', 'c1'])
  })

  it('lets only so many leases wait, and still takes their renewals', async () => {
    setUp({ waitingLeases: 2 })
    for (const jobId of 'abc') write(jobId, 1)
    await write('d', 1)
    write('b', 2)
    await endAllPuts()
    assert.deepEqual(started, ['a1', 'b2', 'c1'])
  })
})
