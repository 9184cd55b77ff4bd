import assert from 'node:assert/strict'
import { join } from 'node:path'
import { hasLastRelease, lastRelease } from '../../scripts/last-release.js'
import { decodeToken, encodeToken, newMeshKey } from '../../src/protocol/token.js'
import { cli, portOf, TestMesh } from '../harness/mesh.js'
import { requires, until } from '../harness/processes.js'

const UPGRADE = /is left out: it speaks protocol 2, .* Install this release there, and restart its node/
const MAP = 'console.log(await remoteParallelMap(x => x * 2, [1]))'

const warningsOf = ({ events }) => events.filter(({ event }) => event === 'warning').map(({ message }) => message)

describe('beside the last release', function () {
  this.timeout(300_000)
  let oldCli, mesh
  before(function () {
    requires(this, hasLastRelease(), 'a clone that has the last release')
    oldCli = join(lastRelease(), 'dist', 'cli.js')
  })
  afterEach(() => mesh?.stop())

  it('a script, a command and a node name the old node that they dial, until it is upgraded', async () => {
    mesh = await TestMesh.start({ name: 'old', cli: oldCli })
    const [old] = mesh.daemons
    const place = new RegExp(`127.0.0.1:${portOf(old)}`)
    const outcomes = await Promise.all([mesh.script(MAP).ended, mesh.cli('status').ended, mesh.cli('doctor').ended])
    const [script, status, doctor] = outcomes.map(({ stdout, stderr }) => stdout + stderr)
    for (const text of [script, status]) assert.match(text, UPGRADE)
    assert.match(doctor, /The key is right, but an earlier release answers/)
    for (const text of [script, status, doctor]) {
      assert.match(text, place)
      assert.doesNotMatch(text, /different (mesh )?key|key is wrong/)
    }

    const young = await mesh.add({ name: 'young' })
    await young.event('warning', ({ message }) => UPGRADE.test(message))
    assert.equal(warningsOf(young).length, 1)
    await until(async () => /skipped: it speaks protocol 2/.test(await mesh.cli('status').output()))

    await old.stop()
    await mesh.add({ name: 'old', flags: ['--peer', `127.0.0.1:${portOf(young)}`] })
    await young.event('node-joined', ({ name }) => name === 'old')
  })

  it('a node names the old node that dials it, which does not take that for a wrong key', async () => {
    mesh = await TestMesh.start({ name: 'young' })
    const [young] = mesh.daemons
    const old = await mesh.add({ name: 'old', cli: oldCli })
    const { message } = await young.event('warning')
    assert.match(message, /^The node or script at 127\.0\.0\.1 /)
    assert.match(message, UPGRADE)
    assert.match((await old.event('warning')).message, /No other node answers/)
    assert.deepEqual([await mesh.script(MAP).json(), warningsOf(young).length], [[2], 1])
  })

  it('an old node of another mesh has a wrong key', async () => {
    mesh = await TestMesh.start({ name: 'old', cli: oldCli })
    const token = encodeToken({ ...decodeToken(mesh.token), key: newMeshKey() })
    const { stderr } = await cli(join(mesh.dir, 'stranger'), ['login', token]).ended
    assert.match(stderr, /has a different mesh key[^]*The key is wrong/)
  })
})
