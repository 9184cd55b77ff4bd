import assert from 'node:assert/strict'
import { cpSync, existsSync, mkdirSync, readdirSync, statSync, symlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { BlindMesh, canMount } from '../../harness/hosts.js'
import { requires, writeFiles } from '../../harness/processes.js'
import { Project, projectsOn } from '../../harness/projects.js'

const LIST = "() => fs.readdirSync('.', { recursive: true }).sort()"

describe('a job on nodes that cannot see its folder', () => {
  before(function () {
    requires(this, canMount, 'mount namespaces')
  })
  const project = projectsOn(BlindMesh, {}, {})

  it('takes all but what is left out, unless that is named, and says so once', async () => {
    const here = project({
      'a.txt': 'a',
      'data/in-gitignore.csv': 'b',
      'data/raw/x.tmp': 'c',
      'data/.hidden': 'd',
      'env/pyvenv.cfg': '',
      'secret/key': 'e',
      '.env': 'f',
      '.gitignore': 'data\n',
      '.burlaignore': '\uFEFF*.tmp\r\n/secret/\r\n'
    })
    writeFiles(project.mesh.dir, { 'outside/private': 'g' })
    symlinkSync(join(project.mesh.dir, 'outside'), join(here.dir, 'out-link'))
    symlinkSync('secret/key', join(here.dir, 'key-link'))
    symlinkSync('..', join(here.dir, 'data', 'circle'))
    const said = await here.run(`
      const seen = async files => (await remoteParallelMap(${LIST}, [0, 1, 2], { files }))[2]
      assert.deepEqual(await seen(true), ['a.txt', 'data', 'data/in-gitignore.csv', 'data/raw'])
      console.error('and then')
      assert.deepEqual(await seen(['.env', 'secret', '**/*.csv']), ['.env', 'data', 'data/in-gitignore.csv', 'secret', 'secret/key'])
      await assert.rejects(seen(['../x']), /is outside/)
      await assert.rejects(seen(['dta/**']), /has no "dta"/)
      await assert.rejects(seen('a.txt'), /files must be true, or a list/)`)
    assert.deepEqual(said.split('and then')[0].split('\n'), [
      `burla-node: the job offers 2 files (2 B) of ${here.dir}.`,
      'burla-node: A link that leads outside the folder is not followed: "out-link".',
      ''
    ])
  })

  it('has the outputs of each successful call in the folder before its result, and no others', async () => {
    const here = project({ 'in.txt': 'in', 'kept.txt': 'kept', 'edit.txt': 'old' })
    const said = await here.run(`
      const work = i => {
        const found = [fs.readFileSync('edit.txt', 'utf8'), fs.readdirSync('.').filter(name => name.endsWith('.txt')).length]
        fs.mkdirSync('out/none-' + i, { recursive: true })
        fs.writeFileSync('out/' + i, 'x'.repeat(i === 4 ? 3e6 : 1), { mode: 0o755 })
        fs.rmSync('kept.txt')
        if (i < 2) fs.writeFileSync('edit.txt', 'by ' + i)
        if (i % 2) throw new Error('odd')
        return found
      }
      let i = 0
      for await (const result of remoteParallelStream(work, [0, 1, 2, 3, 4, 5], { files: true, returnExceptions: true })) {
        if (i % 2 === 0) assert.deepEqual([result, fs.statSync('out/' + i).size], [['old', 3], i === 4 ? 3e6 : 1])
        i++
      }`)
    assert.deepEqual(readdirSync(join(here.dir, 'out')), ['0', '2', '4', 'none-0', 'none-2', 'none-4'])
    assert.equal(statSync(join(here.dir, 'out', '0')).mode & 0o100, 0o100)
    const { 'edit.txt': edited, ...rest } = here.files()
    assert.deepEqual([edited, Object.keys(rest)], ['by 0', ['in.txt', 'kept.txt', 'out/0', 'out/2', 'out/4']])
    assert.match(said, /^burla-node: the job offers.*\n$/)
  })

  it('overwrites nothing that its calls have not seen, and writes nothing outside the folder', async () => {
    const here = project({
      'mine.txt': 'before',
      '.env': 'settings',
      'run.log': 'earlier\n',
      '.burlaignore': '*.log\nold\n',
      old: 'x'
    })
    const outside = join(project.mesh.dir, 'elsewhere')
    mkdirSync(outside)
    symlinkSync(outside, join(here.dir, 'link'))
    writeFileSync(join(here.dir, 'raw'), 'raw', { mode: 0o444 })
    const script = here.start(`
      await remoteParallelMap(async i => {
        fs.writeFileSync('both.txt', 'by ' + i)
        fs.writeFileSync('same.txt', 'same')
        if (i > 0) return
        board.note('started')
        await board.waitFor('edited')
        fs.mkdirSync('link')
        for (const name of ['mine.txt', 'new.txt', '.env', 'old', 'raw', 'link/x']) fs.writeFileSync(name, 'output')
        fs.appendFileSync('run.log', 'later\\n')
        fs.symlinkSync('/etc/hostname', 'trap')
      }, [0, 1], { files: true })`)
    await script.board.waitFor('started')
    writeFiles(here.dir, { 'mine.txt': 'edited', 'new.txt': 'made' })
    script.board.note('edited')
    await script.output()
    const { 'both.txt': both, '.burlaignore': rules, ...rest } = here.files()
    assert.match(both + rules, /^by [01]\*/)
    assert.deepEqual(rest, {
      '.env': 'settings',
      '.env.from-job': 'output',
      'link.from-job/x': 'output',
      'mine.from-job.txt': 'output',
      'mine.txt': 'edited',
      'new.from-job.txt': 'output',
      'new.txt': 'made',
      old: 'output',
      raw: 'raw',
      'raw.from-job': 'output',
      'run.from-job.log': 'later\n',
      'run.log': 'earlier\n',
      'same.txt': 'same'
    })
    assert.deepEqual(readdirSync(outside), [])
    assert.match(script.stderr, /Two calls have written "both\.txt" differently/)
    assert.match(script.stderr, /"(mine|new)\.txt" has changed here since the job started.*"(mine|new)\.from-job\.txt"/)
    assert.match(script.stderr, /"trap" is not stored in the script’s folder: it is a symlink/)
  })

  it('gives a log that has grown since the job started as it was then', async () => {
    const said = await project({ 'run.log': 'started\n' }).run(`
      // As with 2>> run.log, the notice of the offer goes there.
      process.stderr.write = new Proxy(process.stderr.write, { apply: (...call) => (fs.appendFileSync('run.log', 'more\\n'), Reflect.apply(...call)) })
      assert.deepEqual(await remoteParallelMap(name => fs.readFileSync(name, 'utf8'), ['run.log'], { files: true }), ['started\\n'])`)
    assert.match(said, /^burla-node: the job offers.*\n$/)
  })

  it('gives each call of a pool the folder as it is then, and keeps what enter has written', async () => {
    const here = project({ 'n.txt': '0' })
    const said = await here.run(`
      class Counter {
        enter() { fs.writeFileSync('cache.bin', 'loaded') }
        next() { fs.writeFileSync('n.txt', String(Number(fs.readFileSync('n.txt')) + 1)) }
        read(name) { return fs.readFileSync(name, 'utf8') }
      }
      const counter = remoteClass(Counter, { files: true, maxContainers: 1 })()
      for (let i = 0; i < 3; i++) await counter.next.remote()
      fs.writeFileSync('late.txt', 'late')
      assert.deepEqual(await counter.read.map(['n.txt', 'late.txt', 'cache.bin']), ['3', 'late', 'loaded'])`)
    assert.deepEqual(here.files(), { 'cache.bin': 'loaded', 'late.txt': 'late', 'n.txt': '3' })
    assert.match(said, /^burla-node: the job offers.*\n$/)
  })

  it('keeps apart what programs write for calls that run at once', async () => {
    const here = project()
    await here.run(`
      const work = async i => {
        execSync('echo begun > ' + i)
        board.note('begun')
        while (board.notes('begun').length < 3) await new Promise(done => setTimeout(done, 20))
        if (i === 1) throw new Error('failed')
        execSync('echo ended >> ' + i)
      }
      await remoteParallelMap(work, [0, 1, 2], { files: true, concurrency: 2, returnExceptions: true })`)
    assert.deepEqual(here.files(), { 0: 'begun\nended\n', 2: 'begun\nended\n' })
  })

  it('takes its files along when it is detached, and gives its outputs to any later reader', async () => {
    const here = project({ 'in/a': 'a', 'in/b': 'b', 'note.txt': 'old' })
    const spawning = here.start(`
      const shout = remoteFunction(async name => {
        await board.waitFor('go')
        fs.writeFileSync(name === 'in/a' ? 'note.txt' : name, fs.readFileSync(name, 'utf8').toUpperCase())
      }, { files: true })
      await assert.rejects(shout.deploy('shout'), /deployment has no script/)
      console.log(JSON.stringify((await shout.spawnMap(['in/a', 'in/b'])).id))`)
    const id = await spawning.json()
    writeFiles(here.dir, { 'in/a': 'too late', 'note.txt': 'mine' })
    spawning.board.note('go')

    const reader = project()
    assert.match((await reader.cli(['jobs', 'get', id])).stderr, /has written "in\/b", "note\.txt".*--files \./)
    assert.equal((await reader.cli(['jobs', 'get', id, '--files', 'got'])).code, 0)
    assert.deepEqual(reader.files(), { 'got/in/b': 'B', 'got/note.txt': 'A' })
    await here.run(`
      for (const _ of [1, 2]) await Job.fromId('${id}').get({ files: '.' })
      const copy = remoteFunction((from, to) => fs.copyFileSync(from, to), { files: true })
      await (await copy.spawn('in/a', 'first')).get()
      await (await copy.spawn('first', 'second')).get()`)
    const copies = { first: 'too late', second: 'too late' }
    assert.deepEqual(here.files(), {
      'in/a': 'too late',
      'in/b': 'B',
      'note.txt': 'mine',
      'note.from-job.txt': 'A',
      ...copies
    })
  })

  it('names once what its calls have missed or left, if it has no files', async () => {
    const here = project({ 'a.txt': 'a', 'b b.txt': 'b', 'c.txt': 'c', 'd.csv': 'd', 'data/e': 'e', '.env': '' })
    const script = here.start(`
      const root = import.meta.dirname
      const step = async (fn, options) => {
        await remoteParallelMap(fn, [0, 1, 2, 3], { returnExceptions: true, ...options })
        console.error('--')
      }
      await step(() => [fs.existsSync('a.txt'), fs.existsSync(root + '/data/e'), fs.existsSync('nowhere')])
      await step(() => fs.readdirSync('.'))
      await step(() => execSync('cat "b b.txt" *.csv 2>/dev/null || true'))
      await step(() => execSync('cat "$(echo txt.c | rev)"', { stdio: 'pipe' }))
      await step(i => execSync('mkdir -p out; touch out/' + i))
      await step(() => (fs.writeFileSync('tmp', ''), fs.readFileSync('tmp'), fs.rmSync('tmp')))
      await step(() => fs.existsSync('.env'), { files: true })
      await (await remoteFunction(() => fs.existsSync('a.txt')).spawn()).get()`)
    await script.output()
    const missed = names =>
      `burla-node: calls have looked for ${names}, which is here but not on the workers. To give calls the files of this folder, pass files: true.\n`
    const said = script.stderr.split('--\n')
    assert.deepEqual(said.slice(0, 6), [
      missed('"a.txt", "data/e"'),
      missed('"."'),
      missed('"*.csv", "b b.txt"'),
      missed('"c.txt"'),
      'burla-node: calls have written "out/0", "out/1", "out/2", "out/3" in a scratch folder, which is thrown away. To get what calls write, pass files: true.\n',
      ''
    ])
    assert.match(said[6], /looked for "\.env".*did not go with the job/)
    assert.equal(said[7], missed('"a.txt"'))
  })

  it('gives a command what it names, and brings its outputs back', async () => {
    const here = project({
      '1.txt': 'one\n',
      'sub/2 b.txt': 'two\n',
      'unnamed.txt': 'stays\n',
      'lib/words.sh': 'word=got\n',
      'out/earlier': '',
      'copy.sh': '#!/bin/sh\n. lib/words.sh\ncp "$1" "$2" && echo $word $(ls)\n'
    })
    await here.run("fs.chmodSync('copy.sh', 0o755)")
    const copied = await here.cli(['map', '--', './copy.sh', '{}', 'out/{/}'], `1.txt\n${here.dir}/sub/2 b.txt\n`)
    assert.equal(copied.stdout, 'got 1.txt copy.sh lib out sub\n'.repeat(2), copied.stderr)
    assert.deepEqual(readdirSync(join(here.dir, 'out')), ['1.txt', '2 b.txt', 'earlier'])

    const hidden = ['--', 'sh', '-c', 'cat "$1.txt"', '_', '{}']
    const missing = await here.cli(['map', ...hidden], 'unnamed\n')
    assert.equal(missing.code, 1)
    assert.match(missing.stderr, /looked for "unnamed\.txt".*--files/)
    assert.equal((await here.cli(['map', '--files', '*.txt', ...hidden], 'unnamed\n')).stdout, 'stays\n')
    const none = await here.cli(['map', '--no-files', '--', 'touch', '{}'], 'lost\n')
    assert.match(none.stderr, /written "lost" in a scratch folder.*--no-files/)
    assert.equal(existsSync(join(here.dir, 'lost')), false)
  })

  it('works in the folder itself with no mesh, and on a node that really has it', async () => {
    const source = `
      const [inode] = await remoteParallelMap(() => fs.statSync('a.txt').ino, [0], { files: true })
      assert.equal(inode, fs.statSync('a.txt').ino)
      // A node that got no call may still be asking whether the script sees its file.
      const { until } = await import(${JSON.stringify(new URL('../../harness/processes.js', import.meta.url).href)})
      await until(() => fs.readdirSync('.').join() === '.main.mjs,a.txt,node_modules')`
    const alone = await project({ 'a.txt': 'a' }).run(source, { env: { BURLA_API_KEY: undefined } })
    assert.match(alone, /^burla-node: no mesh.*\n$/)
    const { mesh } = project
    const seen = {
      project: files => mesh.project(files, join(mesh.dir, 'seen')),
      board: () => mesh.board(),
      run: (...args) => mesh.run(...args)
    }
    assert.equal(await new Project(seen, { 'a.txt': 'a' }).run(source), '')
  })

  it('does not take a copy of the folder on a node for the folder', async () => {
    const here = project({ 'a.txt': 'stale' })
    for (const { process: daemon } of project.mesh.daemons)
      cpSync(join(here.dir, 'a.txt'), `/proc/${daemon.pid}/root${here.dir}/a.txt`, { preserveTimestamps: true })
    writeFileSync(join(here.dir, 'a.txt'), 'fresh')
    assert.equal((await here.cli(['map', '--', 'cat', '{}'], `a.txt\n${here.dir}/a.txt\n`)).stdout, 'freshfresh')
  })
})
