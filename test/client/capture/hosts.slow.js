import assert from 'node:assert/strict'
import { readdirSync, readFileSync, symlinkSync } from 'node:fs'
import { join } from 'node:path'
import ts from 'typescript'
import { BlindMesh, nodeOfMajor, PACKAGES, TSX } from '../../harness/hosts.js'
import { ROOT } from '../../harness/processes.js'

const FIXTURES = join(ROOT, 'test', 'fixtures', 'functions')
const SOURCES = Object.fromEntries(
  readdirSync(FIXTURES, { recursive: true })
    .filter(path => path.endsWith('.ts'))
    .map(path => [path, readFileSync(join(FIXTURES, path), 'utf8')])
)

function compiled(target, module) {
  const compilerOptions = {
    target,
    module,
    sourceMap: true,
    esModuleInterop: true,
    rewriteRelativeImportExtensions: true
  }
  const outputs = Object.entries(SOURCES).flatMap(([fileName, source]) => {
    const { outputText, sourceMapText } = ts.transpileModule(
      target === 'es5' ? source.replace("import './modern.ts'", '') : source,
      { fileName, compilerOptions }
    )
    return [
      [fileName.replace(/ts$/, 'js'), outputText.replace("lazy.ts'", "lazy.js'")],
      [fileName.replace(/ts$/, 'js.map'), sourceMapText]
    ]
  })
  return { ...Object.fromEntries(outputs), 'package.json': { type: module === 'commonjs' ? 'commonjs' : 'module' } }
}

