import assert from 'node:assert/strict'
import { setTimeout as sleep } from 'node:timers/promises'
import { currentCall, remoteFunction, remoteParallelMap } from 'burla-node'
import { CLI } from '../../scripts/local-mesh.js'
import { sharedMesh } from '../harness/mesh.js'
import { isAlive, until } from '../harness/processes.js'
import { newVolume, textOf } from '../harness/volumes.js'

const range = length => Array.from({ length }, (_, index) => index)

describe('a mesh of three nodes', () => {
  const lab = sharedMesh(...['a', 'b', 'c'].map(name => ({ name, cpus: 1 })))
  const map = (fn, inputs, options) => remoteParallelMap(fn, inputs, lab.mesh.options(options))

  async function withPool(fn, options, use) {
    const pool = remoteFunction(fn, lab.mesh.options(options))
    try {
      return await use(pool)
    } finally {
      await pool.close()
    }
  }

  const ways = {
    'a map': map,
    'a pool': (fn, inputs, options) => withPool(fn, options, pool => pool.map(inputs)),
    'a detached job': (fn, inputs, options) => withPool(fn, options, async pool => (await pool.spawnMap(inputs)).get())
  }

  for (const [way, run] of Object.entries(ways)) {
    it(`loses no input of ${way} to a node that crashes and one that throws`, async () => {
      const fn = async x => {
        if (currentCall().node === 'a') process.kill(process.pid, 'SIGKILL')
        if (currentCall().node === 'b') throw new Error('EIO')
        await sleep(100)
        return x
      }
      assert.deepEqual(await run(fn, range(30), { retries: 1 }), range(30))
    })

    it(`takes the result and files of a straggler’s copy in ${way}, and stops the loser`, async () => {
      const board = lab.mesh.board()
      const files = newVolume(lab.mesh)
      const { writeFileSync } = process.getBuiltinModule('node:fs')
      const fn = async x => {
        const { node, signal } = currentCall()
        writeFileSync(files.path(`${x}`), node)
        if (x !== 5 || board.has('loser')) return node
        board.note('loser', node)
        // It ends well as soon as it has lost, which must change nothing.
        await new Promise(resolve => signal.addEventListener('abort', resolve))
        board.note('stopped')
        return node
      }
      const nodes = await run(fn, range(9), { speculate: true, maxParallelism: 3 })
      await board.waitFor('stopped')
      assert.notEqual(nodes[5], board.notes('loser')[0])
      for (const [x, node] of nodes.entries()) assert.equal(await textOf(files, `${x}`), node)
    })
  }

  it('loses no input to a node whose calls time out', async () => {
    const fn = x => sleep(currentCall().node === 'a' ? 1e6 : 200, x)
    assert.deepEqual(await map(fn, range(20), { timeoutMs: 3000, retries: 1 }), range(20))
  })

  it('ends the worker of a loser that blocks, while its pool goes on', async () => {
    const board = lab.mesh.board()
    const fn = x => {
      if (x !== 5 || board.has('loser')) return x
      board.note('loser', process.pid)
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0)
    }
    await withPool(fn, { speculate: true }, async pool => {
      assert.deepEqual(await pool.map(range(9)), range(9))
      await until(() => !isAlive(Number(board.notes('loser')[0])))
      assert.deepEqual(await pool.map(range(9)), range(9))
    })
  })

  it('names a straggler once with its node, and suggests speculate', async () => {
    const script = lab.mesh.script(`
      const write = process.stderr.write.bind(process.stderr)
      process.stderr.write = text => (text.includes('input 700 ') && board.note('named'), write(text))
      const fn = async x => x === 700 && (board.note('node', currentCall().node), await board.waitFor('named'))
      await remoteParallelMap(fn, Array(1000).keys())`)
    const { code, stderr } = await script.ended
    const notices = stderr.split('\n').filter(line => line.includes('input 700 '))
    assert.deepEqual([code, notices.length], [0, 1])
    assert.match(
      notices[0],
      new RegExp(`has run for .* on ${script.board.notes('node')}, .* With the option speculate,`)
    )
  })

  it('suggests and takes --speculate in burla-node map', async () => {
    const script = '[ $1 = e ] && mkdir stuck 2>/dev/null && until [ -e go ]; do sleep 0.1; done; echo $1'
    const input = 'a\nb\nc\nd\ne\nf\n'
    const start = (board, ...flags) =>
      lab.mesh.run([process.execPath, CLI, 'map', ...flags, '--', 'sh', '-c', script, '_', '{}'], {
        cwd: board.dir,
        input
      })
    assert.equal((await start(lab.mesh.board(), '--speculate').ended).stdout, input)

    const board = lab.mesh.board()
    const plain = start(board)
    await until(() => plain.stderr.includes('With the option speculate,'))
    board.note('go')
    assert.equal((await plain.ended).stdout, input)
  })
})
