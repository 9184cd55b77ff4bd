import assert from 'node:assert/strict'
import { execFileSync, spawn } from 'node:child_process'
import { existsSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { OutOfMemoryError, remoteClass, remoteFunction, remoteParallelMap } from 'burla-node'
import { decodeToken } from '../../../src/protocol/token.js'
import { bareFiles, nodeFiles, ownLimits, startEngines } from '../../harness/docker.js'
import { A10, A100, StandInGpus } from '../../harness/gpus.js'
import { nodeOfMajor } from '../../harness/hosts.js'
import { TestMesh, withMesh } from '../../harness/mesh.js'
import { until } from '../../harness/processes.js'

describe('containers', () => {
  let engine, mesh
  const map = (fn, inputs, options) => remoteParallelMap(fn, inputs, mesh.options({ image: 'bare', ...options }))
  const once = async (fn, options) => (await map(fn, [0], options))[0]
  const hostname = () => readFileSync('/etc/hostname', 'utf8').trim()
  const containersOf = async ({ peerId }) =>
    (await engine.containers()).filter(container => container.Labels['burla-node.daemon'] === peerId)

  before(async function () {
    ;[engine] = await startEngines(this, 1)
    await engine.addImage('bare', bareFiles({ '/app/model.txt': 'weights' }), [
      'ENV FROM_IMAGE=yes',
      'WORKDIR /app',
      'ENTRYPOINT ["/missing"]',
      'CMD ["--flag"]'
    ])
    mesh = new TestMesh()
    const gpus = new StandInGpus(join(mesh.dir, 'bin'), A100, A10)
    await mesh.add({ name: 'docked', cpus: 2, env: { ...engine.env, ...gpus.env, SECRET_OF_DAEMON: 'x' } })
  })
  after(() => mesh?.stop().finally(() => engine.stop()))

  it('run a function in an image that has nothing of ours, not even Node, and stay warm', async () => {
    const lines = []
    const look = x => {
      console.log(`from ${x}`)
      execFileSync('sh', ['-c', 'node -p 6*7'], { stdio: 'inherit' })
      return [
        x * 2,
        readFileSync('model.txt', 'utf8'),
        process.env.FROM_IMAGE,
        process.env.BURLA_NODE_NAME,
        process.version
      ]
    }
    const results = await map(look, [21], { onLog: ({ index, text }) => lines.push([index, text]) })
    assert.deepEqual(results, [[42, 'weights', 'yes', 'docked', process.version]])
    assert.deepEqual(lines.sort(), [
      [0, '42'],
      [0, 'from 21']
    ])
    const names = new Set([...(await map(hostname, Array(200).fill(0))), ...(await map(hostname, Array(200).fill(0)))])
    assert(names.size <= 2, `${names.size} containers`)
  })

  it('have their own files, no privileges, no engine and no key', async () => {
    const [home, outside] = [mesh.daemons[0].home, join(mesh.dir, 'outside')]
    writeFileSync(outside, '')
    const socket = engine.env.DOCKER_HOST.replace('unix://', '')
    const probe = () => {
      const refusal = path => {
        try {
          writeFileSync(path, '')
        } catch (error) {
          return error.code
        }
      }
      return {
        seen: [home, outside, socket, '/var/run/docker.sock'].filter(existsSync),
        refusals: ['/.burla/kit/worker.js', '/tmp/written-in-a-container'].map(refusal),
        status: readFileSync('/proc/self/status', 'utf8'),
        env: JSON.stringify([process.env, readFileSync('/proc/1/environ', 'utf8')]),
        name: hostname()
      }
    }
    const pool = remoteFunction(probe, mesh.options({ image: 'bare', env: { PASSWORD: 'hunter2' } }))
    const { seen, refusals, status, env, name } = await pool.remote()
    assert.deepEqual([seen, refusals, existsSync('/tmp/written-in-a-container')], [[], ['EROFS', undefined], false])
    assert.match(status, /CapEff:\s+0+\n[^]*NoNewPrivs:\s+1/)
    assert.match(env, /hunter2/)
    const inspected = await engine.docker.getContainer(name).inspect()
    assert.doesNotMatch(JSON.stringify(inspected), /hunter2/)
    for (const secret of ['SECRET_OF_DAEMON', mesh.token, decodeToken(mesh.token).key.toString('hex')])
      assert(!env.includes(secret), secret)
    assert.deepEqual(inspected.Mounts.map(mount => [mount.Destination, mount.RW]).sort(), [
      ['/.burla/bin/node', false],
      ['/.burla/kit', false]
    ])
    await pool.close()
    assert(!(await engine.containers()).some(container => container.Id === inspected.Id))
  })

  it('are held to funcRam and funcCpu by the kernel', async () => {
    assert.deepEqual(await once(ownLimits, { funcRam: 0.25, funcCpu: 0.5 }), [256 + 80, 50_000])
    // Files in /dev/shm belong to no process, so only the kernel's limit can stop this one.
    const hog = x => (x === 1 ? (writeFileSync('/dev/shm/big', Buffer.alloc(1.6e8)), Buffer.alloc(2.1e8, 1).length) : x)
    const results = await map(hog, [0, 1, 2], { funcRam: 0.25, funcCpu: 2, returnExceptions: true })
    assert(results[1] instanceof OutOfMemoryError, results[1])
    assert.match(results[1].message, /input 1 ran out of memory on docked: it used more than its funcRam of 0\.25 GB/)
    assert.deepEqual([results[0], results[2]], [0, 2])
  })

  it('report crashes and time-outs as processes do, and are fresh for each call on request', async () => {
    const fn = x => {
      if (x === 0) process.stdout.write('last words', () => process.kill(process.pid, 'SIGSEGV'))
      while (x === 1);
      return x === 0 ? new Promise(() => {}) : hostname()
    }
    const lines = []
    const options = {
      timeoutMs: 2000,
      maxCallsPerWorker: 1,
      returnExceptions: true,
      onLog: ({ text }) => lines.push(text)
    }
    const [crash, late, a, b] = await map(fn, [0, 1, 2, 3], options)
    assert.deepEqual([crash.code, late.code, lines], ['WORKER_CRASH', 'FUNCTION_TIMEOUT', Array(3).fill('last words')])
    assert.match(crash.message, /SIGSEGV/)
    assert.notEqual(a, b)
  })

  it('use the image’s own Node and user, with the function’s packages and large data, under any umask', async function () {
    const binary = nodeOfMajor(this, 22)
    await engine.addImage('own', bareFiles(nodeFiles(binary)), ['USER 1234'])
    const cwd = mesh.project({
      'node_modules/shout/package.json': { name: 'shout', version: '1.0.0' },
      'node_modules/shout/index.js': 'module.exports = text => text.toUpperCase()',
      'main.mjs': `import { remoteParallelMap } from 'burla-node'; import shout from 'shout'
        const table = Buffer.alloc(500_000, 7)
        const fn = x => [shout(x), table.at(-1), process.getuid(), process.version]
        console.log(JSON.stringify(await remoteParallelMap(fn, ['a'], { image: 'own', funcCpu: 3 })))`
    })
    const strict = await mesh.add({
      name: 'strict',
      cpus: 3,
      env: engine.env,
      node: ['sh', '-c', 'umask 077; exec "$@"', 'sh', process.execPath]
    })
    const version = execFileSync(binary, ['-v'], { encoding: 'utf8' }).trim()
    assert.deepEqual(await mesh.run([process.execPath, 'main.mjs'], { cwd }).json(), [['A', 7, 1234, version]])
    await strict.stop()
    assert.deepEqual(await containersOf(strict), [])
  })

  it('borrow a Node with the libraries that it keeps beside itself, as conda’s does', async function () {
    const binary = nodeOfMajor(this, 22)
    const system = Object.entries(nodeFiles(binary)).filter(([path]) => !path.startsWith('/usr/local/'))
    await engine.addImage('system', Object.fromEntries(system))
    const version = execFileSync(binary, ['-v'], { encoding: 'utf8' }).trim()
    await withMesh([{ node: [binary], flags: ['--runtime', 'docker'], env: engine.env }], async lender => {
      for (const image of ['system', undefined])
        assert.deepEqual(await remoteParallelMap(() => process.version, [0], lender.options({ image })), [version])
    })
  })

  it('start nested maps in their own image', async () => {
    assert.deepEqual(await once(() => remoteParallelMap(name => readFileSync(name, 'utf8'), ['model.txt'])), [
      'weights'
    ])
  })

  it('run enter and exit', async () => {
    class Model {
      enter() {
        this.weights = readFileSync('/app/model.txt', 'utf8')
      }
      size() {
        return this.weights.length
      }
      exit() {
        console.log('unloaded')
      }
    }
    const lines = []
    const model = remoteClass(Model, mesh.options({ image: 'bare', onLog: ({ text }) => lines.push(text) }))()
    assert.equal(await model.size.remote(), 7)
    await model.close()
    assert.deepEqual(lines, ['unloaded'])
  })

  it('ask the engine for exactly their GPUs', async () => {
    // This engine has no NVIDIA runtime, so it takes the request and then refuses to start the container.
    const requests = new Set()
    const failing = assert.rejects(once(String, { funcGpu: 'A10' }), {
      code: 'NO_CAPACITY',
      message: /could not select device driver "nvidia"/
    })
    const events = await engine.docker.getEvents({ filters: { event: ['create'] } })
    events.on('data', async line => {
      const inspected = await engine.docker
        .getContainer(JSON.parse(line).id)
        .inspect()
        .catch(() => {})
      if (inspected) requests.add(JSON.stringify(inspected.HostConfig.DeviceRequests.map(request => request.DeviceIDs)))
    })
    await failing.finally(() => events.destroy())
    assert.deepEqual([...requests], ['[["1"]]'])
  })

  it('give a clear error for an image that cannot run Node', async () => {
    await engine.addImage('empty', {})
    await assert.rejects(once(String, { image: 'empty' }), {
      code: 'NO_CAPACITY',
      message: /the image empty has no Node 20 or later, and cannot run this node's/
    })
  })

  it('are used by the embedded node, and end with its script', async () => {
    const before = (await engine.containers()).map(container => container.Id)
    const source = `console.log(JSON.stringify(await remoteParallelMap(() => process.env.FROM_IMAGE, [0], { image: 'bare' })))`
    assert.deepEqual(await mesh.script(source, { env: { ...engine.env, BURLA_API_KEY: undefined } }).json(), ['yes'])
    await until(async () => (await engine.containers()).every(container => before.includes(container.Id)))
  })

  it('get the least CPU share on a daemon, and an ordinary one on the embedded node', async () => {
    const sharesWith = async env => {
      const script = mesh.script(
        `import { hostname } from 'node:os'
        const [id] = await remoteParallelMap(hostname, [0], { image: 'bare' })
        console.log('container', id)
        await board.waitFor('seen')`,
        { env }
      )
      const [, id] = await script.printed(/container (\w+)\n/)
      const { HostConfig } = await engine.docker.getContainer(id).inspect()
      script.board.note('seen')
      await script.output()
      return HostConfig.CpuShares
    }
    assert.equal(await sharesWith({ ...engine.env }), 2)
    assert.equal(await sharesWith({ ...engine.env, BURLA_API_KEY: undefined }), 0)
  })

  it('hold every job under --runtime docker, and end with a killed daemon even in an endless loop', async () => {
    const daemon = await mesh.add({ name: 'sealed', cpus: 4, flags: ['--runtime', 'docker'], env: engine.env })
    assert.deepEqual(daemon.events[0].runtimes, ['docker'])
    const [lines, stop] = [[], new AbortController()]
    const spin = () => {
      spawn(process.execPath, ['-e', 'setInterval(() => {}, 1000)'], { detached: true, env: {} })
      console.log(existsSync('/.dockerenv'))
      for (;;);
    }
    const job = remoteParallelMap(
      spin,
      [0],
      mesh.options({ funcCpu: 4, grow: true, signal: stop.signal, onLog: ({ text }) => lines.push(text) })
    )
    await Promise.race([job, until(() => lines.length > 0)])
    assert.deepEqual([lines, (await containersOf(daemon)).length], [['true'], 1])
    await daemon.stop('SIGKILL')
    await until(async () => (await containersOf(daemon)).length === 0, 15_000)
    stop.abort()
    await assert.rejects(job, { code: 'JOB_CANCELLED' })
  })
})
