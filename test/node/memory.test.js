import assert from 'node:assert/strict'
import { execFile } from 'node:child_process'
import { setTimeout as sleep } from 'node:timers/promises'
import { promisify } from 'node:util'
import { currentCall, OutOfMemoryError, remoteParallelMap } from 'burla-node'
import { sharedMesh, withMesh } from '../harness/mesh.js'
import { requires, until } from '../harness/processes.js'

const fill = mb => Buffer.alloc(mb * 1024 * 1024, 1)
const hold = async (mb, ms) => [fill(mb), await sleep(ms)][0].length

describe('memory', () => {
  before(function () {
    requires(this, process.platform === 'linux', 'Linux')
  })
  const lab = sharedMesh({ name: 'small', cpus: 4, ram: 0.5 })
  const map = (fn, inputs, options) => remoteParallelMap(fn, inputs, lab.mesh.options({ onLog: () => {}, ...options }))

  const hogs = {
    'a Buffer that it holds': () => hold(300, 1e6),
    'a Buffer, returning at once': () => fill(200).length,
    'the JavaScript heap': () => {
      for (const rows = []; ;) rows.push({ n: rows.length })
    },
    'a child process': () =>
      promisify(execFile)(process.execPath, ['-e', 'globalThis.kept = Buffer.alloc(3e8, 1); setTimeout(() => {}, 1e6)'])
  }
  for (const [name, hog] of Object.entries(hogs)) {
    it(`fails the one call that goes over funcRam with ${name}, and the slot recovers`, async () => {
      const inputs = Array.from({ length: 300 }, (_, x) => x)
      const results = await map(x => (x === 200 ? hog() : x), inputs, {
        funcRam: 0.1,
        returnExceptions: true,
        maxParallelism: 1
      })
      const [error] = results.splice(200, 1, 200)
      assert(error instanceof OutOfMemoryError, `${error}`)
      assert.match(error.message, /^input 200 ran out of memory on small: it used more than its funcRam of 0.1 GB/)
      assert.deepEqual(results, inputs)
    })
  }

  it('does not count one call’s garbage against the next', async () => {
    assert.equal(
      (await map(() => fill(150).length, Array.from({ length: 8 }), { funcRam: 0.2, maxParallelism: 1 })).length,
      8
    )
  })

  it('with no funcRam, sheds the newest calls under pressure and runs them later, using no retry', async () => {
    const board = lab.mesh.board()
    const fn = async x => {
      board.note('starts', x)
      const kept = fill(250)
      await board.waitFor('go')
      return [kept.length > 0, currentCall().attempt]
    }
    const job = map(fn, [0, 1, 2, 3])
    await until(async () => board.notes('starts').length >= 4 && (await lab.mesh.status()).nodes[0].freeCpus >= 2)
    board.note('go')
    assert.deepEqual(
      await job,
      Array.from({ length: 4 }, () => [true, 1])
    )
    const starts = x => board.notes('starts').filter(start => start === `${x}`).length
    assert(starts(0) === 1 && starts(3) > 1, `${board.notes('starts')}`)
  })

  it('fails a call that the largest node cannot hold', async () => {
    await assert.rejects(
      map(() => hold(700, 1e6), [1]),
      { code: 'OUT_OF_MEMORY', message: /needed more than the 0.5 GB/ }
    )
  })

  it('leaves a call that is too large for one node to a bigger one', () =>
    withMesh(
      [
        { name: 'small', ram: 0.1 },
        { name: 'large', ram: 4 }
      ],
      async mesh => {
        const script = mesh.script(`console.log(JSON.stringify(await remoteParallelMap(async () => {
        const kept = Buffer.alloc(2e8, 1); await board.waitFor('go'); return kept.length && currentCall().node }, [1, 2])))`)
        await script.printed(/small is left out: a call needed more than its 0.1 GB/)
        script.board.note('go')
        assert.deepEqual(await script.json(), ['large', 'large'])
      }
    ))
})
