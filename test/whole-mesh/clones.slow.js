import assert from 'node:assert/strict'
import { join } from 'node:path'
import { Job, remoteFunction, remoteParallelMap } from 'burla-node'
import { hasLastRelease, lastRelease } from '../../scripts/last-release.js'
import { CLI } from '../../scripts/local-mesh.js'
import { canMakeLan, LAN_NEEDS, withLan } from '../harness/lan.js'
import { canNameHosts, cloneHome, findingsOf, LOCAL, machineOf, named, NAMES_NEED } from '../harness/machines.js'
import { TestMesh, withMesh } from '../harness/mesh.js'
import { requires, until } from '../harness/processes.js'
import { askAnew, range, restart, warningsOf } from '../harness/queues.js'
import { contentOf, newVolume, onEachNode, textOf, volumeCli } from '../harness/volumes.js'

const NOTHING = { files: 0, jobs: 0, deployments: 0, switchOn: [] }
const SIZED = ['--cpus', '1', '--ram', '4']

const distinct = values => new Set(values).size
const identityOf = ({ events }) => events.findLast(({ event }) => event === 'ready').peerId
const hasParted = daemon => warningsOf(daemon).some(message => /had the identity of/.test(message))

/** Resolves to the status once it shows so many nodes with names of their own, and all data twice. */
const whenApart = (status, count) =>
  until(async () => {
    const { stdout, code } = await status().ended
    if (code !== 0) return false
    const { nodes, copies } = JSON.parse(stdout)
    const isSafe = [copies.noCopy, copies.oneCopy].every(one => one.files + one.jobs + one.deployments === 0)
    return nodes.length === count && distinct(nodes.map(node => node.name)) === count && isSafe && { nodes, copies }
  })
const statusOf = mesh => () => mesh.cli('status', '--json')

