import assert from 'node:assert/strict'
import { existsSync, readdirSync, symlinkSync } from 'node:fs'
import { join } from 'node:path'
import { BlindMesh, PACKAGES, TSX } from '../../harness/hosts.js'
import { requires } from '../../harness/processes.js'
import { LAB_PACKAGES } from './lab-packages.js'

const COMPARE = `
  async function same(fn, inputs = [1, 2]) {
    const remote = await remoteParallelMap(fn, inputs)
    const local = []
    for (const input of inputs) local.push(await fn(input))
    assert.deepEqual(remote, local)
    compared++
  }
  let compared = 0`
const ESM = `import assert from 'node:assert/strict'; import { remoteParallelMap } from 'burla-node'; ${COMPARE}`
const CJS = `const assert = require('node:assert/strict'); const { remoteParallelMap } = require('burla-node'); ${COMPARE}`

const POPULAR = `
  import _ from 'lodash'
  import { camelCase, memoize } from 'lodash-es'
  import dayjs from 'dayjs'
  import 'dayjs/locale/fr.js'
  import { addDays } from 'date-fns/addDays'
  import { z } from 'zod'
  import Decimal from 'decimal.js'
  import * as yaml from 'js-yaml'
  import Papa from 'papaparse'
  import { marked } from 'marked'
  import { v5 } from 'uuid'
  import semver from 'semver'
  import * as R from 'ramda'
  import pLimit from 'p-limit'
  async function main() {
    await same(x => _.chunk(_.range(5), x))
    await same(camelCase, ['foo bar', 'a-b'])
    const square = memoize(x => x * x)
    await same(x => square(x) + _.sum([x]))
    await same(x => dayjs('2020-01-31').add(x, 'month').locale('fr').format('MMMM'))
    await same(x => addDays(new Date(0), x))
    await same(x => z.object({ n: z.number().max(1) }).safeParse({ n: x }).success)
    const third = new Decimal(1).div(3)
    await same(x => third.times(x), [1, new Decimal('2.5')])
    await same(x => yaml.load(yaml.dump({ list: [x] })))
    await same(x => Papa.parse('a,b\\n1,' + x, { header: true }).data)
    await same(x => marked.parse('# ' + x))
    await same(x => v5('name' + x, v5.DNS))
    await same(x => semver.inc(x + '.2.3', 'minor'))
    await same(R.pipe(R.add(1), R.multiply(2)))
    await same(x => Promise.all([1, 2].map(y => pLimit(1)(() => x + y))))
    console.log(compared)
  }
  main()`

describe('packages reach a node that has nothing installed', () => {
  let mesh
  before(async () => (mesh = await BlindMesh.start({ cpus: 1 })))
  after(() => mesh?.stop())

  function project(files) {
    const dir = mesh.project(files)
    for (const name of readdirSync(join(PACKAGES, 'node_modules')))
      symlinkSync(join(PACKAGES, 'node_modules', name), join(dir, 'node_modules', name), 'junction')
    return dir
  }

  const run = (file, source, runner = [process.execPath]) =>
    mesh.run([...runner, file], { cwd: project({ [file]: source, 'package.json': {} }) })

  it('thirteen popular ones, from an ES module', async () =>
    assert.equal(await run('main.mjs', ESM + POPULAR).json(), 14))
  it('the same, compiled to CommonJS by tsx', async () =>
    assert.equal(await run('main.ts', ESM + POPULAR, TSX).json(), 14))

  it('from require(), also in the function’s body', async () => {
    const script = run(
      'main.cjs',
      `${CJS}
      const { chunk, partial } = require('lodash')
      const semver = require('semver')
      const version = new semver.SemVer('1.2.3')
      same(x => [chunk([1, 2], x), version.compare(x + '.2.3'), new semver.SemVer(x + '.0.0')])
        .then(() => same(partial((a, b) => a + b, 10)))
        .then(() => same(x => require('lodash/fp').add(1)(x) + require('dayjs/package.json').version))
        .then(() => same(async x => (await import('lodash-es')).kebabCase('a B' + x)))
        .then(() => console.log(compared))`
    )
    assert.equal(await script.json(), 4)
  })

  it('sharp, with its addon and shared library', async () => {
    const script = run(
      'main.mjs',
      `${ESM}
      import sharp from 'sharp'
      await same(x => sharp({ create: { width: 8, height: 8, channels: 3, background: 'red' } }).resize(x).png().toBuffer())
      console.log(compared)`
    )
    assert.equal(await script.json(), 1)
  })

  it('better-sqlite3, with its compiled addon', async function () {
    requires(
      this,
      existsSync(join(PACKAGES, 'node_modules/better-sqlite3/build/Release/better_sqlite3.node')),
      '`npm rebuild better-sqlite3` in test/packages'
    )
    const script = run(
      'main.mjs',
      `${ESM}
      import Database from 'better-sqlite3'
      await same(x => new Database(':memory:').prepare('select ? * 2 as y, sqlite_version() as v').get(x))
      const open = new Database(':memory:')
      await assert.rejects(remoteParallelMap(() => open.name, [1]), /^SerializationError: open.* cannot be sent/)
      console.log(compared)`
    )
    assert.equal(await script.json(), 1)
  })

  it('sql.js, with its wasm file', async () => {
    const script = run(
      'main.mjs',
      `${ESM}
      import initSqlJs from 'sql.js'
      await same(async x => new (await initSqlJs()).Database().exec('select 20 + ' + x)[0].values)
      console.log(compared)`
    )
    assert.equal(await script.json(), 1)
  })

  it('at the client’s versions, two of one package side by side', async () => {
    const dep = (dir, version) => ({
      [`${dir}/package.json`]: { name: 'dep', version },
      [`${dir}/index.js`]: `exports.version = () => '${version}'`
    })
    const cwd = mesh.project({
      ...dep('node_modules/dep', '2.0.0'),
      ...dep('node_modules/@lab/old/node_modules/dep', '1.0.0'),
      'node_modules/undeclared/index.js': "module.exports = 'found'",
      'node_modules/undeclared/package.json': {},
      'node_modules/@lab/old/package.json': { name: '@lab/old', version: '1.0.0', dependencies: { dep: '1' } },
      'node_modules/@lab/old/data/é b.txt': 'data',
      'node_modules/@lab/old/index.js': `const extra = require('undeclared')
        module.exports = () => [require('dep').version(), extra, require('fs').readFileSync(__dirname + '/data/é b.txt', 'utf8')]`,
      'main.cjs': `const [old, dep] = [require('@lab/old'), require('dep')]
        require('burla-node').remoteParallelMap(() => [old(), dep.version()], [1]).then(([result]) => console.log(JSON.stringify(result)))`
    })
    assert.deepEqual(await mesh.run([process.execPath, 'main.cjs'], { cwd }).json(), [
      ['1.0.0', 'found', 'data'],
      '2.0.0'
    ])
  })

  it('but not a variable with too many of a package’s closures, which is refused by its name', async () => {
    const cwd = mesh.project({
      ...LAB_PACKAGES,
      'main.mjs': `${ESM}
      import { scaler } from 'stores'
      const table = Array.from({ length: 5001 }, (_, n) => scaler(n))
      await assert.rejects(remoteParallelMap(n => table[n](1), [1]), /^SerializationError: table cannot .* too large, with more than 5000 functions/)`
    })
    await mesh.run([process.execPath, 'main.mjs'], { cwd }).output()
  })
})
