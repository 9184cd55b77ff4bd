import assert from 'node:assert/strict'
import { randomBytes } from 'node:crypto'
import { setTimeout as sleep } from 'node:timers/promises'
import { currentCall, remoteParallelMap } from 'burla-node'
import { CellList } from '../../src/protocol/values/cell-list.js'
import { KeptCells } from '../../src/owner/job/kept-cells.js'
import { packCells } from '../../src/protocol/values/cells.js'
import { HUGE_BYTES } from '../../src/protocol/values/huge-results.js'
import { sharedMesh } from '../harness/mesh.js'

describe('large values', () => {
  const lab = sharedMesh({ cpus: 2 })
  const map = (fn, inputs, options) => remoteParallelMap(fn, inputs, lab.mesh.options(options))

  it('come back whole and in memory of their own, also when a huge input is tried again', async () => {
    const huge = randomBytes(HUGE_BYTES + 3)
    const fn = async ({ huge, small }) => {
      if (currentCall().attempt === 1) throw await sleep(300, new Error('not yet'))
      return { first: new Float64Array([1.5]), huge, small, blob: new Blob(['text']) }
    }
    const [result] = await map(fn, [{ huge, small: Buffer.from('small') }], { retries: 1 })
    assert.ok(result.huge.equals(huge))
    assert.deepEqual([result.huge.byteOffset, result.huge.buffer.byteLength], [0, huge.length])
    assert.equal(result.huge.buffer.resizable, false)
    assert.deepEqual([result.first[0], result.small.toString(), await result.blob.text()], [1.5, 'small', 'text'])
  })

  it('stay as they were in the script and in a worker, although the buffers between are freed', async () => {
    const inputs = Array.from({ length: 30 }, () => randomBytes(300_000))
    const copies = inputs.map(input => Buffer.from(input))
    const seen = []
    const fn = input => {
      seen.push(input)
      if (currentCall().index % 7 === 3 && currentCall().attempt === 1) throw new Error('once')
      return seen.every(earlier => earlier.length === 300_000) && input
    }
    const results = await map(fn, inputs, { retries: 1 })
    assert.ok(copies.every((copy, at) => copy.equals(inputs[at]) && copy.equals(results[at])))
  })

  it('leave memory once they are in a file and at their node, unless they have been needed again', async () => {
    for (const isNeededAgain of [false, true]) {
      const cells = CellList.of(packCells(['a', randomBytes(100_000)]), 2)
      const bytes = Buffer.from(cells.bytes)
      const kept = new KeptCells(cells)
      await kept.copyToFile()
      assert.equal(kept.cells, cells)
      if (isNeededAgain) kept.stay()
      kept.noteArrival()
      assert.equal(kept.cells === cells, isNeededAgain)
      assert.deepEqual(kept.cells.bytes, bytes)
      kept.release()
    }
  })
})
