import assert from 'node:assert/strict'
import { readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { sharedLab, succeeded } from './lab.js'

const UNFIT = ['12:30.txt', 'what?.txt', 'CON.txt', 'dot.', 'space ']

describe('names that Windows cannot hold, under Wine', () => {
  const lab = sharedLab()

  it('stay in a volume, which a client gets the rest of, with an error that names them', async () => {
    const names = [...UNFIT, 'Twin.txt', 'twin.txt', 'Dir/a', 'dir/b', 'fine.txt']
    await lab.linuxToLinux().run(`
      for (const name of ${JSON.stringify(names)}) await volume('odd').put(Buffer.from(name), name)`)
    const project = lab.windowsToLinux()
    const { code, stderr } = await project.cli(['volume', 'get', '/', 'got', '-v', 'odd'])
    assert.equal(code, 1)
    assert.match(stderr, /"[^"]+" cannot be a file's name on this disk: Windows .*\nNor can it hold .*, 1 more/)
    const got = readdirSync(join(project.dir, 'got'), { recursive: true, withFileTypes: true }).filter(one =>
      one.isFile()
    )
    const paths = got.map(({ parentPath, name }) => join(parentPath, name))
    assert.equal(paths.length, 3)
    for (const path of paths) assert.equal(join(project.dir, 'got', readFileSync(path, 'utf8')), path)

    await project.run(`
      const odd = volume('odd')
      await assert.rejects(odd.fetch('/'), /cannot be a file's name/)
      for (const name of ${JSON.stringify(UNFIT)}) await assert.rejects(odd.fetch(name), error => error.message.includes(name))
      await assert.rejects(Promise.all([odd.fetch('Twin.txt'), odd.fetch('twin.txt')]), /"twin.txt".*"Twin.txt"/i)
      fs.writeFileSync(odd.path('new.txt'), 'new')
      await odd.commit()
      assert.equal((await odd.list()).length, ${names.length + 1})`)
  })

  it('keep a node from a job whose volume, files or package has one', async () => {
    const project = lab.linuxToWindows({
      'a.txt': '1',
      'A.txt': '2',
      'node_modules/odd/package.json': { name: 'odd', version: '1.0.0' },
      'node_modules/odd/index.js': 'exports.one = () => 1',
      'node_modules/odd/aux.js': ''
    })
    await project.run(`
      import odd from 'odd'
      await assert.rejects(remoteParallelMap(() => odd.one(), [0]), /package odd 1.0.0, "aux.js" cannot be/)
      await assert.rejects(remoteParallelMap(() => fs.readFileSync('a.txt'), [0], { files: true }), /"a.txt".*"a.txt"/i)
      const store = volume('timed')
      await store.put(Buffer.from('x'), '12:30.txt')
      await assert.rejects(remoteParallelMap(() => fs.readdirSync(store.path()), [0]), /"12:30.txt" cannot be/)
      assert.equal(fs.readFileSync(await store.fetch('12:30.txt'), 'utf8'), 'x')`)
  })

  it('fail the call that writes one', async () => {
    await lab.linuxToWindows().run(`
      const store = volume('written')
      const write = names => names.forEach(name => fs.writeFileSync(store.path(name), name))
      const errors = await remoteParallelMap(write, [['a:b'], ['nul'], ['x', 'X']], { returnExceptions: true })
      assert.deepEqual(errors.map(error => /^"(.*?)" cannot be/.exec(error.message)[1]), ['a:b', 'nul', 'X'])
      assert.deepEqual(await store.list(), [])`)
  })

  it('fail the job whose outputs have one, and leave the client’s files alone', async () => {
    const project = lab.windowsToLinux({ 'notes.txt': 'mine' })
    await project.run(`
      for (const name of ['a?.txt', 'NOTES.txt'])
        await assert.rejects(
          remoteParallelMap(name => fs.writeFileSync(name, 'theirs'), [name], { files: true }),
          error => error.message.includes(JSON.stringify(name) + ' cannot be'))
      assert.equal(fs.readFileSync('notes.txt', 'utf8'), 'mine')`)
  })

  it('leave a node able to keep volumes whose own names differ only by case', async () => {
    const project = lab.linuxToWindows()
    await project.run(
      "for (const name of ['Data', 'data', 'con']) await volume(name).put(Buffer.from(name), name + '-1')"
    )
    await lab.restartWorkstation()
    for (const name of ['Data', 'data', 'con']) {
      const listed = JSON.parse(succeeded(await lab.linuxToWindows().cli(['volume', 'ls', '-v', name, '--json'])))
      assert.deepEqual(
        listed.map(file => file.name),
        [`${name}-1`]
      )
    }
  })
})
