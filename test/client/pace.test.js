import assert from 'node:assert/strict'
import { currentCall, remoteParallelMap } from 'burla-node'
import { Board, sharedMesh } from '../harness/mesh.js'
import { until } from '../harness/processes.js'

describe('a map that has been quick so far', () => {
  const lab = sharedMesh({}, {})

  it('still spreads over all nodes when the same function turns slow', async () => {
    const meet = async dir => {
      if (!dir) return currentCall().node
      const board = new Board(dir)
      board.note(currentCall().node)
      while (board.names().length < 2) await new Promise(resolve => setTimeout(resolve, 20))
      return currentCall().node
    }
    const nodesOf = async inputs => new Set(await remoteParallelMap(meet, inputs, lab.mesh.options())).size
    let inARow = 0
    await until(async () => (inARow = (await nodesOf(['', '', ''])) === 1 ? inARow + 1 : 0) === 5)
    assert.equal(await nodesOf(new Array(3).fill(lab.mesh.board().dir)), 2)
  })

  it('delivers the results before a call that never ends, and hands back those behind it', async () => {
    const board = lab.mesh.board()
    const step = async x => {
      await (x === 70 ? board.waitFor('go') : new Promise(resolve => setTimeout(resolve, 45)))
      return x
    }
    const inputs = [...Array(100).keys()]
    const onProgress = ({ done }) => done === 99 && board.note('go')
    assert.deepEqual(await remoteParallelMap(step, inputs, lab.mesh.options({ onProgress })), inputs)
  })
})
