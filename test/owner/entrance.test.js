import assert from 'node:assert/strict'
import { setImmediate as nextTurn } from 'node:timers/promises'
import '../../src/mesh/host/polyfill.js'
import { Entrance } from '../../src/owner/job/entrance.js'

const ONE_CPU = { milliCpus: 1000, ramMb: 0 }

describe('the entrance for a flood of maps', () => {
  function flood(count, cpus) {
    const entrance = new Entrance({ everyNode: () => [{ cpus }] })
    const started = []
    const all = Array.from({ length: count }, (_, at) => entrance.enter(`${at}`, ONE_CPU).then(() => started.push(at)))
    return { entrance, started, all }
  }

  it('lets in two for each slot, and the next in order as one ends', async () => {
    const { entrance, started } = flood(22, 10)
    await Promise.resolve()
    assert.equal(started.length, 20)
    entrance.leave('3')
    await Promise.resolve()
    assert.deepEqual(started.slice(19), [19, 20])
  })

  it('keeps no map waiting for those with other needs', async () => {
    const { entrance } = flood(10, 1)
    const other = entrance.enter('other', { ...ONE_CPU, ramMb: 100 }).then(() => 'started')
    assert.equal(await Promise.race([other, nextTurn('waiting')]), 'started')
  })

  it('lets all in although none ends', async () => {
    const { started, all } = flood(10, 1)
    await Promise.all(all)
    assert.equal(started.length, 10)
  })
})
