import assert from 'node:assert/strict'
import { cpSync, readFileSync, truncateSync } from 'node:fs'
import { join } from 'node:path'
import { PACKAGES } from '../harness/hosts.js'
import { packageAt, sharedLab, succeeded } from './lab.js'

/** `unit` is there in two versions, and its second has two users. */
const TWO_VERSIONS = {
  ...packageAt('node_modules/unit', '2.0.0', {}, 'exports.Unit = class {}; exports.version = 2'),
  ...packageAt('node_modules/@lab/new', '1.0.0', { unit: '2' }, "exports.make = () => new (require('unit').Unit)()"),
  ...packageAt('node_modules/old', '1.0.0', { unit: '1' }, "exports.version = () => require('unit').version"),
  ...packageAt('node_modules/old/node_modules/unit', '1.0.0', {}, 'exports.version = 1')
}

const textIn = (project, path) => readFileSync(join(project.dir, path), 'utf8')

describe('under Wine, which stands in for Windows', () => {
  const lab = sharedLab()

  for (const [way, title, platform] of [
    ['linuxToWindows', 'a Linux client with a Windows node', 'win32'],
    ['windowsToLinux', 'a Windows client with a Linux node', 'linux'],
    ['windowsToWindows', 'a Windows client with a Windows node', 'win32'],
    ['windowsAlone', 'a Windows client with no mesh', 'win32']
  ]) {
    describe(title, () => {
      it('ships packages, each with its own version of a dependency', async () => {
        const project = lab[way](TWO_VERSIONS)
        for (const name of ['p-limit', 'yocto-queue', 'dayjs'])
          cpSync(join(PACKAGES, 'node_modules', name), join(project.dir, 'node_modules', name), { recursive: true })
        await project.run(`
          import unit from 'unit'; import old from 'old'; import fresh from '@lab/new'
          import pLimit from 'p-limit'; import dayjs from 'dayjs'
          const fn = day => pLimit(1)(() =>
            [process.platform, unit.version, old.version(), fresh.make() instanceof unit.Unit, day.add(1, 'day').date()])
          assert.deepEqual(await remoteParallelMap(fn, [dayjs('2020-05-06')]), [['${platform}', 2, 1, true, 7]])`)
      })

      it('runs a pool whose function starts a job', async () => {
        await lab[way]().run(`
          const step = 3
          const outer = remoteFunction(x => remoteParallelMap(y => y + step, [x, 2 * x]))
          assert.deepEqual(await outer.remote(1), [4, 5])`)
      })

      it('ends calls at their time and memory limits, and goes on', async () => {
        await lab[way]().run(`
          const spin = () => { for (;;); }
          const hoard = () => { for (const kept = []; ; ) if (kept.length < 12) kept.push(Buffer.alloc(50e6, 1)) }
          const codesOf = async (fn, inputs, options) =>
            (await remoteParallelMap(fn, inputs, { returnExceptions: true, ...options })).map(error => error.code)
          assert.deepEqual(await codesOf(spin, [1, 2, 3], { timeoutMs: 200 }), Array(3).fill('FUNCTION_TIMEOUT'))
          for (const concurrency of [undefined, 2])
            assert.deepEqual(await codesOf(hoard, [1], { funcRam: 0.2, concurrency }), ['OUT_OF_MEMORY'])
          assert.deepEqual(await remoteParallelMap(x => x * 2, [1, 2], { funcRam: 0.2 }), [2, 4])`)
      })

      it('takes files along by the client’s paths, and brings outputs back', async () => {
        const project = lab[way]({ 'data/a.txt': 'a', 'data/b.txt': 'b', 'out/1.txt': 'earlier' })
        await project.run(
          `
          const inputs = [path.join('data', 'a.txt'), path.resolve('data/b.txt')]
          const [here, url] = [import.meta.dirname, new URL('data/a.txt', import.meta.url)]
          await remoteParallelMap(([file, at]) => {
            const texts = [file, path.resolve(file), path.join(here, 'data', 'b.txt'), url].map(one => fs.readFileSync(one))
            fs.writeFileSync(path.join(here, 'out', at + '.txt'), texts.join(''))
          }, inputs.map((file, at) => [file, at]), { files: true })`
        )
        assert.deepEqual([textIn(project, 'out/0.txt'), textIn(project, 'out/1.txt')], ['aaba', 'bbba'])
      })

      it('fetches the files of a large folder as calls open them', async () => {
        const project = lab[way]({ 'big.bin': '', 'data/a1.txt': 'one', 'data/a2.txt': 'two', 'data/a3.txt': 'old' })
        truncateSync(join(project.dir, 'big.bin'), 200e6)
        await project.run(`
          const [seen] = await remoteParallelMap(() => {
            const [dir, big] = ['atad', 'nib.gib'].map(name => [...name].reverse().join(''))
            const kinds = fs.readdirSync(dir, { withFileTypes: true }).map(entry => entry.isFile())
            const names = fs.readdirSync(dir, { recursive: true }).sort()
            const stats = fs.statSync(big)
            fs.writeFileSync('draft', 'new')
            fs.renameSync('draft', path.join(dir, names[2]))
            fs.appendFileSync(path.join(dir, names[1]), '+')
            return [kinds, names, stats.isFile(), stats.size, fs.readFileSync(path.join(dir, names[0]), 'utf8')]
          }, [0], { files: true })
          assert.deepEqual(seen, [[true, true, true], ['a1.txt', 'a2.txt', 'a3.txt'], true, 200e6, 'one'])`)
        assert.deepEqual([textIn(project, 'data/a2.txt'), textIn(project, 'data/a3.txt')], ['two+', 'new'])
      })

      it('reads, replaces and removes the files of volumes', async () => {
        await lab[way]().run(`
          const store = volume('${way}')
          await store.put(Buffer.from('first'), 'in/a.txt')
          await store.put(Buffer.alloc(5e6, 7), 'in/large.bin')
          const held = fs.openSync(await store.fetch('in/a.txt'))
          await remoteParallelMap(() => {
            fs.appendFileSync(store.path('in/a.txt'), ' ' + fs.readFileSync(store.path('in/large.bin')).length)
            fs.rmSync(store.path('in/large.bin'))
            fs.mkdirSync('/workspace/shared/${way}', { recursive: true })
            fs.writeFileSync('/workspace/shared/${way}/b.txt', 'by path')
          }, [0])
          assert.equal(fs.readFileSync(await store.fetch('in/a.txt'), 'utf8'), 'first 5000000')
          assert.equal(fs.readFileSync(held, 'utf8'), 'first')
          assert.deepEqual((await store.list()).map(file => file.name), ['in/a.txt'])
          assert.equal(fs.readFileSync(await shared.fetch('${way}/b.txt'), 'utf8'), 'by path')`)
      })

      it('gives commands their inputs as text, and their files', async () => {
        const copy = "const [, , from, to] = process.argv; require('fs').copyFileSync(from, to); console.log(to)"
        const project = lab[way]({ 'copy.cjs': copy, 'in/a & b.txt': 'a' })
        const input = way.startsWith('windows') ? 'in\\a & b.txt\r\n' : 'in/a & b.txt\n'
        const printed = succeeded(await project.cli(['map', '--', 'node', 'copy.cjs', '{}', '{/.}.out'], { input }))
        assert.equal(printed, 'a & b.out\n')
        assert.equal(textIn(project, 'a & b.out'), 'a')
      })

      if (way === 'windowsAlone') return

      it('keeps a detached job with its package and files for a later script', async () => {
        const project = lab[way]({ ...TWO_VERSIONS, 'in.txt': 'x' })
        const { stdout } = await project.run(`
          import old from 'old'
          const fn = n => { fs.writeFileSync(n + '.txt', fs.readFileSync('in.txt', 'utf8') + n); return n + old.version() }
          console.log((await remoteFunction(fn, { files: true }).spawnMap([1, 2])).id)`)
        await project.run(`assert.deepEqual(await Job.fromId('${stdout.trim()}').get({ files: 'got' }), [2, 3])`)
        assert.equal(textIn(project, 'got/2.txt'), 'x2')
      })
    })
  }
})
