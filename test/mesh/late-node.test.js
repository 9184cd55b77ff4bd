// A script starts its job with the first node that answers, which may give up before the others have been reached.
import assert from 'node:assert/strict'
import { setTimeout as sleep } from 'node:timers/promises'
import { sharedMesh } from '../harness/mesh.js'
import { until } from '../harness/processes.js'

describe('a node that a script has yet to reach', () => {
  const lab = sharedMesh({ name: 'first', ram: 0.1 }, { name: 'late' })

  /** Keeps `late` frozen until well after the script has noted `tried`. */
  async function withLateNode(source, signal = 'SIGCONT') {
    const late = lab.mesh.daemons[1].process
    late.kill('SIGSTOP')
    const script = lab.mesh.script(source)
    try {
      await until(() => script.board.has('tried'))
      await sleep(1000)
    } finally {
      late.kill(signal)
    }
    const { code, stdout, stderr } = await script.ended
    return [code, stdout, stderr]
  }

  const picky = `
    class Picky {
      enter() { if (process.env.BURLA_NODE_NAME === 'first') { board.note('tried'); throw new Error('no weights') } }
      node() { return currentCall().node }
    }
    const picky = remoteClass(Picky, { funcRam: 0.1 })()
    console.log(await picky.node.remote().catch(error => error.name + ': ' + error.message))`

  it('gets the calls when enter throws on the others', async () => {
    const [code, stdout] = await withLateNode(picky)
    assert.deepEqual([code, stdout], [0, 'late\n'])
  })

  it('gets the calls of a node that is left out, and that is said', async () => {
    const [code, stdout, stderr] = await withLateNode(`
      console.log(await remoteParallelMap(async () => {
        board.note('tried')
        const kept = Buffer.alloc(2e8, 1)
        if (currentCall().node === 'first') await board.waitFor('never')
        return kept.length && currentCall().node
      }, [1]))`)
    assert.deepEqual([code, stdout], [0, "[ 'late' ]\n"])
    assert.match(stderr, /first is left out: a call needed more than its 0.1 GB/)
  })

  it('is not waited for once it has turned out to be gone', async () => {
    assert.deepEqual(await withLateNode(picky, 'SIGKILL'), [
      0,
      'WorkerStartError: on first, Picky.enter() threw Error: no weights\n',
      ''
    ])
  })
})
