import assert from 'node:assert/strict'
import { createWriteStream, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { pipeline } from 'node:stream/promises'
import { Job, remoteParallelMap } from 'burla-node'
import { archiveOf } from '../../../scripts/local-docker.js'
import { bareFiles, startEngines } from '../../harness/docker.js'
import { cli, TestMesh, withMesh } from '../../harness/mesh.js'
import { ROOT } from '../../harness/processes.js'

const edition = () => readFileSync('/edition', 'utf8')

describe('a missing Docker engine', () => {
  it('is named for each node, and stops --runtime docker from starting', () =>
    withMesh([{ name: 'plain' }, { name: 'opted-out', flags: ['--runtime', 'process'] }], async mesh => {
      const error = await remoteParallelMap(edition, [0], mesh.options({ image: 'lab/tools' })).catch(error => error)
      assert.equal(error.code, 'NO_CAPACITY')
      assert.match(error.message, /no node has a Docker engine[^]*plain: there is no engine at \/nonexistent/)
      assert.match(error.message, /opted-out: it runs with --runtime process/)
      const { code, stderr } = await cli(join(mesh.dir, 'new'), [
        'join',
        '--host',
        '127.0.0.1',
        '--port',
        '0',
        '--runtime',
        'docker'
      ]).ended
      assert.equal(code, 1)
      assert.match(stderr, /--runtime docker needs a Docker engine, and there is no engine at/)
    }))
})

describe('images', () => {
  let here, there, mesh
  /** Only the node `big` fits these calls, and it uses the engine `there`. */
  const onBig = (image, more) => remoteParallelMap(edition, [0], mesh.options({ image, funcCpu: 2, ...more }))

  before(async function () {
    ;[here, there] = await startEngines(this, 2)
    mesh = await TestMesh.start({ name: 'big', cpus: 2, env: there.env })
  })
  after(() => mesh?.stop().finally(() => Promise.all([here.stop(), there.stop()])))

  it('travel from the client, again after a rebuild, and replace no tag of the node', async () => {
    const nodesOwn = await there.addImage('mine', { '/edition': 'the node’s own' })
    const run = async () => {
      const script = mesh.script(
        `import { readFileSync } from 'node:fs'
        console.log(JSON.stringify(await remoteParallelMap(() => readFileSync('/edition', 'utf8'), [0], { image: 'mine' })))`,
        { env: here.env }
      )
      return [...(await script.json()), /big is copying the image, \d+ of \d+ MB/.test(script.stderr)]
    }
    await here.addImage('mine', bareFiles({ '/edition': 'first' }))
    assert.deepEqual(
      [await run(), await run()],
      [
        ['first', true],
        ['first', false]
      ]
    )
    await here.addImage('mine', bareFiles({ '/edition': 'second' }))
    assert.deepEqual(await run(), ['second', true])
    assert.equal((await there.docker.getImage('mine').inspect()).Id, nodesOwn)
  })

  it('are on a node before spawn resolves', async () => {
    const id = await here.addImage('for-later', bareFiles({ '/edition': 'detached' }))
    const script = mesh.script(
      `import { readFileSync } from 'node:fs'
      const fn = remoteFunction(() => readFileSync('/edition', 'utf8'), { image: 'for-later', scaledownWindowMs: 0 })
      console.log(JSON.stringify((await fn.spawn()).id))`,
      { env: here.env }
    )
    const job = Job.fromId(await script.json(), mesh.options())
    await here.docker.getImage(id).remove()
    assert.equal(await job.get(), 'detached')
  })

  it('are pulled from a registry, with progress at the client, and a wrong name is a clear error', async () => {
    const layer = join(mesh.dir, 'layer.tar')
    await pipeline(archiveOf(bareFiles({ '/edition': 'published' })), createWriteStream(layer))
    const besideEngine = ['nsenter', '--net', '--target', `${there.process.pid}`]
    const [port] = await mesh
      .run([...besideEngine, process.execPath, join(ROOT, 'test', 'fixtures', 'registry.js'), layer])
      .printed(/\d+(?=\n)/)
    const pulls = []
    const onProgress = progress => pulls.push(...(progress.pulls ?? []))
    assert.deepEqual(await onBig(`127.0.0.1:${port}/lab/tools`, { onProgress }), ['published'])
    assert(
      pulls.some(
        pull => pull.node === 'big' && pull.from === 'registry' && pull.bytes > 0 && pull.bytes < pull.totalBytes
      ),
      JSON.stringify(pulls)
    )
    await assert.rejects(onBig(`127.0.0.1:${port}/lab/typo:1`), {
      code: 'NO_CAPACITY',
      message: /the image 127\S+typo:1 is on no machine of the mesh, and pulling it failed: .*manifest unknown/
    })
  })

  it('are pulled again when the engine restarts during the pull', async () => {
    const layer = join(mesh.dir, 'other-layer.tar')
    await pipeline(archiveOf(bareFiles({ '/edition': 'interrupted' })), createWriteStream(layer))
    const besideEngine = ['nsenter', '--net', '--target', `${there.process.pid}`]
    const registry = mesh.run([...besideEngine, process.execPath, join(ROOT, 'test', 'fixtures', 'registry.js'), layer])
    const [port] = await registry.printed(/\d+(?=\n)/)
    let restart
    const onProgress = ({ pulls }) => {
      if (pulls) restart ??= there.halt().then(() => there.launch({ beside: registry.process.pid }))
    }
    assert.deepEqual(await onBig(`127.0.0.1:${port}/lab/tools`, { onProgress }), ['interrupted'])
    assert(restart, 'no pull was reported')
    await restart
  })

  it('travel from the one peer that has them', async () => {
    await here.addImage('peers:v1', bareFiles({ '/edition': 'the peer’s' }))
    await mesh.add({ name: 'small', env: here.env })
    await mesh.daemons[0].event('node-joined', ({ name }) => name === 'small')
    const script = mesh.script(`import { readFileSync } from 'node:fs'
      console.log(JSON.stringify(await remoteParallelMap(() => readFileSync('/edition', 'utf8'), [0], { image: 'peers:v1', funcCpu: 2 })))`)
    assert.deepEqual(await script.json(), ['the peer’s'])
  })
})
