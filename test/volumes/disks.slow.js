import assert from 'node:assert/strict'
import { execFileSync, spawnSync } from 'node:child_process'
import {
  chmodSync,
  closeSync,
  cpSync,
  existsSync,
  mkdirSync,
  openSync,
  readdirSync,
  readFileSync,
  rmSync,
  statSync,
  truncateSync,
  writeFileSync
} from 'node:fs'
import { appendFile, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { remoteParallelMap, volume } from 'burla-node'
import { portOf, TestMesh, withMesh } from '../harness/mesh.js'
import { requires, ROOT, until, writeFiles } from '../harness/processes.js'
import {
  bytesIn,
  contentOf,
  historyOf,
  keepersOf,
  MIB,
  namesIn,
  newVolume,
  onEachNode,
  randomFile,
  textOf,
  volumeCli
} from '../harness/volumes.js'

const inGb = mib => `${mib / 1024}`

async function withEmptyMesh(test) {
  const mesh = new TestMesh()
  await test(mesh).finally(() => mesh.stop())
}

describe('volumes on disks', () => {
  it('cost nothing until a job uses one', () =>
    withMesh([{}], async mesh => {
      assert.deepEqual(await remoteParallelMap(x => x, [1], mesh.options()), [1])
      assert(!readdirSync(mesh.dir, { recursive: true }).some(path => /volumes/.test(path)))
    }))

  it('hold more than any one node, evict only caches, and refuse what has no second place', () => {
    const flags = ['--volume-store', inGb(9), '--volume-cache', inGb(2)]
    return withMesh(
      ['a', 'b', 'c', 'd'].map(name => ({ name, flags })),
      async mesh => {
        const files = newVolume(mesh, { lazy: true })
        const names = Array.from({ length: 12 }, (_, at) => `${at}`)
        await remoteParallelMap(
          name => writeFileSync(files.path(name), Buffer.alloc(MIB, `${name} `)),
          names,
          mesh.options()
        )
        const isRight = async name => readFileSync(await files.fetch(name)).equals(Buffer.alloc(MIB, `${name} `))
        const readAll = async () => (await Promise.all(names.map(isRight))).every(Boolean)
        assert.deepEqual(Object.values(await onEachNode(mesh, 4, readAll)), [true, true, true, true])
        const keepers = await keepersOf(mesh, files)
        const kept = daemon => keepers.filter(pair => pair.includes(daemon.name)).length * MIB
        assert(keepers.every(pair => pair.length === 2) && mesh.daemons.every(daemon => kept(daemon) <= 9 * MIB))
        await until(() => mesh.daemons.every(daemon => bytesIn(daemon) === kept(daemon) + 2 * MIB))
        assert(await readAll())

        const tooMuch = { name: 'ResourceExhaustedError', message: /has no room for more of volumes: it keeps at most/ }
        await assert.rejects(files.put(randomFile(mesh, 10 * MIB), 'large'), tooMuch)
        await assert.rejects(
          remoteParallelMap(() => writeFileSync(files.path('large'), Buffer.alloc(10 * MIB)), [0], mesh.options()),
          tooMuch
        )
        assert.equal(await files.remove('/'), 12)
        assert.equal((await historyOf(mesh, files)).length, 12)
      }
    )
  })

  it('give up their history for room, the oldest first', () => {
    const flags = ['--volume-store', inGb(3)]
    return withMesh([{ flags }, { flags }], async mesh => {
      const files = newVolume(mesh)
      for (const letter of 'abcde') await files.put(Buffer.alloc(MIB, letter), 'file')
      await until(() => mesh.daemons.every(daemon => bytesIn(daemon) === 3 * MIB))
      const kept = await historyOf(mesh, files)
      assert.equal(kept.length, 2)
      await volumeCli(mesh, files, 'restore', 'file', '--version', kept[1].version).output()
      assert.equal((await textOf(files, 'file'))[0], 'c')
    })
  })

  it('are fetched from a node that only has them in its cache, when the DHT names it', () =>
    withMesh([{ name: 'a' }, { name: 'b' }, { name: 'c' }], async mesh => {
      const [files, source] = [newVolume(mesh), randomFile(mesh, 5 * MIB)]
      await files.put(source, 'file')
      await onEachNode(mesh, 3, () => files.path())
      const [keepers] = await keepersOf(mesh, files)
      const sent = async () =>
        (await mesh.status()).nodes.find(node => !keepers.includes(node.name)).counters.volumeBytesSent
      await until(async () => {
        for (let round = 0; round < 4; round++) rmSync(await files.fetch('file'))
        return (await sent()) > 0
      })
    }))

  for (const user of ['root', 'another user']) {
    /** A node of two CPUs, with a file that is larger than what each worker is owed. */
    const withLargeFile = (context, flags, test) => {
      requires(context, process.getuid?.() === 0 && spawnSync('setpriv', ['-V']).status === 0, 'root and setpriv')
      return withEmptyMesh(async mesh => {
        const [node, dist] = [join(mesh.dir, 'node'), join(mesh.dir, 'dist')]
        cpSync(process.execPath, node)
        cpSync(join(ROOT, 'dist'), dist, { recursive: true })
        chmodSync(mesh.dir, 0o777)
        const asUser = {
          node: ['setpriv', '--reuid=65534', '--regid=65534', '--clear-groups', node],
          cli: join(dist, 'cli.js')
        }
        await mesh.add({ cpus: 2, flags, ...(user === 'root' ? {} : asUser) })
        const files = newVolume(mesh)
        const source = randomFile(mesh, 0)
        writeFileSync(source, 'old')
        truncateSync(source, 130 * MIB)
        await files.put(source, 'folder/large')
        const sh = command => execFileSync('sh', ['-c', command], { cwd: files.path(), stdio: 'pipe' }).toString()
        const once = async fn => (await remoteParallelMap(fn, [0], mesh.options()))[0]
        /** Runs `test` while another worker has the file, and gives what that one reads afterwards. */
        const besideReader = async test => {
          const board = mesh.board()
          chmodSync(board.dir, 0o777)
          const reader = once(async () => {
            files.path()
            board.note('has it')
            await board.waitFor('read')
            return sh('head -c 3 folder/large')
          })
          await board.waitFor('has it')
          await test().finally(() => board.note('read'))
          return reader
        }
        await test({ files, sh, once, besideReader })
      })
    }

    it(`let any program of ${user} change a large file in place, unseen until it is committed`, function () {
      return withLargeFile(this, [], async ({ files, sh, once, besideReader }) => {
        const look = () => sh('head -c 3 folder/large; stat -c " %a %y" folder/large; stat -c %a folder')
        const before = await once(look)
        const spoil = 'cp -p folder/large was; printf bad 1<> folder/large; touch -r was folder/large; rm was'
        const seen = await besideReader(async () => {
          for (const command of [spoil, 'chmod 400 folder/large', `${spoil}; chmod 0 folder/large folder`]) {
            await assert.rejects(once(() => sh(`${command}; false`)))
            assert.equal(await once(look), before)
          }
          await once(() => sh('printf new 1<> folder/large'))
        })
        assert.deepEqual([seen, (await once(look)).slice(0, 3)], ['old', 'new'])
        assert.equal((await textOf(files, 'folder/large')).slice(0, 3), 'new')
      })
    })

    it(`share a large file between the workers of ${user} where room is short, and keep their writes apart`, function () {
      return withLargeFile(this, ['--volume-cache', '0'], async ({ files, sh, once, besideReader }) => {
        const path = () => files.path('folder/large')
        const seen = await besideReader(async () => {
          assert.equal(await once(() => statSync(path()).nlink > 1), true)
          const [{ modifiedAt }] = await files.list()
          await once(() => closeSync(openSync(path(), 'r+')))
          assert.deepEqual((await files.list())[0].modifiedAt, modifiedAt)
          for (const write of [writeFile, appendFile]) {
            await assert.rejects(
              once(() => write(path(), 'bad').then(() => Promise.reject(new Error('failed')))),
              /failed/
            )
          }
          const inPlace = () => sh('chmod u+w folder/large; printf new 1<> folder/large')
          await assert.rejects(once(inPlace), /has been changed in place.*raise --volume-cache/s)
          assert.equal(await once(() => sh('head -c 3 folder/large')), 'old')
          assert.equal((await textOf(files, 'folder/large')).slice(0, 3), 'old')
          await once(inPlace)
        })
        assert.deepEqual([seen, (await textOf(files, 'folder/large')).slice(0, 3)], ['old', 'new'])
      })
    })
  }

  it('find each call’s files among many, also after a burst that the kernel’s events may not cover', () =>
    withMesh([{}], async mesh => {
      const files = newVolume(mesh)
      const fn = at => {
        if (at > 0) return writeFileSync(files.path(`later/${at % 7}/${at}`), '')
        for (let file = 0; file < 9000; file++) writeFileSync(files.path(`burst-${file}`), '')
      }
      await remoteParallelMap(
        fn,
        Array.from({ length: 500 }, (_, at) => at),
        mesh.options()
      )
      assert.deepEqual([(await files.list()).length, (await files.list('later')).length], [9499, 499])
    }))

  it('are in the folder that a node or a client chooses, and move when the node chooses another', () =>
    withEmptyMesh(async mesh => {
      const [first, second, own] = ['first', 'second', 'own'].map(name => join(mesh.dir, name))
      writeFiles(first, { 'put by hand': 'at the node' })
      writeFiles(own, { 'from the client': 'at the client' })
      const daemon = await mesh.add({ name: 'a', flags: ['--shared-dir', first] })
      const script = mesh.script(
        `import fs from 'node:fs'
        const copy = () => fs.writeFileSync(shared.path('both'), fs.readdirSync(shared.path()).map(name => fs.readFileSync(shared.path(name))).join())
        await remoteParallelMap(copy, [0])
        console.log(await shared.fetch('both'))`,
        { env: { BURLA_SHARED_DIR: own } }
      )
      assert.equal(await script.output(), `${join(own, 'both')}\n`)
      await until(() => existsSync(join(first, 'both')))
      for (const dir of [own, first]) assert.equal(readFileSync(join(dir, 'both'), 'utf8'), 'at the client,at the node')
      assert.deepEqual([contentOf(daemon).length, contentOf(daemon, first).length], [0, 3])

      await daemon.stop()
      const moved = await mesh.add({ name: 'a', flags: ['--shared-dir', second, '--port', portOf(daemon)] })
      await until(() => existsSync(join(second, 'put by hand')))
      assert.deepEqual([contentOf(moved, first).length, contentOf(moved, second).length], [0, 3])
      assert.deepEqual(await namesIn(volume('shared', mesh.options())), ['both', 'from the client', 'put by hand'])
    }))

  it('lose nothing when someone clears a node’s folder, which then stays clear', () =>
    withEmptyMesh(async mesh => {
      const dir = join(mesh.dir, 'chosen')
      await mesh.add({ flags: ['--shared-dir', dir] })
      await mesh.add({ name: 'other' })
      const files = volume('shared', mesh.options())
      const names = ['one', 'two']
      const readEverywhere = () => onEachNode(mesh, 2, () => names.map(name => readFileSync(files.path(name), 'utf8')))
      for (const name of names) await files.put(Buffer.from(name), name)
      await until(() => names.every(name => existsSync(join(dir, name))))
      for (const name of names) rmSync(join(dir, name))
      assert.deepEqual(Object.values(await readEverywhere()), [names, names])
      await files.put(Buffer.from(''), 'later')
      await until(() => existsSync(join(dir, 'later')))
      assert.deepEqual(readdirSync(dir).sort(), ['.burla', 'later'])

      rmSync(dir, { recursive: true, maxRetries: 5 })
      assert.deepEqual(Object.values(await readEverywhere()), [names, names])
      assert.deepEqual(await namesIn(files), ['later', ...names])
    }))

  it('are used in place where every machine mounts one folder, and a machine that does not is told', () =>
    withEmptyMesh(async mesh => {
      const dir = join(mesh.dir, 'nfs')
      mkdirSync(dir)
      for (const name of ['a', 'b']) await mesh.add({ name, flags: ['--shared-dir', dir, '--nfs'] })
      await mesh.add({ name: 'apart' })
      const script = mesh.script(
        `import fs from 'node:fs'
        const named = volume('named')
        await named.put(Buffer.from('in'), 'input')
        const fn = async at => (fs.copyFileSync(await named.fetch('input'), shared.path('out', at)), shared.path())
        const dirs = await remoteParallelMap(fn, Array.from({ length: 20 }, (_, at) => at))
        console.log(JSON.stringify([[...new Set(dirs)], (await shared.list()).length, await named.remove('input')]))`,
        { env: { BURLA_SHARED_DIR: dir } }
      )
      assert.deepEqual(await script.json(), [[dir], 20, 1])
      assert.equal(readFileSync(join(dir, 'out', '7'), 'utf8'), 'in')
      assert.deepEqual([...mesh.daemons.flatMap(daemon => contentOf(daemon)), ...contentOf({}, dir)], [])
      assert.match(
        (await mesh.cli('volume', 'ls').ended).stderr,
        /a folder that they all mount \(--nfs\), and BURLA_SHARED_DIR is not set/
      )
      await assert.rejects(textOf(volume('named', mesh.options()), 'input'), { name: 'ConfigurationError' })
    }))
})