describe('clones of one node', function () {
  this.timeout(300_000)

  it('of the last release part when they start at once, and keep its files, jobs and deployments', async function () {
    requires(this, hasLastRelease(), 'a clone that has the last release')
    const oldCli = join(lastRelease(), 'dist', 'cli.js')
    await withMesh([{ name: 'lab', cli: oldCli }], async mesh => {
      const [old] = mesh.daemons
      const cwd = mesh.project({
        'note.txt': 'kept',
        'main.mjs': `import { remoteFunction, volume } from ${JSON.stringify(join(lastRelease(), 'dist', 'index.js'))}
          await volume('notes').put('note.txt', 'note.txt')
          const double = remoteFunction(x => x * 2)
          await double.deploy('double')
          const job = await double.spawnMap([1, 2])
          await job.get()
          console.log(JSON.stringify(job.id))`
      })
      const id = await mesh.run([process.execPath, 'main.mjs'], { cwd }).json()
      await old.stop()
      cloneHome(mesh, 'lab', 'two', 'three')
      const first = await mesh.launch('two', [])
      const [original, third] = await restart(mesh, 'lab', 'three')

      const { nodes } = await whenApart(statusOf(mesh), 3)
      assert.equal(nodes.find(node => node.name === 'lab').peerId, old.peerId)
      assert.deepEqual([original, first, third].map(hasParted), [false, true, true])
      const seen = await onEachNode(mesh, 3, () => process.env.BURLA_NODE_NAME)
      assert.deepEqual(seen, Object.fromEntries(nodes.map(({ name }) => [name, name])))

      await original.stop('SIGKILL')
      assert.deepEqual(await askAnew(mesh, { id }, 'job.get()'), [2, 4])
      assert.equal(await askAnew(mesh, { id }, `RemoteFunction.fromName('double').remote(4)`), 8)
      await volumeCli(mesh, { name: 'notes' }, 'get', 'note.txt', join(mesh.dir, 'note.txt')).output()

      const shown = nodes.find(node => node.peerId === identityOf(third))
      await third.stop()
      const again = await mesh.launch('three', [])
      assert.deepEqual([again.peerId, again.name, hasParted(again)], [shown.peerId, shown.name, false])
    })
  })

  it('that have each worked alone lose nothing when a script that knows both makes them meet', () =>
    withMesh([{ name: 'lab' }], async mesh => {
      const files = newVolume(mesh)
      const spawn = async inputs => {
        const script = mesh.script(
          `const job = await remoteFunction(x => 'r'.repeat(x)).spawnMap(${JSON.stringify(inputs)})
          await job.get()
          await volume('${files.name}').put(Buffer.from('text'), 'file-${inputs[0]}')
          console.log(JSON.stringify(job.id))`,
          { env: { BURLA_PEERS: mesh.daemons.at(-1).addresses[0] } }
        )
        return { id: await script.json(), results: inputs.map(x => 'r'.repeat(x)) }
      }
      const jobs = [await spawn([1, 2])]
      await mesh.daemons[0].stop()
      cloneHome(mesh, 'lab', 'copy')
      // Each has its own address, and so knows only one where nobody is.
      const start = (name, host) => mesh.launch(name, ['--host', host])
      const copy = await start('copy', '127.0.0.2')
      jobs.push(await spawn([3, 4]))
      const original = await start('lab', '127.0.0.3')
      jobs.push(await spawn([5, 6]))
      assert.equal(copy.peerId, original.peerId)

      const env = { BURLA_PEERS: [copy, original].map(daemon => daemon.addresses[0]).join() }
      const cli = (...args) => mesh.run([process.execPath, CLI, ...args], { env })
      await whenApart(() => cli('status', '--json'), 2)
      assert.deepEqual([hasParted(original), hasParted(copy)], [false, true])
      await original.stop('SIGKILL')
      const read = `const results = await Promise.all(${JSON.stringify(jobs)}.map(({ id }) => Job.fromId(id).get()))
        const files = volume('${files.name}')
        for (const { name } of await files.list()) await files.fetch(name)
        console.log(JSON.stringify([results, (await files.list()).map(file => file.name)]))`
      assert.deepEqual(await mesh.script(read, { env }).json(), [
        jobs.map(job => job.results),
        ['file-1', 'file-3', 'file-5']
      ])
    }))

  it('that both go on with an unfinished job leave it one owner, and every result', () =>
    withMesh([{ name: 'lab' }], async mesh => {
      const board = mesh.board()
      const gated = async x => {
        await board.waitFor('go')
        // So that the two journals differ in length, and in where their records end.
        console.log(board.notes('runner').join().repeat(x))
        return x * 2
      }
      const { id } = await remoteFunction(gated, mesh.options()).spawnMap(range(20))
      await mesh.daemons[0].stop('SIGKILL')
      cloneHome(mesh, 'lab', 'copy')
      board.note('go')
      const results = range(20).map(x => x * 2)
      const finishAlone = async (name, host) => {
        board.note('runner', name)
        const daemon = await mesh.launch(name, ['--host', host])
        const env = { BURLA_PEERS: daemon.addresses[0] }
        await mesh.script(`await Job.fromId('${id}').get()`, { env }).output()
        return daemon
      }
      await (await finishAlone('copy', '127.0.0.2')).stop()
      await (await finishAlone('lab', '127.0.0.3')).stop()
      const original = await mesh.launch('lab', ['--host', '127.0.0.1'])
      await mesh.launch('copy', ['--host', '127.0.0.1', '--peer', original.addresses[0]])
      await whenApart(statusOf(mesh), 2)
      const job = Job.fromId(id, { apiKey: (await mesh.cli('invite').output()).trim() })
      const { keepers } = await until(async () => [await job.status()].find(status => status.keepers.length === 2))
      assert.deepEqual([distinct(keepers), await job.get()], [2, results])
      await original.stop('SIGKILL')
      assert.deepEqual(await askAnew(mesh, { id }, 'job.get()'), results)
      assert.deepEqual(
        mesh.daemons.flatMap(warningsOf).filter(message => /damaged/.test(message)),
        []
      )
    }))

  it('with one --shared-dir each have the content there', () =>
    withMesh([{ name: 'lab' }], async mesh => {
      const sharedDir = join(mesh.dir, 'nas')
      await mesh.daemons[0].stop()
      const original = await mesh.launch('lab', ['--shared-dir', sharedDir])
      await newVolume(mesh).put(Buffer.from('kept'), 'file')
      const [stored] = contentOf(original, sharedDir)
      cloneHome(mesh, 'lab', 'copy')
      const clone = await mesh.launch('copy', [])
      await until(() => hasParted(clone))
      const copies = contentOf(original, sharedDir)
      assert.deepEqual([copies.length, copies.includes(stored)], [2, true])
    }))

  describe('on a LAN', () => {
    before(function () {
      requires(this, canMakeLan, LAN_NEEDS)
    })
    const on = (lan, host, ...args) => lan.run([...host.node, CLI, ...args], { env: { BURLA_MDNS: '' } })

    it('find each other by multicast alone, and doctor names the equal names', () =>
      withLan(4, {}, async (lan, master, a, b, c) => {
        await (await lan.join(master, SIZED, { name: 'image' })).stop()
        cloneHome(lan, 'image', 'host-2', 'host-3', 'host-4')
        const clones = await Promise.all([a, b, c].map(host => lan.join(host, [])))
        await until(() => distinct(clones.map(identityOf)) === 3)
        const { copies } = await whenApart(() => on(lan, master, 'status', '--json'), 3)
        assert.deepEqual(copies.oneCopy, NOTHING)
        const [{ message }] = await findingsOf(on(lan, master, 'doctor', '--json'), 'name')
        assert.match(message, /^3 nodes have the name (.+), as clones.* \1, \1~\w{4}, \1~\w{4}\.$/)
      }))

    it('part through a third node, and one that has only lost power and changed its card does not', () =>
      withLan(3, {}, async (lan, hub, a, b) => {
        const env = { BURLA_MDNS: 'off' }
        const third = await lan.join(hub, [...SIZED, '--name', 'hub'], { env })
        const before = await lan.join(a, [lan.token, ...SIZED], { env })
        a.filter(`ip saddr ${b.address} drop`)
        b.filter(`ip saddr ${a.address} drop`)
        cloneHome(lan, 'host-2', 'host-3')
        const clone = await lan.join(b, [], { env })
        await third.event('node-joined', ({ peerId }) => peerId !== before.peerId && peerId === identityOf(clone))

        a.exec(['ip', 'link', 'set', 'eth0', 'down'])
        await before.stop('SIGKILL')
        a.exec(['ip', 'address', 'flush', 'dev', 'eth0'])
        a.exec(['ip', 'address', 'add', '10.77.0.9/24', 'dev', 'eth0'])
        a.exec(['ip', 'link', 'set', 'eth0', 'address', '02:00:00:00:00:09', 'up'])
        const after = await lan.join(a, [], { env })
        await whenApart(() => on(lan, hub, 'status', '--json'), 3)
        assert.deepEqual([identityOf(after), hasParted(before), hasParted(after)], [before.peerId, false, false])
      }))

    it('a machine that gets another host name keeps its node, which it knows by its card', () =>
      withLan(1, {}, async (lan, host) => {
        const start = name => lan.launch('home', SIZED, { node: named(name, host.node) })
        const before = await start('old')
        await before.stop()
        const after = await start('new')
        assert.deepEqual([after.peerId, after.name], [before.peerId, 'new'])
      }))
  })

  describe('that get another host name', () => {
    let mesh, files, before
    beforeEach(async function () {
      requires(this, canNameHosts, NAMES_NEED)
      mesh = new TestMesh()
      before = await mesh.launch('image', [...SIZED, ...LOCAL], { node: named('master') })
      files = newVolume(mesh)
      await files.put(Buffer.from('kept'), 'file')
      await before.stop()
    })
    afterEach(() => mesh?.stop())

    it('keep the stored data, and then part from the original', async () => {
      cloneHome(mesh, 'image', 'ws1')
      const clone = await machineOf(mesh, 'ws1', 'ws1').join()
      await clone.event('warning', ({ message }) => /host name was master/.test(message))
      assert.equal(await textOf(files, 'file'), 'kept')
      await machineOf(mesh, 'image', 'master').join()
      const { nodes } = await whenApart(statusOf(mesh), 2)
      assert.deepEqual(
        nodes.map(({ name, cpus }) => [name, cpus]),
        [
          ['master', 1],
          ['ws1', 1]
        ]
      )
    })

    it('say where the data is, if it may be another machine’s', async () => {
      const renamed = machineOf(mesh, 'image', 'ws1')
      const daemon = await renamed.join()
      assert.notEqual(daemon.peerId, before.peerId)
      await daemon.event('warning', ({ message }) => /machines\/master has stored jobs or volumes/.test(message))
      const [{ level, remedy }] = await findingsOf(renamed.cli('doctor', '--json'), 'home')
      assert.deepEqual([level, /in the place of .*machines\/ws1/.test(remedy)], ['warning', true])
    })
  })
})

describe('nodes that are given one name', () => {
  it('are told apart in results, in events and when they are off', () =>
    withMesh([{ name: 'lab' }], async mesh => {
      const [first] = mesh.daemons
      const second = await mesh.launch('other', [mesh.token, '--name', 'lab', ...SIZED, ...LOCAL])
      assert.equal(second.name, `lab~${second.peerId.slice(-4)}`)
      assert.equal((await first.event('node-joined')).name, second.name)
      assert.deepEqual(Object.keys(await onEachNode(mesh, 2, () => 0)).sort(), ['lab', second.name])
      await newVolume(mesh).put(Buffer.from('text'), 'file')
      await second.stop('SIGKILL')
      assert.deepEqual((await mesh.status()).copies.oneCopy.switchOn, [second.name])

      const again = await mesh.launch('other', ['--name', 'annex'])
      assert.deepEqual([again.name, await remoteParallelMap(x => x, [1], mesh.options())], ['annex', [1]])
    }))
})
