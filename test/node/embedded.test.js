import assert from 'node:assert/strict'
import { getPriority } from 'node:os'
import { Machine } from '../../src/machine/platform/machine.js'
import { TestMesh } from '../harness/mesh.js'
import { requires } from '../harness/processes.js'

describe('a script’s own workers, with no mesh', () => {
  let mesh
  before(function () {
    requires(this, process.platform === 'linux', 'Linux')
    mesh = new TestMesh()
  })
  after(() => mesh?.stop())

  const PRIORITIES = `
    import { existsSync, readFileSync } from 'node:fs'
    import { getPriority } from 'node:os'
    const sessionOf = pid => existsSync('/proc/self/autogroup') ? Number(readFileSync('/proc/' + pid + '/autogroup', 'utf8').split(' ').at(-1)) : 0
    const [pid] = await remoteParallelMap(() => process.pid, [0])
    console.log(JSON.stringify({ script: [getPriority(), sessionOf('self')], worker: [getPriority(pid), sessionOf(pid)] }))`

  it('run at the script’s priority, and in a session that is not held back', async () => {
    const { script, worker } = await mesh.script(PRIORITIES).json()
    assert.equal(worker[0], script[0])
    assert(worker[1] <= Math.max(0, ...script), `the worker’s session has niceness ${worker[1]}`)
  })

  it('are as nice as a script that was started with `nice`', async () => {
    const { worker } = await mesh.script(PRIORITIES, { node: ['nice', '-n', '3', process.execPath] }).json()
    assert.equal(worker[0], Math.min(19, getPriority() + 3))
  })

  it('take all its cores', async () => {
    const cores = Math.max(1, Math.floor(new Machine().cpus))
    const script = mesh.script(`
      const meet = async () => {
        board.note(String(process.pid))
        while (board.names().length < ${cores}) await new Promise(resolve => setTimeout(resolve, 20))
        return process.pid
      }
      console.log(new Set(await remoteParallelMap(meet, new Array(${cores}).fill(0))).size)`)
    assert.equal(await script.json(), cores)
  })
})
