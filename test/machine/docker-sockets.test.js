import assert from 'node:assert/strict'
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { engineSockets } from '../../src/machine/docker-sockets.js'
import { withContext } from '../harness/docker.js'

describe('the sockets of an engine', () => {
  let dir
  beforeEach(() => (dir = mkdtempSync(join(tmpdir(), 'burla-contexts-'))))
  afterEach(() => rmSync(dir, { recursive: true }))

  it('are chosen by DOCKER_HOST, then DOCKER_CONTEXT, then the current context', () => {
    withContext(dir, 'other', 'unix:///other.sock')
    const env = withContext(dir, 'colima', 'unix:///colima.sock')
    assert.deepEqual(engineSockets(env), { paths: ['/colima.sock'], namedBy: 'the context colima' })
    assert.deepEqual(engineSockets({ ...env, DOCKER_CONTEXT: 'other' }).paths, ['/other.sock'])
    assert.deepEqual(engineSockets({ ...env, DOCKER_CONTEXT: 'other', DOCKER_HOST: 'unix:///a' }).paths, ['/a'])
  })

  it('are the usual ones of Docker and then Podman, under the default context or a damaged config.json', () => {
    const env = { ...withContext(dir, 'colima', 'unix:///colima.sock'), XDG_RUNTIME_DIR: '/mine' }
    const { paths } = engineSockets({ ...env, DOCKER_CONTEXT: 'default' })
    assert.deepEqual(
      [paths[0], ...paths.slice(2)],
      ['/mine/docker.sock', '/var/run/docker.sock', '/mine/podman/podman.sock', '/run/podman/podman.sock']
    )
    writeFileSync(join(env.DOCKER_CONFIG, 'config.json'), '{')
    assert.deepEqual(engineSockets(env), { paths })
  })

  it('are never another machine’s, and a missing context is named', () => {
    const env = withContext(dir, 'server', 'ssh://server')
    assert.equal(engineSockets(env).remoteContext, 'server')
    assert.throws(() => engineSockets({ DOCKER_HOST: 'tcp://server:2375' }), { fault: 'remote' })
    assert.throws(() => engineSockets({ ...env, DOCKER_CONTEXT: 'typo' }), /the Docker context typo is missing/)
  })
})
