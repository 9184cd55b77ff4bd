import assert from 'node:assert/strict'
import { BlindMesh, canMount } from '../../harness/hosts.js'
import { requires } from '../../harness/processes.js'
import { hasBubblewrap, MountlessMesh, projectsOn } from '../../harness/projects.js'

/** A file of 1 GB that takes no room makes the folder large. */
const MAKE_LARGE = "fs.writeFileSync('huge.bin', ''); fs.truncateSync('huge.bin', 2 ** 30)"

for (const [how, Mesh] of [
  ['mounts', BlindMesh],
  ['hooks', MountlessMesh]
]) {
  describe(`paths in a worker that has ${how}`, () => {
    before(function () {
      requires(this, canMount && (how === 'hooks' || hasBubblewrap), 'mount namespaces and bubblewrap')
    })
    const project = projectsOn(Mesh, {}, {})

    it('give the local answer, relative or absolute, to the function and to its child processes', async () => {
      const here = project({ 'data/a.txt': 'A', 'data/deep/é b.txt': 'B', 'run.sh': '#!/bin/sh\ncat "$1"\n' })
      const said = await here.run(`
        fs.chmodSync('run.sh', 0o755)
        fs.mkdirSync('empty')
        fs.symlinkSync('data', 'alias')
        const root = import.meta.dirname
        const look = async name => [
          fs.readFileSync(name, 'utf8'),
          await fs.promises.readFile(path.join(root, 'alias/a.txt'), 'utf8'),
          await new Promise(done => fs.readFile(new URL('data/deep/é b.txt', import.meta.url), 'utf8', (_, text) => done(text))),
          (await fs.createReadStream(path.resolve(name)).toArray()).join(),
          fs.readdirSync(root + '/data', { recursive: true, withFileTypes: true }).map(one => [one.parentPath, one.name, one.isFile()]).sort(),
          [process.cwd(), fs.realpathSync(name), fs.realpathSync.native(name), await fs.promises.realpath(root + '/empty')],
          [fs.existsSync(root + '/empty'), fs.existsSync('none'), fs.existsSync('../' + path.basename(root) + '/data'), fs.statSync(name).size, Math.floor(fs.statSync(name).mtimeMs)],
          await fs.promises.readFile(root + '/none').catch(error => [error.message, error.path]),
          execFileSync(root + '/run.sh', [path.resolve(name)], { encoding: 'utf8' }),
          execSync('./run.sh ' + name + '; ls ' + root + '/data', { encoding: 'utf8' }),
          execSync('cat a.txt', { cwd: root + '/data', encoding: 'utf8' })
        ]
        const names = ['data/a.txt', path.resolve('data/a.txt')]
        assert.deepEqual(await remoteParallelMap(look, names, { files: true }), await Promise.all(names.map(look)))
        await remoteParallelMap(i => {
          fs.writeFileSync(root + '/empty/own-' + i, 'own')
          execSync('echo child > ' + root + '/empty/child-' + i)
          fs.writeFileSync('../beside', '')
          fs.cpSync('data/deep', 'copy-' + i, { recursive: true })
        }, [0], { files: true })`)
      assert.match(said, /written ".*projects\/beside" outside the folder/)
      const made = Object.entries(here.files()).filter(([path]) => /-0/.test(path))
      assert.deepEqual(Object.fromEntries(made), {
        'copy-0/é b.txt': 'B',
        'empty/child-0': 'child\n',
        'empty/own-0': 'own'
      })
    })

    it(`let an addon use relative paths, and ${how === 'mounts' ? 'absolute ones too' : 'say why an absolute one fails'}`, async () => {
      const script = project().start(`
        import sharp from 'sharp'
        for (const folder of ['photos', 'small']) fs.mkdirSync(folder)
        await sharp({ create: { width: 8, height: 8, channels: 3, background: 'red' } }).toFile('photos/b c.png')
        const shrink = ([from, to]) => sharp(from).resize(4).toFile(to).then(info => info.width)
        const inputs = [['photos/b c.png', 'small/1.png'], [path.resolve('photos/b c.png'), path.resolve('small/2.png')]]
        const results = await remoteParallelMap(shrink, inputs, { files: true, returnExceptions: true })
        const [unasked] = await remoteParallelMap(shrink, inputs.slice(0, 1), { returnExceptions: true })
        console.log(JSON.stringify([...results.map(one => one.message ?? one), fs.readdirSync('small'), unasked.message]))`)
      const [relative, absolute, written, unasked] = await script.json()
      assert.equal(relative, 4)
      if (how === 'mounts') assert.equal(absolute, 4)
      else assert.match(absolute, /missing.*\n.*cannot mount folders.*relative paths only/)
      assert.deepEqual(written, how === 'mounts' ? ['1.png', '2.png'] : ['1.png'])
      assert.match(unasked, /missing.*\nThat file exists for this script.*pass files: true/)
    })

    it('show all of a large folder, and fetch only what is named or opened', async () => {
      const files = {
        'scans/1.txt': 'one',
        'scans/2.txt': 'two',
        'a/x': 'X',
        'a/y': 'Y',
        'b/z': 'Z',
        'b/w': 'W',
        log: '0'
      }
      const here = project({ ...files, 'model.bin': 'M', 'list.txt': 'b/w', 'read.sh': 'cat "$(cat list.txt)"' })
      const said = await here.run(`
        ${MAKE_LARGE}
        // A word that only the shell puts together is one that no hook sees.
        const unseen = name => execSync('cat "$(echo ' + [...name].reverse().join('') + ' | rev)" 2>&1 || true', { encoding: 'utf8' })
        const model = 'model.bin'
        const look = number => [
          unseen('scans/' + number + '.txt'),
          unseen(model),
          fs.readFileSync(['a', 'x'].join('/'), 'utf8'),
          execSync(['cat b', 'z'].join('/'), { encoding: 'utf8' }),
          fs.readdirSync('.', { withFileTypes: true }).filter(one => one.isFile() && /^h/.test(one.name)).map(one => fs.statSync(one.name).size),
          execSync('ls ' + 'A'.toLowerCase(), { encoding: 'utf8' })
        ]
        assert.deepEqual(await remoteParallelMap(look, [1, 2], { files: true }), [1, 2].map(look))
        const edit = () => {
          fs.appendFileSync('LOG'.toLowerCase(), '1')
          fs.writeFileSync('A/Y'.toLowerCase(), 'new')
          return execSync('sh read.sh', { encoding: 'utf8', stdio: 'pipe' })
        }
        assert.deepEqual(await remoteParallelMap(edit, [null], { files: true }), ['W'])
        fs.rmSync('huge.bin')`)
      assert.match(said, /offers 11 files \(1\.1 GB\).*only those that its calls name or open/)
      assert.match(said, /failed for want of "list\.txt".*starts again/)
      const { log, 'a/y': replaced } = here.files()
      assert.deepEqual([log, replaced], ['01', 'new'])
    })

    it('have /workspace/shared and the paths in volumes, however they are spelt', async () => {
      const here = project()
      const said = await here.run(
        `const spellings = {
          whole: i => fs.writeFileSync('/workspace/shared/whole-' + i, ''),
          parts: i => execSync('touch ' + path.join('/workspace', 'shared', 'parts-' + i)),
          made: i => fs.writeFileSync('/WORKSPACE/SHARED/made-'.toLowerCase() + i, '')
        }
        for (const write of Object.values(spellings)) await remoteParallelMap(write, [0, 1])
        const all = ['made-0', 'made-1', 'parts-0', 'parts-1', 'whole-0', 'whole-1']
        assert.deepEqual(fs.readdirSync('mine').filter(name => name !== '.burla'), all)
        assert.deepEqual(await remoteParallelMap(dir => fs.readdirSync(dir), ['/workspace/shared']), [all])

        await volume('scans').put(Buffer.from('scan'), 'day-1/a.txt')
        const options = { volumes: { '/no/such/data': volume('scans') }, returnExceptions: true }
        const read = name => fs.readFileSync('/no/such/data/' + name, 'utf8')
        const [found, missing] = await remoteParallelMap(read, ['day-1/a.txt', 'a.txt'], options)
        assert.equal(found, 'scan')
        assert.match(missing.message, /ENOENT.*\\nThe nearest file in the volume scans is "day-1\\/a.txt"/)
        await assert.rejects(volume('scans').fetch('day-1/b.txt'), /nearest file.*"day-1\\/a.txt"/)`,
        { env: { BURLA_SHARED_DIR: 'mine' } }
      )
      assert.match(said, /^(burla-node: a call has come to \/workspace\/shared by a path that was not seen.*\n){1,2}$/)
    })
  })
}
