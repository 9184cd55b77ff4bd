import assert from 'node:assert/strict'
import { join } from 'node:path'
import { buildSync } from 'esbuild'
import { CLI } from '../../scripts/local-mesh.js'
import { BlindMesh } from '../harness/hosts.js'
import { sideBySide } from '../harness/mesh.js'

const IMPORTS =
  "import { Job, perWorker, remoteClass, remoteFunction, remoteParallelMap, remoteParallelStream, volume } from 'burla-node'; import assert from 'node:assert/strict';"

const packageWith = (name, source) => ({
  [`node_modules/${name}/package.json`]: { name, version: '1.0.0' },
  [`node_modules/${name}/index.js`]: source
})
const variablesNamedIn = stderr => [...stderr.matchAll(/pass env: \['(\w+)'\]/g)].map(([, name]) => name).sort()
const secrets = names => Object.fromEntries(names.map(name => [name, 'hush']))

describe('a script’s process', () => {
  let mesh
  before(async () => (mesh = await BlindMesh.start({ cpus: 2 })))
  after(() => mesh?.stop())

  const project = (source, files) => mesh.project({ 'main.mjs': `${IMPORTS}${source}`, ...files })
  const node = (cwd, args, env) => mesh.run([process.execPath, ...args], { cwd, env })

  /** Resolves to its stderr, once it has ended well. */
  async function run(source, { files, args = [], env } = {}) {
    const script = node(project(source, files), ['main.mjs', ...args], env)
    await script.output()
    return script.stderr
  }

  describe('perWorker', () => {
    it('makes its value once in each process, keeps no failure, and never sends the value', () =>
      run(
        `import { timer } from './timer.cjs'
        assert.throws(() => perWorker({}), { code: 'CONFIGURATION', message: /takes a function/ })
        assert.equal(timer(), timer())
        const look = () => [timer() === timer(), timer().pid === process.pid, process.timersMade]
        const once = [true, true, 1]
        for (let round = 0; round < 2; round++) assert.deepEqual(await remoteParallelMap(look, [1, 2], { maxParallelism: 1 }), [once, once])
        assert.deepEqual(await remoteParallelMap(async () => [look(), ...await remoteParallelMap(look, [1])], [1]), [[once, once]])
        assert.deepEqual(await (await remoteFunction(look, { scaledownWindowMs: 0 }).spawn()).get(), once)

        let tries = 0
        const flaky = perWorker(async () => { if (++tries === 1) throw new Error('first'); return tries })
        const pool = remoteFunction(async () => [await flaky().catch(error => error.message), perWorker(() => 7)()], { maxContainers: 1 })
        assert.deepEqual(await pool.map([1, 2, 3]), [['first', 7], [2, 7], [2, 7]])
        assert.equal(tries, 0)`,
        {
          files: {
            'timer.cjs': `exports.timer = require('burla-node').perWorker(() => {
              process.timersMade = (process.timersMade ?? 0) + 1
              return { pid: process.pid, cannotTravel: new WeakRef({}) }
            })`
          }
        }
      ))
  })

  describe('process.argv', () => {
    const test = sideBySide()

    test('is the script’s in every kind of job, and for packages while they load', async () => {
      const stderr = await run(
        `import flags from 'flags'
        const look = () => [process.argv, flags.atLoad(), flags.isMain()]
        assert.deepEqual(await remoteParallelMap(async () => [look(), ...await remoteParallelMap(look, [1])], [1]), [[look(), look()]])
        assert.deepEqual(await (await remoteFunction(look, { scaledownWindowMs: 0 }).spawn()).get(), look())
        const spoil = () => process.argv.splice(2)
        for (const added of ['x', 'y']) {
          process.argv.push(added)
          for (let round = 0; round < 2; round++) assert.deepEqual(await remoteParallelMap(spoil, [1]), [process.argv.slice(2)])
        }`,
        {
          args: ['--scale', '10', ''],
          files: packageWith(
            'flags',
            `const atLoad = [...process.argv]
            const mains = [require('fs').realpathSync(process.argv[1]), require.resolve(process.argv[1])]
            module.exports = { atLoad: () => atLoad, isMain: () => mains.includes(__filename) }`
          )
        }
      )
      assert.doesNotMatch(stderr, /looked for/)
    })

    test('does not set off the package whose program the script is', async () => {
      const cwd = mesh.project(
        packageWith(
          'tool',
          `exports.double = x => 2 * x
          if (process.argv[1].endsWith('tool/index.js')) {
            console.log('started')
            require(process.env.LIBRARY).remoteParallelMap(exports.double, [21]).then(console.log)
          }`
        )
      )
      const script = node(cwd, ['node_modules/tool/index.js'], { LIBRARY: 'burla-node' })
      assert.equal(await script.output(), 'started\n[ 42 ]\n')
    })

    test('is part of a checkpoint’s key only for a function that mentions it', async () => {
      const cwd = project(
        `const [[reading], [other]] = await Promise.all([
          remoteParallelMap(() => process.argv[2], [1], { checkpoint: 'a' }),
          remoteParallelMap(argv => argv + Math.random() + process.pid, [1], { checkpoint: 'b' })
        ])
        console.log(JSON.stringify({ reading, other }))`
      )
      const first = await node(cwd, ['main.mjs', 'one']).json()
      assert.deepEqual(await node(cwd, ['main.mjs', 'two']).json(), { reading: 'two', other: first.other })
    })
  })

  describe('variables', () => {
    const test = sideBySide()

    test('are named once, however they are read and by whom', async () => {
      const read = ['PLAIN', 'PATTERN', 'COMPUTED', 'ASKED', 'IMPORTED', 'ALIASED', 'COPIED', 'OWN', 'SHELL_SYNC']
      read.push('SHELL_ASYNC', 'AT_LOAD', 'BY_PACKAGE', 'NESTED', 'THROWN', 'EXITED')
      const stderr = await run(
        `import { env } from 'node:process'; import { exec, execSync } from 'node:child_process'; import client from 'client'
        const alias = process.env
        const values = await remoteParallelMap(async name => {
          const { PATTERN } = process.env
          execSync('echo $SHELL_SYNC; ASSIGNED=1; echo $ASSIGNED')
          execSync('echo $GIVEN', { env: { GIVEN: 'x' } })
          await new Promise(resolve => exec('echo \${SHELL_ASYNC}', resolve))
          console.log({ coloured: false })
          process.env.WRITTEN = 'x'
          void [process.env.TERM, process.env.PWD, process.env.WRITTEN, process.env.NOBODYS, process.env.DECLINED]
          return [process.env.PLAIN, PATTERN, process.env[name], 'ASKED' in process.env, env.IMPORTED, alias.ALIASED, client.read()]
        }, ['COMPUTED', 'COMPUTED', 'PLAIN'], { env: { DECLINED: undefined } })
        assert(values.flat().every(value => !value))
        await remoteParallelMap(() => [{ ...process.env, GIVEN: 1 }.COPIED, Object.hasOwn(process.env, 'OWN')], [1])
        await remoteParallelMap(() => remoteParallelMap(() => [process.env.NESTED, process.env.PLAIN], [1]), [1])
        await assert.rejects(remoteParallelMap(() => process.env.THROWN.length, [1]))
        await assert.rejects(remoteParallelMap(() => process.env.EXITED ?? process.exit(1), [1]))`,
        {
          files: packageWith('client', 'process.env.AT_LOAD; exports.read = () => process.env.BY_PACKAGE'),
          env: {
            ...secrets([...read, 'UNREAD', 'ASSIGNED', 'GIVEN', 'WRITTEN', 'DECLINED', 'TERM', 'PWD']),
            NO_COLOR: '1',
            NODE_DISABLE_COLORS: '1'
          }
        }
      )
      assert.deepEqual(variablesNamedIn(stderr), read.sort())
      assert.match(stderr, /PATTERN .* where \S+main\.mjs:4 reads it/)
      assert.match(stderr, /AT_LOAD .* where the package client reads it/)
      assert.doesNotMatch(stderr, /hush/)
    })

    test('are named when a load fails for lack of one, and for a detached job', async () => {
      const stderr = await run(
        `import strict from 'strict'
        await assert.rejects(remoteParallelMap(() => strict.key(), [1]))
        await assert.rejects(remoteClass(class { constructor() { this.size = process.env.STARTED.length } get() {} })().get.remote())
        await (await remoteFunction(name => process.env[name], { scaledownWindowMs: 0 }).spawn('DETACHED')).get()
        await remoteFunction(() => process.env.UNCOLLECTED, { scaledownWindowMs: 0 }).spawn()`,
        {
          files: packageWith('strict', 'const key = process.env.LOADED.trim(); exports.key = () => key'),
          env: secrets(['LOADED', 'STARTED', 'DETACHED', 'UNCOLLECTED'])
        }
      )
      assert.deepEqual(variablesNamedIn(stderr), ['DETACHED', 'LOADED', 'STARTED', 'UNCOLLECTED'])
    })

    test('are sent by name, and reach programs and threads as they are', async () => {
      const stderr = await run(
        `import { execSync } from 'node:child_process'; import { once } from 'node:events'; import { Worker } from 'node:worker_threads'
        const [got] = await remoteParallelMap(async () => {
          const thread = new Worker("require('worker_threads').parentPort.postMessage(process.env.SENT)", { eval: true })
          const [inThread] = await once(thread, 'message')
          process.env.TZ = 'Asia/Tokyo'
          const keys = []
          for (const key in process.env) keys.push(key)
          assert.deepEqual(keys, Object.keys(process.env))
          return [process.env.SENT, String(execSync('printf %s $SENT')), inThread, structuredClone(process.env).SENT, new Date(0).getHours()]
        }, [1], { env: ['SENT', 'UNSET'] })
        assert.deepEqual(got, ['hush', 'hush', 'hush', 'hush', 9])`,
        { env: secrets(['SENT', 'KEPT']) }
      )
      assert.deepEqual(variablesNamedIn(stderr), [])
      assert.equal(stderr.match(/env names UNSET, which is not set here/g).length, 1)
    })

    test('are sent by name to pools and detached jobs, even by a worker that has captured the handle', async () => {
      const stderr = await run(
        `const options = { env: ['SENT'], scaledownWindowMs: 0 }
        const read = remoteFunction(() => process.env.SENT, options)
        const reader = remoteClass(class { read() { return process.env.SENT } }, options)()
        process.env.SENT = 'late'
        const nested = remoteParallelMap(async () => [await read.remote(), await reader.read.remote()], [1])
        assert.deepEqual(await nested, [['late', 'late']])
        assert.deepEqual([await read.remote(), await (await read.spawn()).get()], ['late', 'late'])`
      )
      assert.doesNotMatch(stderr, /not set here/)
    })

    test('are offered as a flag by the map command', async () => {
      const map = mesh.run([process.execPath, CLI, 'map', '--', 'sh', '-c', 'echo $TOKEN', '{}'], {
        cwd: mesh.project({}),
        input: 'a\n',
        env: secrets(['TOKEN'])
      })
      await map.output()
      assert.match(map.stderr, /\$TOKEN .* pass --env TOKEN/)
    })
  })

  describe('an error', () => {
    const test = sideBySide()

    test('of ours has a stack that starts at the user’s call', () =>
      run(`const weak = new WeakRef({})
        const calls = [
          () => remoteParallelMap(() => weak, [1]),
          () => remoteParallelMap(async () => [await import('node:os'), weak], [1]),
          () => remoteParallelMap(String, [weak]),
          () => remoteParallelMap(String, [weak], { returnExceptions: true }).then(([error]) => Promise.reject(error)),
          () => remoteParallelMap(() => new WeakRef({}), [1]),
          () => remoteParallelMap(String, [1], { funcCpu: 0 }),
          () => remoteParallelStream(() => weak, [1]).next(),
          () => remoteFunction(() => weak).remote(),
          () => remoteFunction(String).map([weak]),
          () => remoteFunction(String).spawn(weak),
          () => remoteFunction(String, { nonsense: 1 }),
          () => remoteClass(class {})(weak),
          () => Job.fromId('nonsense').get(),
          () => volume('a').put(1),
          () => volume('/')
        ]
        for (const [at, call] of calls.entries()) {
          const { stack } = await (async () => call())().then(assert.fail, error => error)
          assert.match(stack.match(/^ +at .*/m)[0], new RegExp('main.mjs:' + (at + 3) + ':'), stack)
          assert.doesNotMatch(stack, /dist.index/)
        }`))

    for (const [file, source] of Object.entries({
      'thrown.mjs': `${IMPORTS} await remoteParallelMap(x => JSON.parse(x), ['{'])`,
      'refused.cjs': "const weak = new WeakRef({}); require('burla-node').remoteParallelMap(() => weak, [1])",
      'wrong.cjs': "require('burla-node').remoteFunction(1)"
    }))
      test(`that is not caught in ${file} shows no line of the bundle`, async () => {
        const { code, stderr } = await node(mesh.project({ [file]: source }), [file]).ended
        assert.equal(code, 1)
        assert.match(stderr, /Error: /)
        assert.doesNotMatch(stderr, /dist.index\.js|exception-line/)
      })
  })

  describe('that cannot use the library', () => {
    const test = sideBySide()

    for (const format of ['cjs', 'esm'])
      for (const load of ["import * as burla from 'burla-node'", "const burla = require('burla-node')"])
        test(`is told to mark it external, when bundled as ${format} from ${load}`, async () => {
          const cwd = mesh.project({ 'in.js': `${load}; burla.remoteParallelMap(x => x, [1])` })
          const outfile = join(cwd, format === 'cjs' ? 'index.js' : 'index.mjs')
          const entryPoints = [join(cwd, 'in.js')]
          buildSync({ entryPoints, outfile, format, bundle: true, minify: true, platform: 'node', logLevel: 'error' })
          const { stderr } = await node(cwd, [outfile]).ended
          assert.match(stderr, /^\w*Error.*Mark it as external/m)
          assert(stderr.length < 2000, 'a line of the bundle is shown')
        })

    test('is told to use Node, when run by a stand-in for Bun or Deno', () =>
      run(`for (const [key, name] of [['bun', /run by Bun/], ['deno', /run by Deno/]]) {
        process.versions[key] = '1.0.0'
        await assert.rejects(remoteParallelMap(String, [1]), { code: 'CONFIGURATION', message: name })
        delete process.versions[key]
      }`))
  })
})
