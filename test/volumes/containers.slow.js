import assert from 'node:assert/strict'
import { execFileSync } from 'node:child_process'
import { existsSync, readdirSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { remoteParallelMap, shared, volume } from 'burla-node'
import { librariesOf } from '../../scripts/local-docker.js'
import { bareFiles, startEngines } from '../harness/docker.js'
import { TestMesh } from '../harness/mesh.js'
import { writeFiles } from '../harness/processes.js'
import { Project } from '../harness/projects.js'
import { namesIn, newVolume, textOf } from '../harness/volumes.js'

describe('volumes in containers', () => {
  let engine, mesh
  const once = async (fn, options) => (await remoteParallelMap(fn, [0], mesh.options({ image: 'bare', ...options })))[0]

  before(async function () {
    ;[engine] = await startEngines(this, 1)
    await engine.addImage('bare', bareFiles())
    await engine.addImage('unprivileged', bareFiles(), ['USER 1234'])
    mesh = new TestMesh()
    await mesh.add({ env: engine.env })
  })
  after(() => mesh?.stop().finally(() => engine.stop()))

  for (const image of ['bare', 'unprivileged']) {
    it(`are at their mount paths, for any program of the ${image} image`, async () => {
      const [files, byDefault] = [newVolume(mesh), volume('shared', mesh.options())]
      await files.put(Buffer.from('in'), 'deep/input')
      const script =
        'read text < /data/deep/input; echo "$text out" > /data/deep/input; echo "$text" > /workspace/shared/' + image
      await once(() => void execFileSync('sh', ['-c', script]), { image, volumes: { '/data': files } })
      assert.deepEqual([await textOf(files, 'deep/input'), await textOf(byDefault, image)], ['in out\n', 'in\n'])
      const paths = () => [shared.path('x'), files.path('x'), readFileSync(shared.path(image), 'utf8')]
      assert.deepEqual(await once(paths, { image, volumes: { '/data/': files } }), [
        '/workspace/shared/x',
        '/data/x',
        'in\n'
      ])
    })
  }

  it('include the script’s folder, at its own path', async () => {
    const here = new Project(mesh, { 'data/in': 'in\n' })
    await here.run(`const root = import.meta.dirname
      const copy = name => void execFileSync('sh', ['-c', 'read text < data/in; echo "$text" > ' + root + '/' + name])
      for (const image of ['bare', 'unprivileged']) await remoteParallelMap(copy, [image], { image, files: true })`)
    assert.deepEqual(here.files(), { bare: 'in\n', 'data/in': 'in\n', unprivileged: 'in\n' })
  })

  it('reach the commands of an image that has no shell and no Python', async () => {
    await engine.addImage('only-cp', {
      ...librariesOf(process.execPath, '/bin/cp'),
      '/bin/cp': readFileSync('/bin/cp')
    })
    const here = new Project(mesh, { in: 'in\n' })
    const { code, stdout, stderr } = await here.cli(['map', '--image', 'only-cp', '--', 'cp', 'in', '{}'], 'a $b\n')
    assert.deepEqual([code, stdout], [0, ''], stderr)
    assert.deepEqual(here.files(), { 'a $b': 'in\n', in: 'in\n' })
  })

  it('need no mount path, and are not there for a job that names none', async () => {
    const files = newVolume(mesh)
    await once(() => writeFileSync(files.path('a/b'), 'written'))
    assert.equal(await once(() => readFileSync(files.path('a/b'), 'utf8')), 'written')
    assert.deepEqual(await once(() => [existsSync('/workspace'), readdirSync('/.burla').includes('volumes')]), [
      false,
      false
    ])
  })

  it('give a container no way to the node’s own files through a symlink', async () => {
    const [files, outside] = [newVolume(mesh), join(mesh.dir, 'outside')]
    writeFiles(outside, { file: 'the node’s' })
    await files.put(Buffer.from('the volume’s'), 'folder/file')
    const swap = () => {
      rmSync('/data/folder', { recursive: true })
      symlinkSync(outside, '/data/folder')
      symlinkSync(join(outside, 'file'), '/data/link')
    }
    const options = { volumes: { '/data': files }, onLog() {} }
    await assert.rejects(
      once(() => (swap(), Promise.reject(new Error('failed'))), options),
      /failed/
    )
    assert.equal(await once(() => readFileSync('/data/folder/file', 'utf8'), options), 'the volume’s')
    await once(swap, options)
    assert.deepEqual([await namesIn(files), readFileSync(join(outside, 'file'), 'utf8')], [[], 'the node’s'])
  })
})
