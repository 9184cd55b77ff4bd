import assert from 'node:assert/strict'
import { execFileSync } from 'node:child_process'
import {
  appendFileSync,
  chmodSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  statSync,
  symlinkSync,
  utimesSync,
  writeFileSync
} from 'node:fs'
import { writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import {
  ConfigurationError,
  currentCall,
  FileNotFoundError,
  remoteClass,
  remoteFunction,
  remoteParallelMap,
  volume
} from 'burla-node'
import { sharedMesh } from '../harness/mesh.js'
import { until, writeFiles } from '../harness/processes.js'
import {
  contentOf,
  historyOf,
  MIB,
  namesIn,
  newVolume,
  onEachNode,
  randomFile,
  textOf,
  volumeCli
} from '../harness/volumes.js'

describe('volumes', () => {
  const lab = sharedMesh({ name: 'a' }, { name: 'b' }, { name: 'c' })
  const map = (fn, inputs, options) => remoteParallelMap(fn, inputs, lab.mesh.options(options))
  const once = async (fn, options) => (await map(fn, [0], options))[0]
  const range = count => Array.from({ length: count }, (_, at) => at)

  it('show what one job wrote to the next on every node, and to the client', async () => {
    const files = newVolume(lab.mesh)
    await map(at => writeFile(files.path(`out/${at}.txt`), `${at}`), range(60))
    const sum = () =>
      readdirSync(files.path('out')).reduce((all, name) => all + Number(readFileSync(files.path('out', name))), 0)
    assert.deepEqual(await onEachNode(lab.mesh, 3, sum), { a: 1770, b: 1770, c: 1770 })
    assert.equal(await textOf(files, 'out/59.txt'), '59')
    assert.equal(readdirSync(await files.fetch('out')).length, 60)
    const [{ name, bytes, modifiedAt }] = await files.list('out/10.txt')
    assert.deepEqual([name, bytes, modifiedAt instanceof Date], ['out/10.txt', 2, true])
  })

  it('commit what a call overwrites, appends to, renames, deletes or has another program write', async () => {
    const files = newVolume(lab.mesh)
    const source = lab.mesh.project({
      'in/over': 'old',
      'in/log': 'one',
      'in/from': 'moved',
      'in/gone/file': '',
      'in/same size': 'aaa'
    })
    await files.put(join(source, 'in'))
    await once(() => {
      writeFileSync(files.path('over'), 'new')
      appendFileSync(files.path('log'), ' two')
      renameSync(files.path('from'), files.path('déjà vu/to'))
      rmSync(files.path('gone'), { recursive: true })
      execFileSync(
        'sh',
        ['-c', 'printf bbb > "same size"; mkdir -p x/y; : > x/y/empty; echo "echo ran" > run; chmod +x run'],
        { cwd: files.path() }
      )
    })
    assert.deepEqual(await namesIn(files), ['déjà vu/to', 'log', 'over', 'run', 'same size', 'x/y/empty'])
    const texts = await Promise.all(
      ['déjà vu/to', 'log', 'over', 'same size', 'x/y/empty'].map(name => textOf(files, name))
    )
    assert.deepEqual(texts, ['moved', 'one two', 'new', 'bbb', ''])
    const seen = await onEachNode(lab.mesh, 3, () => [
      existsSync(files.path('from')),
      execFileSync('sh', ['-c', files.path('run')]).toString()
    ])
    assert.deepEqual(Object.values(seen), Array(3).fill([false, 'ran\n']))
  })

  it('drop the files of calls that throw, crash or time out, and keep those of their neighbours', async () => {
    const files = newVolume(lab.mesh)
    await files.put(Buffer.from('accepted'), 'kept')
    const fn = async at => {
      if (readFileSync(files.path('kept'), 'utf8') !== 'accepted') return 'saw a failed call’s file'
      writeFileSync(files.path(`${at}`), '')
      if (at % 10 !== 7) return at
      writeFileSync(files.path('kept'), 'spoilt')
      if (at === 37) process.exit(1)
      if (at === 1007) await sleep(60_000)
      throw new Error('no')
    }
    const outcomes = [
      ...(await map(fn, range(100), { returnExceptions: true })),
      ...(await map(fn, [1007], { returnExceptions: true, timeoutMs: 300 }))
    ]
    const good = range(100).filter(at => at % 10 !== 7)
    assert.deepEqual(
      outcomes.filter(outcome => !(outcome instanceof Error)),
      good
    )
    assert.deepEqual(await namesIn(files), [...good.map(String), 'kept'].sort())
    assert.equal(await textOf(files, 'kept'), 'accepted')
  })

  it('give a retry none of what its failed attempt left', async () => {
    const files = newVolume(lab.mesh)
    const fn = () => {
      appendFileSync(files.path('attempts'), `${currentCall().attempt}`)
      if (currentCall().attempt < 3) throw new Error('again')
    }
    await once(fn, { retries: 2 })
    assert.equal(await textOf(files, 'attempts'), '3')
  })

  it('show a later call no folder that a failed one has made', async () => {
    const files = newVolume(lab.mesh)
    const pool = remoteFunction(
      mustFail => {
        mkdirSync(files.path('out/part'))
        if (mustFail) throw new Error('failed')
      },
      lab.mesh.options({ maxContainers: 1 })
    )
    for (let again = 0; again < 2; again++) await assert.rejects(pool.remote(true), /failed/)
    await pool.remote(false).finally(() => pool.close())
    const seen = await onEachNode(lab.mesh, 3, () => readdirSync(files.path()))
    assert.deepEqual(Object.values(seen), [[], [], []])
  })

  it('never show half a file, to a reader on the same node either', async () => {
    const [files, board] = [newVolume(lab.mesh), lab.mesh.board()]
    await files.put(Buffer.from('whole'), 'file')
    const writing = once(
      async () => {
        writeFileSync(files.path('file'), 'ha')
        board.note('begun')
        await board.waitFor('go')
        appendFileSync(files.path('file'), 'lf and half')
      },
      { funcCpu: 0.1 }
    )
    await board.waitFor('begun')
    const read = () => readFileSync(files.path('file'), 'utf8')
    assert.deepEqual(await onEachNode(lab.mesh, 3, read, { funcCpu: 0.6 }), { a: 'whole', b: 'whole', c: 'whole' })
    assert.equal(await textOf(files, 'file'), 'whole')
    board.note('go')
    await writing
    assert.equal(await textOf(files, 'file'), 'half and half')
  })

  it('commit a batch’s files with its results', async () => {
    const files = newVolume(lab.mesh)
    const fn = batch => {
      for (const at of batch) writeFileSync(files.path(at), '')
      if (batch.includes(9)) throw new Error('nine')
      return batch
    }
    const outcomes = await map(fn, range(12), { batch: { maxBatchSize: 4 }, returnExceptions: true })
    assert.deepEqual(await namesIn(files), outcomes.filter(Number.isInteger).map(String).sort())
    assert(outcomes[9] instanceof Error && outcomes[0] === 0)
  })

  it('bring a warm worker up to date for each call, and commit what enter and exit write', async () => {
    const files = newVolume(lab.mesh)
    class Counter {
      enter() {
        writeFileSync(files.path('entered'), '')
      }
      add() {
        writeFileSync(files.path('count'), `${Number(readFileSync(files.path('count'))) + 1}`)
      }
      exit() {
        writeFileSync(files.path('exited'), '')
      }
    }
    const counter = remoteClass(Counter, lab.mesh.options({ minContainers: 3 }))()
    await files.put(Buffer.from('0'), 'count')
    for (let call = 0; call < 12; call++) await counter.add.remote()
    assert.equal(await textOf(files, 'count'), '12')
    await files.put(Buffer.from('100'), 'count')
    await counter.add.remote()
    await counter.close()
    assert.deepEqual([await textOf(files, 'count'), await namesIn(files)], ['101', ['count', 'entered', 'exited']])
  })

  it('keep what a call commits before it fails, and show a nested job its parent’s files', async () => {
    const files = newVolume(lab.mesh)
    const parent = async () => {
      writeFileSync(files.path('given'), '21')
      await remoteParallelMap(
        () => writeFileSync(files.path('doubled'), `${2 * readFileSync(files.path('given'), 'utf8')}`),
        [0]
      )
      await files.reload()
      await files.put(Buffer.from(readFileSync(files.path('doubled'))), 'saved')
      await files.remove('given')
      await files.commit()
      await files.put(Buffer.from(''), 'lost')
      throw new Error('late')
    }
    await assert.rejects(once(parent), /late/)
    assert.deepEqual([await namesIn(files), await textOf(files, 'saved')], [['doubled', 'saved'], '42'])
  })

  it('commit a detached job’s files before its result can be read', async () => {
    const files = newVolume(lab.mesh)
    const job = await remoteFunction(at => writeFileSync(files.path(at), ''), lab.mesh.options()).spawnMap(range(50))
    await job.get()
    assert.equal((await files.list()).length, 50)
  })

  it('attach a volume that the function names only as it runs', async () => {
    const files = newVolume(lab.mesh)
    await files.put(Buffer.from('here'), 'file')
    assert.deepEqual(await map(name => readFileSync(volume(name).path('file'), 'utf8'), [files.name]), ['here'])
    const { name } = files
    assert.equal(
      await once(async () => readFileSync((await import('burla-node')).volume(name).path('file'), 'utf8')),
      'here'
    )
  })

  it('give a lazy volume’s workers only what they fetch', async () => {
    const files = newVolume(lab.mesh, { lazy: true })
    await files.put(join(lab.mesh.project({ 'in/a/1': 'one', 'in/a/2': 'two', 'in/b': 'three', 'in/c': '' }), 'in'))
    const seen = await once(async () => {
      const before = readdirSync(files.path())
      const fetched = readdirSync(await files.fetch('a'))
      await files.remove('c')
      const missing = await files.fetch('nothing').catch(error => error instanceof FileNotFoundError)
      return [before, fetched, readdirSync(files.path()), missing, (await files.list()).length]
    })
    assert.deepEqual(seen, [[], ['1', '2'], ['a'], true, 4])
    assert.deepEqual(await namesIn(files), ['a/1', 'a/2', 'b'])
  })

  it('let no name or symlink lead out', async () => {
    const [files, outside] = [newVolume(lab.mesh), lab.mesh.project({ secret: 'secret' })]
    for (const name of ['../x', 'a/../../x', 'a\\..\\x', '.burla/x', 'a\0']) {
      assert.throws(() => files.path(name), ConfigurationError)
      await assert.rejects(files.put(Buffer.from(''), name), ConfigurationError)
    }
    assert.throws(() => volume('../up'), ConfigurationError)
    await files.put(Buffer.from('inside'), 'folder/secret')
    const lines = []
    const link = () => {
      rmSync(files.path('folder'), { recursive: true, force: true })
      symlinkSync(outside, files.path('folder'))
      symlinkSync(join(outside, 'secret'), files.path('link'))
    }
    await once(link, { onLog: ({ text }) => lines.push(text) })
    assert.deepEqual(await files.list(), [])
    assert.match(lines.join(), /"link" is not stored in the volume \w+: it is a symlink/)
    await assert.rejects(
      once(() => (link(), Promise.reject(new Error('undone')))),
      /undone/
    )
    await files.put(Buffer.from('again'), 'folder/secret')
    await onEachNode(lab.mesh, 3, () => files.path())
    assert.equal(readFileSync(join(outside, 'secret'), 'utf8'), 'secret')
    await assert.rejects(
      once(() => writeFileSync(join(files.path(), 'a\\b'), '')),
      /cannot be stored in the volume .* backslash/
    )
  })

  it('say what is wrong with a missing file or a bad option', async () => {
    const files = newVolume(lab.mesh)
    await assert.rejects(files.fetch('nothing'), {
      name: 'FileNotFoundError',
      code: 'FILE_NOT_FOUND',
      message: /has no file or folder "nothing"/
    })
    await assert.rejects(
      files.put('some text', 'name'),
      /"[^"]*some text" does not exist. To store text, pass it as a Buffer/
    )
    await assert.rejects(files.remove(''), /needs a name/)
    assert.equal(await files.remove('nothing'), 0)
    assert.throws(() => volume('x', { lazzy: true }), /Did you mean lazy/)
    for (const volumes of [
      { data: files },
      { '/data': 'name' },
      { '/': files },
      { '/.burla/kit': files },
      { '/a': files, '/a/': files }
    ])
      await assert.rejects(
        once(() => {}, { volumes }),
        /volumes must be an object such as/
      )
  })

  it('commit what a script writes before its next job and when it ends, and undo no later change', async () => {
    const { name } = newVolume(lab.mesh)
    const run = source => lab.mesh.script(`import fs from 'node:fs'; const files = volume('${name}'); ${source}`).json()
    const first = await run(`
      fs.writeFileSync(files.path('input'), 'from the script')
      const [seen] = await remoteParallelMap(() => fs.readFileSync(files.path('input'), 'utf8'), [0])
      fs.writeFileSync(files.path('last'), 'at the end')
      console.log(JSON.stringify(seen))`)
    const files = volume(name, lab.mesh.options())
    assert.deepEqual([first, await textOf(files, 'last')], ['from the script', 'at the end'])
    await files.remove('input')
    await files.put(Buffer.from('newer'), 'last')
    const second = await run(`
      const before = fs.readdirSync(files.path())
      await files.commit()
      await files.reload()
      console.log(JSON.stringify([before, fs.readdirSync(files.path()), fs.readFileSync(files.path('last'), 'utf8')]))`)
    assert.deepEqual(second, [['input', 'last'], ['last'], 'newer'])
    assert.deepEqual(await namesIn(files), ['last'])
  })

  it('commit a change that keeps a file’s size and time, from a call or a script', async () => {
    const files = newVolume(lab.mesh)
    const sh = (command, cwd = files.path()) => execFileSync('sh', ['-c', command], { cwd }).toString()
    await once(() => sh('for name in a b c; do echo $name > $name; done; touch -d 2001-01-01 a b c'))
    await once(() => sh('cp -p b a'))
    assert.equal(await textOf(files, 'a'), 'b\n')
    sh('cp -p c a', await files.fetch('/'))
    await files.commit()
    assert.equal(await once(() => sh('cat a')), 'c\n')
  })

  it('give a file one time on all nodes', async () => {
    const files = newVolume(lab.mesh)
    const look = () => statSync(files.path('file')).mtimeMs
    for (const change of [path => writeFileSync(path, ''), path => utimesSync(path, 0, new Date(4e12 + 123))]) {
      await once(() => change(files.path('file')))
      const [{ modifiedAt }] = await files.list()
      const times = [...Object.values(await onEachNode(lab.mesh, 3, look)), statSync(await files.fetch('file')).mtimeMs]
      assert.deepEqual(times, Array(4).fill(modifiedAt.getTime()))
    }
  })

  it('never give a call a damaged copy, and mend it', async () => {
    const [files, text] = [newVolume(lab.mesh), `sound ${Math.random()}`]
    await files.put(Buffer.from(text), 'file')
    const copy = lab.mesh.daemons.flatMap(daemon => contentOf(daemon)).find(path => `${readFileSync(path)}` === text)
    const { mtime } = statSync(copy)
    chmodSync(copy, 0o644)
    writeFileSync(copy, 'spoil', { flag: 'r+' })
    utimesSync(copy, mtime, mtime)
    const seen = await onEachNode(lab.mesh, 3, () => readFileSync(files.path('file'), 'utf8'))
    assert.deepEqual([...Object.values(seen), readFileSync(copy, 'utf8')], Array(4).fill(text))
  })

  it('keep what a call overwrites or removes without having seen it, and say so', async () => {
    const files = newVolume(lab.mesh)
    for (const name of ['edited', 'deleted']) await files.put(Buffer.from('first'), name)
    const script = lab.mesh.script(`
      import fs from 'node:fs'
      const files = volume('${files.name}')
      await remoteParallelMap(async () => {
        fs.appendFileSync(files.path('edited'), ' and the call’s')
        fs.rmSync(files.path('deleted'))
        board.note('changed')
        await board.waitFor('go')
      }, [0])`)
    await script.board.waitFor('changed')
    for (const name of ['edited', 'deleted']) await files.put(Buffer.from('meanwhile'), name)
    script.board.note('go')
    const { stderr } = await script.ended
    assert.match(stderr, /has had a conflict at "edited"/)
    assert.match(stderr, /A removal has left "deleted"/)
    assert.deepEqual(
      [await textOf(files, 'edited'), await textOf(files, 'deleted')],
      ['first and the call’s', 'meanwhile']
    )
    const states = (await historyOf(lab.mesh, files, 'edited')).map(({ state, bytes }) => [state, bytes])
    assert.deepEqual(states, [
      ['conflict', 9],
      ['replaced', 5]
    ])
  })

  it('work with no mesh, from one script to the next', async () => {
    const env = { BURLA_API_KEY: '', BURLA_HOME: join(lab.mesh.dir, 'alone') }
    const run = source => lab.mesh.script(`import fs from 'node:fs'; ${source}`, { env }).output()
    await run(`await remoteParallelMap(at => fs.writeFileSync(shared.path('n' + at), 'v' + at), [1, 2])`)
    assert.equal(
      await run(`console.log(fs.readFileSync(await shared.fetch('n2'), 'utf8'), (await shared.list()).length)`),
      'v2 2\n'
    )
    await until(() => !readdirSync(env.BURLA_HOME, { recursive: true }).some(path => /work\/./.test(path)))
  })

  it('keep what they have when a large file is put with no mesh', async () => {
    const env = { BURLA_API_KEY: '', BURLA_HOME: join(lab.mesh.dir, 'alone-large') }
    const [small, large] = [100, 9 * MIB].map(bytes => JSON.stringify(randomFile(lab.mesh, bytes)))
    const source = `import fs from 'node:fs'
      await shared.put(${small}, 'small')
      await shared.put(${large}, 'large')
      for (const name of ['small', 'large']) console.log(fs.statSync(await shared.fetch(name)).size)`
    assert.equal(await lab.mesh.script(source, { env }).output(), `100\n${9 * MIB}\n`)
    assert(!readdirSync(env.BURLA_HOME, { recursive: true }).some(path => path.includes('damaged')))
  })

  describe('from the command line', () => {
    it('are stored, listed, got and removed, and only changed chunks travel', async () => {
      const { mesh } = lab
      const { name } = newVolume(mesh)
      const run = (...args) => mesh.cli('volume', ...args, '--volume', name)
      const dir = mesh.project({ 'data/mes données/é 1.txt': 'un', 'data/empty': '', 'data/\x1b[31mred': 'x' })
      renameSync(randomFile(mesh, 5 * MIB + 5), join(dir, 'data', 'large'))
      symlinkSync('/etc/hostname', join(dir, 'data', 'link'))
      const put = await run('put', join(dir, 'data')).ended
      assert.deepEqual(
        [put.stdout, /link" is left out: it is a symlink/.test(put.stderr)],
        ['Stored 4 files, 5.2 MB.\n', true]
      )
      assert.equal((await run('put', join(dir, 'data'), '--json').json()).movedBytes, 0)
      const listing = await run('ls').output()
      assert.match(listing, /^data\/mes données\/é 1.txt +2 B +20\S+ \S+ +[abc], [abc]$/m)
      assert(!listing.includes('\x1b'))

      const out = join(dir, 'out')
      assert.equal((await run('get', 'data', out, '--json').json()).movedBytes, 5 * MIB + 8)
      writeFileSync(join(dir, 'data', 'large'), 'changed', { flag: 'r+' })
      assert.equal((await run('put', join(dir, 'data', 'large'), 'data/', '--json').json()).movedBytes, MIB)
      assert.equal((await run('get', 'data', out, '--json').json()).movedBytes, MIB)
      for (const file of ['large', 'empty', 'mes données/é 1.txt'])
        assert(readFileSync(join(out, file)).equals(readFileSync(join(dir, 'data', file))))

      assert.match((await run('rm', 'data').ended).stderr, /is a folder. To remove it with its files, pass --recursive/)
      assert.equal(await run('rm', '-r', 'data').output(), 'Removed 4 files.\n')
      const { code, stderr } = await run('get', 'data').ended
      assert.deepEqual([code, stderr], [1, `burla-node: the volume ${name} has no file or folder "data".\n`])
    })

    it('are restored after they were replaced or removed, by file or by folder', async () => {
      const files = newVolume(lab.mesh)
      const run = (...args) => volumeCli(lab.mesh, files, ...args)
      const texts = () => Promise.all(['in/a', 'in/b'].map(name => textOf(files, name)))
      for (const text of ['b1', 'a1', 'b1', 'a2', 'b2']) await files.put(Buffer.from(text), `in/${text[0]}`)
      assert.match((await run('rm', '-r', '').ended).stderr, /a name is empty/)
      await files.remove('in')
      const kept = await historyOf(lab.mesh, files, 'in')
      assert.deepEqual(
        kept.map(({ name, state }) => `${name} ${state}`),
        ['in/a removed', 'in/a replaced', 'in/b removed', 'in/b replaced']
      )
      assert.deepEqual([await run('restore', 'in').output(), await texts()], ['Restored 2 files.\n', ['a2', 'b2']])
      await run('restore', 'in', '--version', kept[1].version).output()
      assert.deepEqual(await texts(), ['a1', 'b1'])
      await run('restore', 'in/b').output()
      assert.deepEqual(await texts(), ['a1', 'b2'])
      assert.match((await run('restore', 'in/a', '--version', 'x').ended).stderr, /"in\/a" has no version "x"/)
    })

    it('are not got through a symlink in the target', async () => {
      const files = newVolume(lab.mesh)
      await files.put(Buffer.from('new'), 'folder/file')
      const dir = lab.mesh.project({})
      writeFiles(dir, { 'outside/file': 'untouched', 'out/other': '' })
      symlinkSync(join(dir, 'outside'), join(dir, 'out', 'folder'))
      const { stderr } = await lab.mesh.cli('volume', 'get', '/', join(dir, 'out'), '-v', files.name).ended
      assert.match(stderr, /a file or symlink is where its folder should be/)
      assert.deepEqual(
        [statSync(join(dir, 'outside', 'file')).size, readdirSync(join(dir, 'out')).sort()],
        [9, ['folder', 'other']]
      )
    })
  })
})
