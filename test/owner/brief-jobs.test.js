import assert from 'node:assert/strict'
import { currentCall, remoteParallelMap } from 'burla-node'
import { Member } from '../harness/member.js'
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

  it('leaves a node its stream for the next job, whatever of the last is still on the way', async () => {
    const member = await Member.join(lab.mesh)
    const start = board => remoteParallelMap(() => board.waitFor('go'), [0], lab.mesh.options())
    const [first, second] = [lab.mesh.board(), lab.mesh.board()]
    try {
      const ending = start(first)
      const { channel, jobId, next } = await member.attach()
      await next('lease')
      first.note('go')
      await ending
      assert.deepEqual(await next('revoke'), { type: 'revoke', reason: 'ended', keep: true })
      const running = start(second)
      const advert = await until(() => member.adverts.find(advert => advert.jobId !== jobId))
      const answered = new Promise(resolve => channel.listen({ onMessage: resolve, onClose: resolve }))
      channel.send({ type: 'claim', count: 1 })
      channel.send({ type: 'attach', jobId: advert.jobId, name: 'member', epoch: 0, received: 0, sentAtMs: 0 })
      assert.equal((await answered)?.type, 'lease')
      second.note('go')
      await running
    } finally {
      await member.mesh.stop()
    }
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