describe('a function gives the same values on a node that has none of its files', () => {
  let mesh, esm, cjs
  before(() => ([esm, cjs] = ['es2022', 'commonjs'].map(module => compiled('es2022', module))))
  before(async () => (mesh = await BlindMesh.start({ cpus: 1 })))
  after(() => mesh?.stop())

  async function expectAllSame(files, command, { on = mesh, atLeast = 45 } = {}) {
    const program = on.run(command, { cwd: on.project(files) })
    const { ran, wrong } = await program.json()
    assert.deepEqual(wrong, {})
    assert(ran >= atLeast)
    assert.equal(program.stderr.match(/the top level runs/g).length, 1)
  }

  const asModule = { ...SOURCES, 'package.json': { type: 'module' } }
  const node = process.execPath

  it('from ES modules', () => expectAllSame(esm, [node, 'main.js']))
  it('from CommonJS', () => expectAllSame(cjs, [node, 'main.js']))
  it('from tsc output for ES2015', () => expectAllSame(compiled('es2015', 'commonjs'), [node, 'main.js']))
  it('from tsc output for ES5', () => expectAllSame(compiled('es5', 'commonjs'), [node, 'main.js'], { atLeast: 35 }))
  it('from tsx, as ES modules', () => expectAllSame(asModule, [...TSX, 'main.ts']))
  it('from tsx, as CommonJS', () => expectAllSame({ ...SOURCES, 'package.json': {} }, [...TSX, 'main.ts']))
  it('under --inspect', () => expectAllSame(esm, [node, '--inspect=127.0.0.1:0', 'main.js']))

  for (const major of [22, 24, 26]) {
    it(`from Node ${major} with type stripping`, function () {
      return expectAllSame(asModule, [nodeOfMajor(this, major), 'main.ts'])
    })
  }

  for (const major of [24, 26]) {
    it(`on a node that runs Node ${major}`, async function () {
      const newer = await BlindMesh.start({ binary: nodeOfMajor(this, major) })
      await expectAllSame(esm, [node, 'main.js'], { on: newer }).finally(() => newer.stop())
    })
  }

  const asTest = `${SOURCES['main.ts'].split('\n\n')[0]}\nit('agrees', async () => console.log('OUTCOME', JSON.stringify(await runCases())), 60000)`

  async function outcomeOf(program) {
    const { ran, wrong } = JSON.parse(/OUTCOME (.*)/.exec(await program.output())[1])
    assert.deepEqual(wrong, {})
    assert(ran >= 45)
  }

  it('inside mocha', async () => {
    const cwd = mesh.project({
      ...cjs,
      'all.test.js': asTest
        .replace(/import '(.*)\.ts'/g, "require('$1')")
        .replace(/import (.*) from '(.*)\.ts'/, "const $1 = require('$2')")
    })
    await outcomeOf(
      mesh.run([node, join(ROOT, 'node_modules', 'mocha', 'bin', 'mocha.js'), '--timeout', '60000', 'all.test.js'], {
        cwd
      })
    )
  })

  it('inside Vitest', async () => {
    const config = `export default { test: { globals: true, server: { deps: { external: [/dist.index/] } } } }`
    const cwd = mesh.project({ ...asModule, 'all.test.ts': asTest, 'vitest.config.js': config })
    await outcomeOf(
      mesh.run([node, join(PACKAGES, 'node_modules', 'vitest', 'vitest.mjs'), 'run'], { cwd, env: { NO_COLOR: '1' } })
    )
  })

  const typedIn = [
    'var scale = 2; let offset = 10; function helper(x) { return path.basename("/a/" + (x * scale + offset)) }',
    'const hash = x => crypto.createHash("md5").update("" + x).digest("hex").slice(0, 2)',
    'const results = await require("burla-node").remoteParallelMap(x => helper(x) + hash(x), [1, 2])',
    'console.log("GOT", results.join()); process.exit()'
  ]

  it('from node -e', async () => {
    const source = `${typedIn.slice(0, 2).join('\n')}\n;(async () => { ${typedIn.slice(2).join('\n')} })()`
    assert.match(await mesh.run([node, '-e', source], { cwd: mesh.project({}) }).output(), /GOT 12c4,14c8/)
  })

  it('from the REPL', async () => {
    const repl = mesh.run([node, '-i'], { cwd: mesh.project({}), input: '' })
    for (const [at, line] of typedIn.entries()) {
      await repl.printed(new RegExp(`(> [^]*){${at + 1}}`))
      repl.process.stdin.write(`${line.replace('crypto', 'require("crypto")')}\n`)
    }
    assert.match(await repl.output(), /GOT 12c4,14c8/)
  })

  it('with what only plain JavaScript files can do', async () => {
    const cwd = mesh.project({
      'data.json': { words: ['a', 'b'] },
      'workspace/package.json': { name: 'team-lib', main: 'index.cjs' },
      'workspace/index.cjs': 'exports.level = 1; exports.bump = function () { return ++this.level }',
      'sloppy.cjs': `
        const json = require('./data.json')
        let fib = function (n) { return n < 2 ? n : fib(n - 1) + fib(n - 2) }
        const plain = fib; let count = 0
        fib = n => (count++, plain(n))
        module.exports = function (x) {
          leaked = 010
          let optional = 'present'
          try { require('not-installed') } catch (error) { optional = error.code }
          return [leaked, this === globalThis, fib(x), count, json.words, require('./data.json') === json, require('os').EOL, optional, __dirname]
        }`,
      'main.mjs': `
        import assert from 'node:assert/strict'
        import { remoteParallelMap } from 'burla-node'
        import data from './data.json' with { type: 'json' }
        import sloppy from './sloppy.cjs'
        import team from 'team-lib'
        team.level = 50
        let seed = 1
        Math.random = () => seed++ / 10
        Array.prototype.second = function () { return this[1] }
        const fn = async x => [sloppy(x), [Math.random(), data.words.second()], team.bump(), (await import('team-lib')).default.level, import.meta.url]
        const remote = await remoteParallelMap(fn, [3, 4])
        assert.deepEqual(remote, [await fn(3), await fn(4)])
        console.log(remote[1][2])`
    })
    symlinkSync(join(cwd, 'workspace'), join(cwd, 'node_modules', 'team-lib'), 'junction')
    assert.equal(await mesh.run([node, 'main.mjs'], { cwd }).json(), 52)
  })
})
