import assert from 'node:assert/strict'
import { once } from 'node:events'
import { createServer } from 'node:net'
import { decodeToken } from '../../src/protocol/token.js'
import { CLI } from '../../scripts/local-mesh.js'
import { withoutLoadNotices } from '../harness/load.js'
import { TestMesh } from '../harness/mesh.js'
import { until } from '../harness/processes.js'

const LINE = /^\d{4}-\d\d-\d\dT[\d:.]+Z burla:(\w+) \d+ \S/
const MAP = `console.log(await remoteParallelMap(x => { console.log('out'); console.error('err'); return x }, [7]))`

const linesOf = text => text.split('\n').slice(0, -1)
const areasIn = text => [...new Set(linesOf(text).flatMap(line => LINE.exec(line)?.[1] ?? []))]
const withoutDebugLines = text => linesOf(text).filter(line => !LINE.test(line))

describe('BURLA_DEBUG', () => {
  /** A peer that hangs up, so that whoever dials it has an error to swallow. */
  const rudePeer = createServer(socket => socket.destroy())
  let BURLA_PEERS, mesh

  before(async () => {
    await once(rudePeer.listen(0, '127.0.0.1'), 'listening')
    BURLA_PEERS = `127.0.0.1:${rudePeer.address().port}`
    const nodes = [undefined, 'mesh', '*'].map(BURLA_DEBUG => ({ env: { BURLA_PEERS, BURLA_DEBUG } }))
    mesh = await TestMesh.start(...nodes)
  })

  after(async () => {
    rudePeer.close()
    await mesh?.stop()
  })

  const daemonWith = at => mesh.daemons.find(daemon => daemon.name === `node-${at + 1}`)

  async function map(BURLA_DEBUG) {
    const ended = await mesh.script(MAP, { env: { BURLA_PEERS, BURLA_DEBUG } }).ended
    return { ...ended, stderr: withoutLoadNotices(ended.stderr) }
  }

  it('adds nothing to a script or a daemon while it is unset', async () => {
    assert.deepEqual(await map(undefined), { code: 0, signal: null, stdout: 'out\n[ 7 ]\n', stderr: 'err\n' })
    assert.equal(daemonWith(0).stderr, '')
  })

  it('adds lines of the named area to stderr, and leaves stdout and the job’s output as they are', async () => {
    const { stdout, stderr } = await map('mesh')
    assert.equal(stdout, 'out\n[ 7 ]\n')
    assert.deepEqual(areasIn(stderr), ['mesh'])
    assert.deepEqual(withoutDebugLines(stderr), ['err'])

    const daemon = daemonWith(1)
    await until(() => daemon.stderr.includes('\n'))
    assert.deepEqual(areasIn(daemon.stderr), ['mesh'])
    assert.deepEqual(withoutDebugLines(daemon.stderr), [])
  })

  it('never shows the token or the mesh key', async () => {
    const { stderr } = await map('*')
    const daemon = daemonWith(2)
    await until(() => areasIn(daemon.stderr).includes('mesh'))
    assert(areasIn(stderr).includes('mesh'))
    const { key } = decodeToken(mesh.token)
    const start = key.subarray(0, 9)
    const secrets = [
      mesh.token.slice(0, 24),
      ...['hex', 'base64', 'base64url'].map(encoding => start.toString(encoding)),
      start.join(),
      start.toString('hex').match(/../g).join(' ')
    ]
    for (const secret of secrets) assert(!(stderr + daemon.stderr).includes(secret), secret)
  })

  it('gets one notice if it names no area, from a script and from a command that loads the library too', async () => {
    const NOTICE = /^burla-node: BURLA_DEBUG has no area named mseh\. [^\n]*\n$/
    const env = { BURLA_DEBUG: 'mseh' }
    const script = await mesh.script('', { env }).ended
    assert.match(script.stderr, NOTICE)
    const command = await mesh.run([process.execPath, CLI, 'map', '--', 'echo'], { env, input: 'a\n' }).ended
    assert.equal(command.stdout, 'a\n')
    assert.match(command.stderr, NOTICE)
  })
})
