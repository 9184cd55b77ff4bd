import assert from 'node:assert/strict'
import { existsSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { decodeToken, encodeToken, newMeshKey } from '../../src/protocol/token.js'
import { cli, sharedMesh, withMesh } from '../harness/mesh.js'
import { until } from '../harness/processes.js'

const LOCAL = ['--host', '127.0.0.1', '--port', '0']

async function expectFailure(program, message, code = 1) {
  const ended = await program.ended
  assert.match(ended.stderr, message)
  assert.doesNotMatch(ended.stderr, /\n\s+at /)
  assert.deepEqual([ended.code, ended.stdout], [code, ''])
}

describe('the command line', () => {
  const lab = sharedMesh({ name: 'first', cpus: 2, ram: 3 })
  const newHome = () => lab.mesh.board().dir
  const foreignToken = () => encodeToken({ ...decodeToken(lab.mesh.token), key: newMeshKey() })

  it('starts a mesh on a bare join, and prints the command for the others', async () => {
    const daemon = cli(newHome(), ['join', ...LOCAL])
    const [, token] = await daemon.printed(/^ +burla-node join (\S+)\n/m)
    const { nodes } = await cli(newHome(), ['status', '--json'], { BURLA_API_KEY: token }).json()
    daemon.process.kill('SIGINT')
    assert.match(await daemon.output(), new RegExp(`^${nodes[0].name} is ready at 127.0.0.1:\\d+`))
  })

  it('prints `ready` first, and keeps keys from other users', () => {
    const [{ events, home }] = lab.mesh.daemons
    assert.deepEqual([events[0].event, events[0].name], ['ready', 'first'])
    assert.match(events[0].addresses[0], new RegExp(`^/ip4/127.0.0.1/tcp/\\d+/p2p/${events[0].peerId}$`))
    const files = readdirSync(home, { recursive: true }).filter(path => path.endsWith('.json'))
    assert(files.includes('mesh.json'))
    for (const path of ['.', ...files]) assert.equal(statSync(join(home, path)).mode & 0o077, 0, path)
  })

  it('invites, logs in, shows the status and logs out', async () => {
    const token = await cli(lab.mesh.daemons[0].home, ['invite']).output()
    assert.match(token, /^burla1_[\w-]+\n$/)
    const home = newHome()
    assert.match(await cli(home, ['login', token.trim()]).output(), /mesh of 1 node/)
    assert.match(await cli(home, ['status']).output(), /first +working +2 of 2 +3 of 3 +127\.0\.0\.1:\d+[^]*No jobs/)
    const script = lab.mesh.script(
      'console.log(JSON.stringify(await remoteParallelMap(() => currentCall().node, [1])))',
      { env: { BURLA_HOME: home, BURLA_API_KEY: '' } }
    )
    assert.deepEqual(await script.json(), ['first'])
    await cli(home, ['logout']).output()
    assert.deepEqual(readdirSync(home), [])
    await expectFailure(cli(home, ['status']), /in no mesh/)
  })

  it('shows running jobs, what they take, and their leases from the DHT', async () => {
    const script = lab.mesh.script(`await remoteParallelMap(x => x > 0 && board.waitFor('go'), [0, 1], { funcRam: 2 })`)
    const { nodes, jobs } = await until(() =>
      lab.mesh
        .status()
        .then(status => status.jobs[0]?.leases[0]?.shards[0].start === 1 && status.jobs[0].done === 1 && status)
    )
    assert.deepEqual([nodes[0].freeCpus, nodes[0].freeRamGb, nodes[0].gpus], [1, 1, []])
    assert.deepEqual(
      [jobs[0].state, jobs[0].isQueue, jobs[0].total, jobs[0].leases[0].node, jobs[0].leases[0].shards],
      ['running', false, 2, 'first', [{ start: 1, count: 1 }]]
    )
    script.board.note('go')
    await script.output()
    await until(async () => (await lab.mesh.status()).jobs.length === 0)
  })

  it('restarts with no arguments as the same node', () =>
    withMesh([{ name: 'solo', cpus: 1.5 }], async mesh => {
      const [before] = mesh.daemons
      await before.stop('SIGKILL')
      const after = await mesh.launch('solo', [])
      assert.deepEqual(after.events, before.events.slice(0, 1))
      assert.equal((await mesh.status()).nodes[0].cpus, 1.5)
    }))

  it('keeps the key of a mesh that it leaves for another', async () => {
    const home = newHome()
    const old = encodeToken({ key: newMeshKey(), addresses: [] })
    await cli(home, ['login', old]).output()
    const { stderr } = await cli(home, ['login', lab.mesh.token]).ended
    assert.equal(
      JSON.parse(readFileSync(/now in (.*)\.\n/.exec(stderr)[1], 'utf8')).key,
      decodeToken(old).key.toString('hex')
    )
  })

  describe('says plainly what is wrong with', () => {
    it('a wrong key', async () => {
      const home = newHome()
      await expectFailure(cli(home, ['join', foreignToken(), ...LOCAL]), /different mesh key[^]*key is wrong/)
      await expectFailure(cli(home, ['login', foreignToken()]), /different mesh key/)
      assert(!existsSync(join(home, 'mesh.json')))
      const { stderr } = await lab.mesh.script('await remoteParallelMap(String, [1])', {
        env: { BURLA_API_KEY: foreignToken() }
      }).ended
      assert.match(stderr, /MeshUnreachableError[^]*different mesh key/)
    })

    it('a damaged token', async () => {
      await expectFailure(cli(newHome(), ['join', lab.mesh.token.slice(0, -3), ...LOCAL]), /token is damaged/)
      await expectFailure(cli(newHome(), ['login', 'hello']), /not a burla-node invite token/)
    })

    it('a busy port', () => {
      const port = lab.mesh.daemons[0].addresses[0].split('/')[4]
      return expectFailure(
        cli(newHome(), ['join', '--host', '127.0.0.1', '--port', port]),
        new RegExp(`Port ${port} is already in use`)
      )
    })

    it('a second daemon in one home', async () => {
      const [
        {
          home,
          process: { pid }
        }
      ] = lab.mesh.daemons
      await expectFailure(cli(home, ['join', ...LOCAL]), new RegExp(`already running.*pid ${pid}`))
      await expectFailure(cli(home, ['logout']), /Stop it before you log out/)
    })

    it('a key file that is damaged or from a later release, and leaves it alone', async () => {
      for (const [content, message] of [
        ['{ "version": 1, "key"', /mesh\.json is damaged/],
        ['{ "version": 2 }', /newer burla-node/]
      ]) {
        const file = join(newHome(), 'mesh.json')
        writeFileSync(file, content)
        await expectFailure(cli(join(file, '..'), ['join', ...LOCAL]), message)
        assert.equal(readFileSync(file, 'utf8'), content)
      }
    })

    it('a flag or command', async () => {
      await expectFailure(cli(newHome(), ['join', ...LOCAL, '--cpus', 'many']), /Give a number of CPUs/, 2)
      await expectFailure(cli(newHome(), ['join', ...LOCAL, '--peer', 'a:b:c']), /is not an address/)
      await expectFailure(cli(newHome(), ['stats']), /Did you mean status/, 2)
    })
  })
})
