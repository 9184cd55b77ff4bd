import assert from 'node:assert/strict'
import {
  chmodSync,
  chownSync,
  copyFileSync,
  existsSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  statSync,
  writeFileSync
} from 'node:fs'
import { hostname } from 'node:os'
import { join } from 'node:path'
import { remoteFunction, remoteParallelMap } from 'burla-node'
import { canRunEngines, LocalEngine } from '../../../scripts/local-docker.js'
import {
  addUnprivileged,
  bareFiles,
  NOBODY,
  ownLimits,
  startEngines,
  startPodman,
  withContext
} from '../../harness/docker.js'
import { A10, StandInGpus } from '../../harness/gpus.js'
import { cli, TestMesh, withMesh } from '../../harness/mesh.js'
import { requires, until } from '../../harness/processes.js'
import { Project } from '../../harness/projects.js'
import { namesIn, newVolume, textOf } from '../../harness/volumes.js'

/** Of each kind that ignores the umask. Returns the user who has made them. */
function writePrivately(top) {
  const inner = mkdtempSync(`${mkdtempSync(`${top}/out-`)}/in-`)
  writeFileSync(`${inner}/secret`, 'secret', { mode: 0o600 })
  mkdirSync(`${top}/shut`, { recursive: true, mode: 0o755 })
  writeFileSync(`${top}/shut/none`, 'none', { mode: 0 })
  chmodSync(`${top}/shut`, 0)
  return process.getuid()
}

/** The folders of views and workers that hold such a file. */
function keeping(home, name) {
  try {
    return readdirSync(home, { recursive: true }).filter(path => path.endsWith(`/${name}`))
  } catch (error) {
    // The daemon has removed a folder meanwhile.
    return [error.code]
  }
}

async function dockerFindings(mesh, env) {
  const { stdout } = await cli(join(mesh.dir, 'patient'), ['doctor', '--json'], env).ended
  const findings = JSON.parse(stdout).findings.filter(({ check }) => check === 'docker')
  return findings.map(({ level, message, remedy }) => `${level}: ${message} ${remedy}`).join('\n')
}

async function addImages(engine) {
  await engine.addImage('bare', bareFiles())
  await engine.addImage('own-user', bareFiles(), ['USER 1234'])
}

/** `lab` has a mesh whose one daemon is not root. */
function keepsPrivateFiles(lab) {
  const once = async (fn, options) => (await remoteParallelMap(fn, [0], lab.mesh.options(options)))[0]

  it('commits private files and folders, whoever the image’s user is, and gives them to the next', async () => {
    for (const [image, uid, next] of [
      ['bare', 0, 'own-user'],
      ['own-user', 1234, 'bare']
    ]) {
      const files = newVolume(lab.mesh)
      const volumes = { '/data': files }
      assert.equal(await once(() => writePrivately('/data'), { image, volumes }), uid)
      const [secret, none] = await namesIn(files)
      assert.deepEqual([await textOf(files, secret), none], ['secret', 'shut/none'])
      const edit = () => {
        writeFileSync(`/data/${secret}`, '!', { flag: 'a' })
        copyFileSync(`/data/${secret}`, '/data/shut/none')
      }
      await once(edit, { image: next, volumes })
      assert.equal(await textOf(files, 'shut/none'), 'secret!')
    }
  })

  it('leaves nothing of a call that fails, or is killed before it can tidy', async () => {
    const files = newVolume(lab.mesh)
    const options = { image: 'own-user', volumes: { '/data': files }, retries: 0, onLog() {} }
    const failing = () => (writePrivately('/data'), Promise.reject(new Error('failed')))
    await assert.rejects(once(failing, options), /failed/)
    const hanging = () => {
      writePrivately('/data')
      for (;;);
    }
    await assert.rejects(once(hanging, { ...options, timeoutMs: 1000 }), { code: 'FUNCTION_TIMEOUT' })
    assert.deepEqual(await once(() => readdirSync('/data'), options), [])
  })
}

