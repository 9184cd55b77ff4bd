import assert from 'node:assert/strict'
import {
  appendFileSync,
  chmodSync,
  existsSync,
  readdirSync,
  readFileSync,
  rmSync,
  statSync,
  writeFileSync
} from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { currentCall, Job, remoteFunction, remoteParallelMap } from 'burla-node'
import { canMakeLan, LAN_NEEDS, withLan } from '../harness/lan.js'
import { portOf, sideBySide, withMesh } from '../harness/mesh.js'
import { requires, until } from '../harness/processes.js'
import { contentOf, keepersOf, MIB, namesIn, newVolume, randomFile, textOf } from '../harness/volumes.js'

const THREE = [{ name: 'a' }, { name: 'b' }, { name: 'c' }]
const daemonOf = (mesh, name) => mesh.daemons.findLast(daemon => daemon.name === name)
const untilKept = (mesh, files, test) =>
  until(async () => (await sleep(1000), await keepersOf(mesh, files)).every(test), 90_000)

describe('volumes, when machines fail', () => {
  describe('and take content with them', () => {
    const it = sideBySide()

    it('outlive the writer, then its second copy once that is restored', () =>
      withMesh(THREE, async mesh => {
        const files = newVolume(mesh)
        const write = () => {
          writeFileSync(files.path('large'), Buffer.alloc(5 * MIB, 'x'))
          writeFileSync(files.path('small'), 'small')
          return currentCall().node
        }
        const [writer] = await remoteParallelMap(write, [0], mesh.options())
        await daemonOf(mesh, writer).stop('SIGKILL')
        await untilKept(mesh, files, keepers => keepers.length === 2)
        await mesh.daemons.find(daemon => daemon.name !== writer).stop('SIGKILL')
        const read = () => [statSync(files.path('large')).size, readFileSync(files.path('small'), 'utf8')]
        assert.deepEqual(await remoteParallelMap(read, [0], mesh.options()), [[5 * MIB, 'small']])
      }))

    it('say so when no node has the content, and are whole again after a power cut of all', () =>
      withMesh(THREE, async mesh => {
        const files = newVolume(mesh)
        await files.put(join(mesh.project({ file: 'kept' }), 'file'))
        const [keepers] = await keepersOf(mesh, files)
        await Promise.all(keepers.map(name => daemonOf(mesh, name).stop('SIGKILL')))
        const lacking = {
          name: 'FileNotFoundError',
          message: /"file" is in the volume, but no node that can be reached has its content/
        }
        await assert.rejects(files.fetch('file'), lacking)
        await assert.rejects(
          remoteParallelMap(() => files.path('file'), [0], mesh.options()),
          lacking
        )
        const switchOn = new RegExp(`Switch on ${keepers.join(' or ')}`)
        const logs = []
        const run = fn => remoteParallelMap(fn, [0], mesh.options({ onLog: ({ text }) => logs.push(text) }))
        await assert.rejects(files.fetch('file'), switchOn)
        await assert.rejects(
          run(() => readdirSync(files.path())),
          lacking
        )
        await assert.rejects(
          run(() => appendFileSync(files.path('file'), 'more')),
          lacking
        )
        await run(() => writeFileSync(files.path('new'), 'needs no other file'))
        assert.match(logs.at(-1), /No node in reach has the content of 1 file/)
        assert.deepEqual((await mesh.cli('status', '--json').json()).copies, {
          noCopy: { files: 1, jobs: 0, deployments: 0, switchOn: keepers },
          oneCopy: { files: 1, jobs: 0, deployments: 0, switchOn: [] },
          conflicts: []
        })
        const { code, stdout } = await mesh.cli('doctor').ended
        assert.deepEqual(
          [code, /1 file has no copy in reach.\s+Switch on (.*)\./.exec(stdout)?.[1]],
          [1, keepers.join(', ')]
        )
        await mesh.daemons.find(daemon => !keepers.includes(daemon.name)).stop('SIGKILL')
        for (const node of THREE) await mesh.add({ ...node, flags: ['--port', portOf(daemonOf(mesh, node.name))] })
        await until(() => textOf(files, 'file').catch(() => false))
        assert.equal(await textOf(files, 'file'), 'kept')
      }))

    it('replace a copy that has rotted or been deleted', () =>
      withMesh([{ name: 'a' }, { name: 'b' }], async mesh => {
        const [files, source] = [newVolume(mesh), randomFile(mesh, 3 * MIB)]
        await files.put(source, 'file')
        const [copy] = contentOf(mesh.daemons[0])
        const isSound = () => existsSync(copy) && readFileSync(copy).equals(readFileSync(source))
        const rot = () => (chmodSync(copy, 0o644), writeFileSync(copy, 'rot', { flag: 'r+' }))
        for (const damage of [rot, () => rmSync(copy)]) {
          damage()
          // A reader picks either replica, and the damage is found when it picks this one.
          await until(async () => {
            const path = await files.fetch('file')
            assert(readFileSync(path).equals(readFileSync(source)))
            rmSync(path)
            return isSound()
          })
        }
      }))

    it('find a damaged copy that nobody reads', () =>
      withMesh([{}, {}], async mesh => {
        await newVolume(mesh).put(Buffer.from('sound'), 'file')
        const [copy] = contentOf(mesh.daemons[0])
        chmodSync(copy, 0o644)
        writeFileSync(copy, 'spoil')
        await mesh.daemons[0].event('warning', ({ message }) => /A stored file was damaged/.test(message))
        await until(() => existsSync(copy) && !existsSync(`${copy}.damaged`))
        assert.equal(readFileSync(copy, 'utf8'), 'sound')
      }))

    it('keep a file removed, and a newer one new, when a node returns that has missed both', () =>
      withMesh([{ name: 'a' }, { name: 'b' }], async mesh => {
        const files = newVolume(mesh)
        for (const name of ['removed', 'replaced']) await files.put(Buffer.from(`old ${name}`), name)
        await mesh.daemons[1].stop('SIGKILL')
        await files.remove('removed')
        await files.put(Buffer.from('new'), 'replaced')
        const back = await mesh.add({ name: 'b' })
        await untilKept(mesh, files, keepers => keepers.length === 2)
        await until(() => contentOf(back).length === 3)
        await mesh.daemons[0].stop('SIGKILL')
        assert.deepEqual([await namesIn(files), await textOf(files, 'replaced')], [['replaced'], 'new'])
      }))
  })

  describe('in the middle of a job', () => {
    const it = sideBySide()

    for (const when of ['as it ends', 'by commit()']) {
      it(`ignore what a fenced attempt writes ${when}`, () =>
        withMesh([{}, {}], async mesh => {
          const [files, board] = [newVolume(mesh), mesh.board()]
          const fn = async at => {
            const { node } = currentCall()
            if (at === 1) return board.waitFor('end')
            writeFileSync(files.path('file'), node)
            writeFileSync(files.path(`only ${node}`), '')
            board.note('starts', node)
            await board.waitFor(`go ${node}`)
            board.note('ends', node)
            if (when === 'by commit()') await files.commit()
            return node
          }
          // The second call keeps the job open, so that its owner is there to refuse.
          const pool = remoteFunction(fn, mesh.options({ funcCpu: 0.5 }))
          const result = pool.remote(0)
          const frozen = daemonOf(mesh, await until(() => board.notes('starts')[0]))
          frozen.process.kill('SIGSTOP')
          const open = pool.remote(1)
          const second = await until(() => board.notes('starts')[1])
          board.note(`go ${second}`)
          assert.equal(await result, second)
          board.note(`go ${frozen.name}`)
          await until(() => board.notes('ends').includes(frozen.name))
          frozen.process.kill('SIGCONT')
          await until(async () => (await mesh.status()).nodes.length === 2)
          board.note('end')
          await open.then(() => pool.close())
          assert.deepEqual([await namesIn(files), await textOf(files, 'file')], [['file', `only ${second}`], second])
        }))
    }

    it('have one attempt’s file for each input of a detached job whose owner is killed', () =>
      withMesh(THREE, async mesh => {
        const files = newVolume(mesh, { lazy: true })
        const fn = async at => {
          const mark = `${Math.random()}`
          writeFileSync(files.path(at), mark)
          await sleep(100)
          return mark
        }
        const { id } = await remoteFunction(fn, mesh.options()).spawnMap(Array.from({ length: 90 }, (_, at) => at))
        const job = Job.fromId(id, mesh.options())
        await until(async () => (await job.status()).done > 10)
        await daemonOf(mesh, (await job.status()).owner).stop('SIGKILL')
        const marks = await job.get()
        const dir = await files.fetch('/')
        assert.deepEqual(
          marks.map((_, at) => readFileSync(`${dir}/${at}`, 'utf8')),
          marks
        )
      }))
  })

  it('agree again after a partition in which both sides wrote', function () {
    requires(this, canMakeLan, LAN_NEEDS)
    return withLan(2, {}, async lan => {
      const [one, two] = lan.hosts
      await lan.join(one, ['--cpus', '1'])
      await lan.join(two, [lan.token, '--cpus', '1'])
      const run = (host, source) =>
        lan
          .scriptOn(host, `import fs from 'node:fs'; ${source}`, { BURLA_HOME: `${lan.dir}/client-${host.address}` })
          .output()
      await run(one, `await shared.put(Buffer.from('old'), 'removed')`)
      one.filter(`ip saddr ${two.address} drop`)
      const write = name =>
        `await shared.put(Buffer.from('${name}'), 'both'); await shared.put(Buffer.from('${name}'), '${name}')`
      await Promise.all([run(one, `${write('one')}; await shared.remove('removed')`), run(two, write('two'))])
      one.filter()
      const read = host =>
        run(
          host,
          `await shared.reload(); console.log(fs.readdirSync(shared.path()).map(name => name + '=' + fs.readFileSync(shared.path(name))).join())`
        )
      const seen = await until(async () => /^both=(one|two),one=one,two=two\n$/.exec(await read(one))?.[0])
      assert.equal(await read(two), seen)
    })
  })
})
