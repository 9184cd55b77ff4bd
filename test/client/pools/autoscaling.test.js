import assert from 'node:assert/strict'
import { setTimeout as sleep } from 'node:timers/promises'
import { remoteClass, remoteFunction, remoteParallelMap } from 'burla-node'
import { sharedMesh } from '../../harness/mesh.js'
import { isAlive, until } from '../../harness/processes.js'

describe('autoscaling', () => {
  const lab = sharedMesh({ name: 'a', cpus: 2 }, { name: 'b', cpus: 2 })
  const open = []
  afterEach(() => Promise.all(open.splice(0).map(pool => pool.close())))

  function counted(options) {
    const board = lab.mesh.board()
    class Counted {
      enter() {
        board.note('enter', process.pid)
      }
      async work(gate) {
        if (gate) await board.waitFor(gate)
        return process.pid
      }
      exit() {
        board.note('exit', process.pid)
      }
    }
    const pool = remoteClass(Counted, lab.mesh.options(options))()
    open.push(pool)
    const live = () => board.notes('enter').map(Number).filter(isAlive)
    return { pool, board, live, reaches: count => until(() => live().length === count) }
  }

  it('goes from zero up to maxContainers across nodes, and back to zero after the window', async () => {
    const { pool, board, reaches } = counted({ maxContainers: 3, scaledownWindowMs: 500 })
    assert.deepEqual((await lab.mesh.status()).jobs, [])
    const calls = pool.work.map(Array(12).fill('go'))
    await reaches(3)
    board.note('go')
    await calls
    await reaches(0)
    assert.deepEqual([board.notes('enter').length, board.notes('exit').length], [3, 3])
    await until(async () => (await lab.mesh.status()).jobs.length === 0)
    assert(isAlive(await pool.work.remote()))
  })

  it('keeps minContainers warm before any call, sends work to them, and follows updateAutoscaler', async () => {
    const { pool, board, live, reaches } = counted({ minContainers: 2, scaledownWindowMs: 0 })
    await reaches(2)
    const warm = live()
    for (let call = 0; call < 20; call++) assert(warm.includes(await pool.work.remote()))
    await pool.updateAutoscaler({ minContainers: 4 })
    await reaches(4)
    await pool.updateAutoscaler({ minContainers: 1 })
    await reaches(1)
    assert.equal(board.notes('exit').length, 3)
    process.kill(live()[0], 'SIGKILL')
    await until(() => board.notes('enter').length === 5)
  })

  it('lowers maxContainers under running calls without losing one', async () => {
    const { pool, board, live, reaches } = counted({ minContainers: 3, maxContainers: 3 })
    await reaches(3)
    let running
    const calls = pool.work.map(Array(9).fill('go'), { onProgress: progress => (running = progress.running) })
    await until(() => running === 3)
    const warm = live()
    await pool.updateAutoscaler({ minContainers: 0, maxContainers: 1 })
    board.note('go')
    assert.deepEqual(new Set(await calls), new Set(warm))
    await reaches(1)
  })

  it('keeps bufferContainers beside those in use', async () => {
    const { pool, reaches } = counted({ bufferContainers: 2 })
    await pool.work.remote()
    await reaches(3)
  })

  it('restarts workers that were warmed up before a variable had its value', async () => {
    let scale = 1
    const fn = remoteFunction(x => x * scale, lab.mesh.options({ minContainers: 1 }))
    open.push(fn)
    await until(async () => (await lab.mesh.status()).jobs[0]?.state === 'running')
    scale = 10
    assert.equal(await fn.remote(2), 20)
  })

  it('gives up only the idle workers that another job needs the room of, and gets them back', async () => {
    const { board, reaches } = counted({ minContainers: 4, maxContainers: 4 })
    await reaches(4)
    assert.deepEqual(await remoteParallelMap(x => x + 1, [1], lab.mesh.options()), [2])
    assert([1, 2].includes(board.notes('exit').length), `${board.notes('exit').length} gave way`)
    await until(() => board.notes('enter').length > 4)
    await reaches(4)
  })

  for (const [ending, end, env] of [
    ['runs out of things to do', script => script.board.note('finish'), {}],
    ['does so on the embedded node', script => script.board.note('finish'), { BURLA_API_KEY: undefined }],
    ['gets Ctrl-C', script => script.process.kill('SIGINT'), {}]
  ])
    it(`ends the pool, with its exit, when the script ${ending}`, async () => {
      const script = lab.mesh.script(
        `class Model { pid() { return process.pid } async exit() { await new Promise(done => setTimeout(done, 1200)); board.note('exit') } }
        board.note('pid', await remoteClass(Model, { minContainers: 1 })().pid.remote())
        await board.waitFor('finish')`,
        { env }
      )
      const pid = Number(await until(() => script.board.notes('pid')[0]))
      end(script)
      await script.ended
      await until(() => !isAlive(pid))
      assert(script.board.has('exit'))
    })

  it('moves a pool’s calls off a node that is killed', async () => {
    const fn = remoteFunction(async x => (await sleep(20), x * 2), lab.mesh.options({ concurrency: 4 }))
    open.push(fn)
    const inputs = Array.from({ length: 1000 }, (_, x) => x)
    const onProgress = ({ byNode }) => byNode.b > 0 && lab.mesh.daemons[1].process.kill('SIGKILL')
    const doubled = inputs.map(x => x * 2)
    assert.deepEqual(await Promise.all([fn.map(inputs, { onProgress }), Promise.all(inputs.map(x => fn.remote(x)))]), [
      doubled,
      doubled
    ])
    assert.equal(lab.mesh.daemons[1].process.signalCode, 'SIGKILL')
  })
})
