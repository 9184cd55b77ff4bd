import assert from 'node:assert/strict'
import { withMesh } from '../harness/mesh.js'
import { until } from '../harness/processes.js'

const env = { BURLA_DEBUG: 'owner' }
const linesAboutJobs = ({ stderr }) => [...stderr.matchAll(/ burla:owner \d+ job \w+: (.*)/g)].map(([, line]) => line)

describe('the debug log of an owner', () => {
  it('has a job’s start, lease and end, and no line for an input or a shard', () =>
    withMesh([{ name: 'only' }], async mesh => {
      const source = 'await remoteParallelMap(function double(x) { return 2 * x }, [...Array(5000).keys()])'
      const script = mesh.script(source, { env })
      await script.output()
      assert.deepEqual(linesAboutJobs(script), [
        'started, for the function double',
        `lease 1 of only is granted to peer ${mesh.daemons[0].peerId}`,
        'ended as done, with 5000 inputs done and 0 failed'
      ])
    }))

  it('says that the lease of a node that has died has expired', () =>
    withMesh([{}, {}], async mesh => {
      const script = mesh.script(
        `await remoteParallelMap(async () => { board.note('on', currentCall().node); await board.waitFor('go') }, [0])`,
        { env }
      )
      const name = await until(() => script.board.notes('on')[0])
      await mesh.daemons.find(daemon => daemon.name === name).stop('SIGKILL')
      await script.printed(new RegExp(`lease \\d+ of ${name} has expired`))
      script.board.note('go')
      await script.output()
      assert.equal(linesAboutJobs(script).at(-1), 'ended as done, with 1 inputs done and 0 failed')
    }))
})