describe('a daemon that is not root', () => {
  const lab = {}
  let engine, daemon
  const options = more => lab.mesh.options({ image: 'bare', ...more })

  before(async function () {
    ;[engine] = await startEngines(this, 1)
    await addImages(engine)
    lab.mesh = new TestMesh()
    daemon = await addUnprivileged(lab.mesh, NOBODY, { name: 'desk', cpus: 2, env: engine.env })
  })
  after(() => lab.mesh?.stop().finally(() => engine.stop()))

  keepsPrivateFiles(lab)

  it('is told by doctor that a container has run', async () => {
    assert.match(await dockerFindings(lab.mesh, engine.env), /^ok: Docker works here: a container has run/)
  })

  it('runs a job whose script cannot reach its own engine, and says so', async () => {
    const script = lab.mesh.script(`await remoteParallelMap(String, [0], { image: 'bare' })`)
    await script.output()
    assert.match(script.stderr, /this machine's Docker cannot be asked for bare: there is no engine at \/nonexistent/)
  })

  it('sends private outputs to the script’s folder', async () => {
    const here = new Project(lab.mesh, { in: 'in' })
    await here.run(`const save = name => {
        fs.mkdirSync(name, { mode: 0o700 })
        fs.writeFileSync(name + '/out', fs.readFileSync('in'), { mode: 0o600 })
      }
      for (const image of ['bare', 'own-user']) await remoteParallelMap(save, [image], { image, files: true })`)
    const command = ['map', '--image', 'bare', '--', 'sh', '-c', 'umask 077; echo made > "$1"', '_', '{}']
    const { code, stderr } = await here.cli(command, 'shell\n')
    assert.equal(code, 0, stderr)
    assert.deepEqual(here.files(), { 'bare/out': 'in', in: 'in', 'own-user/out': 'in', shell: 'made\n' })
  })

  for (const signal of ['SIGTERM', 'SIGKILL']) {
    it(`blames no input for an engine that ${signal} ends, waits for it, and then clears up`, async () => {
      const [files, lines] = [newVolume(lab.mesh), []]
      const volumes = { '/data': files }
      const stuckUntilRestart = async x => {
        if (existsSync('/data/restarted')) return x
        writeFileSync(`${mkdtempSync('/data/half-')}/half`, '')
        console.log('stuck')
        await new Promise(() => setInterval(() => {}, 1000))
      }
      const onLog = ({ text }) => lines.push(text)
      const job = remoteParallelMap(stuckUntilRestart, [0, 1, 2], options({ volumes, retries: 0, onLog }))
      await Promise.race([job, until(() => lines.length >= 2)])
      await engine.halt(signal)
      await files.put(Buffer.from(''), 'restarted')
      await until(async () => (await lab.mesh.status()).nodes[0].dockerProblem)
      const late = remoteParallelMap(x => x, [7], options())
      await engine.launch()
      assert.deepEqual(await Promise.all([job, late]), [[0, 1, 2], [7]])
      await until(() => keeping(daemon.home, 'half').length === 0)
    })
  }

  it('keeps a pool through a restart, and says why a job gives up', async () => {
    const pool = remoteFunction(() => hostname(), options())
    const first = await pool.remote()
    await engine.halt()
    const source = `await remoteParallelMap(String, [0], { image: 'bare' })`
    const { stderr } = await lab.mesh.script(source, { env: { BURLA_WAIT_SECONDS: '1' } }).ended
    assert.match(stderr, /NoCapacityError: no node .* has its Docker engine ready \(desk: .*\), and none came in 1 s/)
    const second = pool.remote()
    await engine.launch()
    assert.notEqual(await second, first)
    await pool.close()
  })

  it('writes in a folder that all machines mount as itself, and finds an engine that starts after it', async () => {
    const mesh = new TestMesh()
    const mounted = join(mesh.dir, 'mounted')
    mkdirSync(mounted)
    chownSync(mounted, NOBODY.uid, NOBODY.gid)
    await engine.halt()
    try {
      await addUnprivileged(mesh, NOBODY, { flags: ['--shared-dir', mounted, '--nfs'], env: engine.env })
      assert.deepEqual((await mesh.daemons[0].event('ready')).runtimes, ['process'])
      await engine.launch()
      await until(async () => (await mesh.status()).nodes[0].runtimes.includes('docker'), 15_000)
      const source = `import { writeFileSync } from 'node:fs'
        await remoteParallelMap(() => writeFileSync(shared.path('mine'), '', { mode: 0o600 }), [0], { image: 'bare' })`
      await mesh.script(source, { env: { BURLA_SHARED_DIR: mounted } }).output()
      assert.equal(statSync(join(mounted, 'mine')).uid, NOBODY.uid)
    } finally {
      await mesh.stop()
    }
  })
})

describe('an engine that answers and starts no container', () => {
  it('is not offered by a node, and doctor says why', async function () {
    requires(this, canRunEngines, 'root and dockerd, on Linux')
    const config = { runtimes: { refusing: { path: '/bin/false' } }, 'default-runtime': 'refusing' }
    const engine = await LocalEngine.start({ config })
    const refusal = { code: 'NO_CAPACITY', message: /confined: a trial container fails/ }
    await withMesh([{ name: 'confined', env: engine.env }], async mesh => {
      assert.deepEqual((await mesh.daemons[0].event('ready')).runtimes, ['process'])
      await assert.rejects(remoteParallelMap(String, [0], mesh.options({ image: 'any' })), refusal)
      assert.match(await dockerFindings(mesh, engine.env), /^warning: .*a trial container fails: .*docker run --init/)
    }).finally(() => engine.stop())
  })
})

describe('Podman', () => {
  let podman, docker, mesh
  const edition = () => readFileSync('/edition', 'utf8')

  before(async function () {
    podman = await startPodman(this)
    ;[docker] = await startEngines(this, 1)
    await podman.addImage('bare', bareFiles())
    mesh = new TestMesh()
    const gpus = new StandInGpus(join(mesh.dir, 'bin'), A10)
    await mesh.add({ name: 'pod', env: { ...podman.env, ...gpus.env } })
  })
  after(() => mesh?.stop().finally(() => Promise.all([podman.stop(), docker.stop()])))

  it('holds a container to its limits', async () => {
    const results = await remoteParallelMap(
      ownLimits,
      [0],
      mesh.options({ image: 'bare', funcRam: 0.25, funcCpu: 0.5 })
    )
    assert.deepEqual(results, [[256 + 80, 50_000]])
  })

  it('never runs a call without the GPU that it has ignored', async () => {
    await assert.rejects(remoteParallelMap(String, [0], mesh.options({ image: 'bare', funcGpu: 1 })), {
      code: 'NO_CAPACITY',
      message: /gave its container 0 of 1 GPUs/
    })
  })

  it('exchanges images with Docker', async () => {
    await docker.addImage('from-docker', bareFiles({ '/edition': 'Docker’s' }))
    await podman.addImage('from-podman', bareFiles({ '/edition': 'Podman’s' }))
    const script = mesh.script(
      `import { readFileSync } from 'node:fs'
      console.log(JSON.stringify(await remoteParallelMap(() => readFileSync('/edition', 'utf8'), [0], { image: 'from-docker' })))`,
      { env: { DOCKER_HOST: undefined, ...withContext(mesh.dir, 'desk', docker.env.DOCKER_HOST) } }
    )
    assert.deepEqual(await script.json(), ['Docker’s'])
    await mesh.add({ cpus: 2, env: docker.env })
    const onDocker = mesh.options({ image: 'from-podman', funcCpu: 2, grow: true })
    assert.deepEqual(await remoteParallelMap(edition, [0], onDocker), ['Podman’s'])
    // Podman gives a local build a digest, as the containerd store does.
    assert.notDeepEqual((await podman.docker.getImage('from-podman').inspect()).RepoDigests, [])
    assert.doesNotMatch(docker.log, /registry-1/)
  })
})

describe('rootless Podman', () => {
  const lab = {}
  let podman

  before(async function () {
    const [, name] = /^([^:#]+):/m.exec(existsSync('/etc/subuid') ? readFileSync('/etc/subuid', 'utf8') : '') ?? []
    const [, uid, gid] = new RegExp(`^${name}:[^:]*:(\\d+):(\\d+)`, 'm').exec(readFileSync('/etc/passwd', 'utf8')) ?? []
    requires(this, uid !== undefined, 'a user in /etc/subuid')
    const user = { uid: Number(uid), gid: Number(gid) }
    podman = await startPodman(this, { user })
    await addImages(podman)
    lab.mesh = new TestMesh()
    await addUnprivileged(lab.mesh, user, { env: podman.env })
  })
  after(() => lab.mesh?.stop().finally(() => podman.stop()))

  keepsPrivateFiles(lab)
})
