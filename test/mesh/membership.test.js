import assert from 'node:assert/strict'
import { join } from 'node:path'
import { decodeToken, encodeToken } from '../../src/protocol/token.js'
import { cli, withMesh } from '../harness/mesh.js'
import { until } from '../harness/processes.js'

const WHERE = 'console.log(JSON.stringify(await remoteParallelMap(() => currentCall().node, [1])))'

describe('a mesh', () => {
  it('is found through any one member, and outlives its first', () =>
    withMesh([{ name: 'a' }, { name: 'b' }], async mesh => {
      const [a, b] = mesh.daemons
      const laptop = join(mesh.dir, 'laptop')
      await cli(laptop, ['login', mesh.token]).output()
      await a.stop('SIGKILL')
      const c = await mesh.add({ name: 'c', token: (await cli(b.home, ['invite']).output()).trim() })
      const onlyC = encodeToken({ key: decodeToken(mesh.token).key, addresses: [] })
      const d = await mesh.add({ name: 'd', token: onlyC, flags: ['--peer', c.addresses[0]] })
      await d.event('node-joined', ({ name }) => name === 'b')
      assert.deepEqual(
        (await cli(laptop, ['status', '--json']).json()).nodes.map(node => node.name),
        ['b', 'c', 'd']
      )
      await mesh.launch('a', [])
      await d.event('node-joined', ({ name }) => name === 'a')
    }))

  it('gives work to a node that joins in the middle of a job', () =>
    withMesh([{ name: 'early' }], async mesh => {
      const script = mesh.script(`
        const nodes = await remoteParallelMap(async () => { board.note(currentCall().node); await board.waitFor('late'); return currentCall().node }, [1, 2])
        console.log(JSON.stringify(nodes))`)
      await until(() => script.board.has('early'))
      await mesh.add({ name: 'late' })
      assert.deepEqual(await script.json(), ['early', 'late'])
    }))

  it('loses nothing when a node is killed in the middle of a job', () =>
    withMesh([{ name: 'doomed' }, { name: 'survivor' }], async mesh => {
      const script = mesh.script(`
        const inputs = Array.from({ length: 20000 }, (_, x) => x)
        const results = await remoteParallelMap(async x => {
          if (x > 500) { board.has(currentCall().node) || board.note(currentCall().node); await board.waitFor('killed') }
          return [x * 2, currentCall().attempt]
        }, inputs)
        console.log(results.length === 20000 && results.every(([y, attempt], x) => y === x * 2 && attempt === 1))`)
      await until(() => script.board.has('doomed'))
      await mesh.daemons[0].stop('SIGKILL')
      script.board.note('killed')
      assert.equal(await script.json(), true)
    }))

  it('that is out of reach fails the call, with no fallback to this machine', () =>
    withMesh([{}], async mesh => {
      await mesh.daemons[0].stop()
      const { code, stdout, stderr } = await mesh.script(WHERE).ended
      assert.match(stderr, /MeshUnreachableError.*\n {2}127\.0\.0\.1:\d+ refused the connection/)
      assert.deepEqual([code, stdout], [1, ''])
    }))
})
