import assert from 'node:assert/strict'
import { cpSync, existsSync, rmSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { CLI } from '../../scripts/local-mesh.js'
import { decodeToken, encodeToken, newMeshKey } from '../../src/protocol/token.js'
import { canNameHosts, findingsOf, machineOf, NAMES_NEED } from '../harness/machines.js'
import { TestMesh } from '../harness/mesh.js'
import { requires } from '../harness/processes.js'

const keyIn = token => Buffer.from(decodeToken(token).key).toString('hex')
const keyOf = async machine => keyIn(await machine.cli('invite').output())
const hasMadeMesh = ({ events }) => events.some(({ event }) => event === 'mesh-created')

describe('machines that share a home', () => {
  let mesh, ws1, ws2, keyFile
  beforeEach(async function () {
    requires(this, canNameHosts, NAMES_NEED)
    mesh = new TestMesh()
    ws1 = machineOf(mesh, 'nfs', 'ws1')
    ws2 = machineOf(mesh, 'nfs', 'ws2')
    keyFile = join(mesh.dir, 'nfs', 'mesh.json')
    const daemons = [await ws1.join(), await ws2.join()]
    assert.notEqual(daemons[0].peerId, daemons[1].peerId)
    await Promise.all(daemons.map(daemon => daemon.stop()))
  })
  afterEach(() => mesh?.stop())

  it('log out one by one, and make a new key only when the last has', async () => {
    assert.match(await ws2.cli('logout').output(), /stays, for ws1\. `burla-node logout --all`/)
    assert.match((await ws2.cli('status').ended).stderr, /in no mesh/)
    assert.match(await ws2.failsToJoin(), /logged out of a mesh that others .* are still in: ws1/)
    assert.equal(await keyOf(ws1), keyIn(mesh.token))

    await ws1.cli('logout').output()
    assert(!existsSync(keyFile))
    const { token } = await (await ws1.join()).event('mesh-created')
    assert.notEqual(keyIn(token), keyIn(mesh.token))
    await (await ws2.join(token)).event('node-joined', ({ name }) => name === 'ws1')
  })

  it('keep the key for a machine that has only used it', async () => {
    const daemon = await ws1.join()
    const laptop = machineOf(mesh, 'nfs', 'laptop')
    await laptop.cli('status').output()
    await daemon.stop()
    await Promise.all([ws1, ws2].map(machine => machine.cli('logout').output()))
    assert.equal(await keyOf(laptop), keyIn(mesh.token))
  })

  it('stay in their mesh when one goes to another', async () => {
    const other = encodeToken({ key: newMeshKey(), addresses: [] })
    await ws2.cli('login', other).output()
    await (await ws2.join()).stop()
    assert.deepEqual([await keyOf(ws1), await keyOf(ws2)], [keyIn(mesh.token), keyIn(other)])
    await ws2.cli('login', mesh.token).output()
    assert.equal(await keyOf(ws2), keyIn(mesh.token))
  })

  it('make no new mesh when the key is gone, and doctor says so', async () => {
    assert.match(await ws2.cli('logout', '--all').output(), /gone for ws1 too/)
    assert.match(await ws1.failsToJoin(), /its key is gone[^]*burla-node login TOKEN/)
    const [{ level, message }] = await findingsOf(ws1.cli('doctor', '--json'), 'key')
    assert.deepEqual([level, /its key is gone/.test(message)], ['problem', true])

    const copy = join(mesh.dir, 'nfs', 'machines', 'ws2', 'service', 'dist')
    cpSync(dirname(CLI), copy, { recursive: true })
    assert.match(await ws2.failsToJoin(join(copy, 'cli.js')), /its service does not start a new one/)
    const daemon = await ws2.join()
    await daemon.event('mesh-created')

    await daemon.stop()
    rmSync(keyFile)
    assert.match(await ws2.failsToJoin(), /its key is gone/)
    assert.equal(mesh.daemons.filter(hasMadeMesh).length, 2)
  })
})
