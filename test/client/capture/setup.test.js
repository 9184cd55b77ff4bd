import assert from 'node:assert/strict'
import { cpSync } from 'node:fs'
import { join } from 'node:path'
import { BlindMesh } from '../../harness/hosts.js'
import { LAB_PACKAGES } from './lab-packages.js'

/** On one line, so that a script's own lines count from 1. */
const PREAMBLE = [
  "import assert from 'node:assert/strict'",
  "import { perWorker, remoteClass, remoteFunction, remoteParallelMap } from 'burla-node'",
  "import units from 'units'",
  "import stores from 'stores'",
  'const same = async (fn, inputs = [1]) => assert.deepEqual(await remoteParallelMap(fn, inputs), inputs.map(fn));'
].join('; ')

describe('what a script has set up', () => {
  let mesh
  before(async () => (mesh = await BlindMesh.start({ cpus: 1 })))
  after(() => mesh?.stop())

  /** Resolves, once the script has ended well, to its output and its notices. */
  async function run(source, { files, env } = {}) {
    const cwd = mesh.project({ ...LAB_PACKAGES, 'main.mjs': PREAMBLE + source, ...files })
    const script = mesh.run([process.execPath, 'main.mjs'], { cwd, env })
    const stdout = await script.output()
    const notices = script.stderr.split('\n').filter(line => /^burla-node: (?!the job)/.test(line))
    return { stdout, notices }
  }

  it('holds for a package in every form, in its order, and as it is at each map', async () => {
    const { notices } = await run(
      `import './plugins.mjs'
      import 'shout'
      import { configure } from 'units'
      const show = x => units.show(x).shout()
      async function main(digits) {
        await null
        if (digits > 99) configure({ unit: 'never' })
        for (const unit of ['km', 'ft']) Object.assign(units.settings, { unit })
        configure({ digits })
        await same(show)
        units.settings.unit = Math.random() < 2 ? 'yd' : 'never'
        await same(show)
        configure({ digits: 0 })
      }
      await main(2)`,
      {
        files: {
          'plugins.mjs': "import units from 'units'; for (const mark of ['!', '?']) units.use(text => text + mark)"
        }
      }
    )
    assert.deepEqual(notices, [])
  })

  it('makes a package’s objects again with their state, for maps, pools, nested and detached jobs', async () => {
    const { notices } = await run(
      `const tools = Object.freeze({ store: new stores.Store({ owner: 'ada', port: 1 + Math.random() }), next: stores.counter() })
      for (let n = 0; n < 1000; n++) tools.store.put(n, { n })
      const client = new stores.Client()
      const look = n => [tools.store.owner, tools.store.port, tools.store.get(n), client.key]
      tools.next()
      assert.deepEqual(await remoteParallelMap(n => [look(n), tools.next()], [999]), [[look(999), 2]])
      assert.deepEqual(await remoteParallelMap(n => remoteParallelMap(look, [n]), [5]), [[look(5)]])
      class Reader { #store = tools.store; owner() { return this.#store.owner } }
      assert.equal(await remoteClass(Reader, { scaledownWindowMs: 0 })().owner.remote(), 'ada')
      assert.deepEqual(await (await remoteFunction(look, { scaledownWindowMs: 0 }).spawn(7)).get(), look(7))`,
      { env: { STORE_KEY: 'hush' } }
    )
    assert.deepEqual(notices, [])
  })

  it('prints, writes, sends and starts nothing a second time', async () => {
    const log = join(mesh.board().dir, 'log')
    const { stdout } = await run(
      `import noisy from 'noisy'
      import { once } from 'node:events'
      import { readFileSync } from 'node:fs'
      import { createServer } from 'node:net'
      const log = ${JSON.stringify(log)}
      let greetings = 0
      const server = createServer(socket => { greetings++; socket.destroy() })
      await once(server.listen(0, '127.0.0.1'), 'listening')
      const journal = new noisy.Journal(log)
      noisy.setup(log, 4)
      noisy.remember(log)
      noisy.launch(log)
      noisy.greet(server.address().port)
      noisy.rememberLater(log)
      await once(server, 'connection')
      await same(() => noisy.level())
      await assert.rejects(
        remoteParallelMap(() => journal.file, [1]),
        /^SerializationError: journal \\(main.mjs:9\\) cannot be made again on a worker: it writes a file.*\\n.*perWorker/
      )
      assert.deepEqual([readFileSync(log, 'utf8'), greetings], ['new\\nremembered\\nlaunched\\nlater\\n', 1])
      server.close()`
    )
    assert.equal(stdout.match(/set up/g).length, 2)
  })

  it('names the user’s variable and line for what cannot be carried, and offers perWorker', async () => {
    const { notices } = await run(
      `const config = { db: await stores.openStore() }
      const ticket = await stores.openTicket(3)
      await units.use(text => text)
      await assert.rejects(remoteParallelMap(() => config.db.get(1), [1]), error => {
        assert.match(error.message, /^config\\.db cannot be sent.* package stores .* it is awaited\\.\\nconfig is declared at main.mjs:1\\. .*perWorker/)
        return !/#|entries/.test(error.message)
      })
      await remoteParallelMap(x => [ticket.number, units.show(x)], [1])
      const own = perWorker(() => stores.openTicket(3))
      assert.deepEqual(await remoteParallelMap(async () => (await own()).number, [1]), [3])`
    )
    assert.equal(notices.length, 2, notices.join('\n'))
    assert.match(notices[0], /ticket \(main.mjs:2\) has an object of the package stores .* awaited\. .*perWorker/)
    assert.match(notices[1], /`units.use\(text => text\)` \(main.mjs:3\) is not repeated .* awaited\. .*perWorker/)
  })

  it('tells of a random generator that goes to several workers, and of no other', async () => {
    const { notices } = await run(
      `const random = stores.seeded(7)
      const draw = (state => () => (state = Math.imul(state, 48271) >>> 0))(1)
      const hash = text => { let sum = 0; for (const c of text) sum = Math.imul(sum, 31) + c.length; return sum }
      const alone = stores.seeded(8)
      alone()
      await same(() => alone())
      await remoteParallelMap(seed => [random(), draw(), hash('a'), stores.seeded(seed)()], [1, 2])`
    )
    const named = notices.map(notice => /(\w+ \(main.mjs:\d\)) is a random generator/.exec(notice)?.[1])
    assert.deepEqual(named, ['random (main.mjs:1)', 'draw (main.mjs:2)'])
  })

  it('does not cost a checkpoint of release 38c6b3b its results', async () => {
    const cwd = mesh.project(LAB_PACKAGES)
    cpSync(join(import.meta.dirname, 'checkpoint-38c6b3b'), cwd, { recursive: true })
    const script = mesh.run([process.execPath, 'main.cjs', 'more'], { cwd, env: { TZ: 'UTC', LC_ALL: 'C' } })
    const [first, second, added] = await script.json()
    assert.deepEqual(
      [first, second],
      [
        [true, 3, 1798171439369],
        [true, 6, 1798171439407]
      ]
    )
    assert.deepEqual(added.slice(0, 2), [true, 9])
    assert.match(script.stderr, /results.ckpt has results for which workers had copies/)
  })

  it('is part of a checkpoint’s key', async () => {
    await run(
      `const store = new stores.Store()
      const ask = async () => (await remoteParallelMap(x => [units.show(x), store.get(x), Math.random()], [1], { checkpoint: 'run' }))[0]
      const plain = await ask()
      assert.deepEqual(await ask(), plain)
      units.configure({ digits: 1 })
      store.put(1, 'one')
      assert.deepEqual((await ask()).slice(0, 2), ['1.0m', 'one'])`
    )
  })
})
