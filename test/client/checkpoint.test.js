import assert from 'node:assert/strict'
import { appendFileSync, readFileSync, statSync, truncateSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { currentCall, remoteParallelMap, remoteParallelStream } from 'burla-node'
import { canMount, withEmpty } from '../harness/hosts.js'
import { sharedMesh } from '../harness/mesh.js'
import { requires, until, writeFiles } from '../harness/processes.js'

describe('checkpoint', () => {
  const lab = sharedMesh({ cpus: 1 })
  let board, checkpoint
  beforeEach(() => {
    board = lab.mesh.board()
    checkpoint = join(board.dir, 'deep', 'results')
  })

  /** The results, and the inputs that really ran. */
  async function run(fn, inputs, options) {
    const before = board.notes('calls').length
    const results = await remoteParallelMap(
      x => (board.note('calls', JSON.stringify(x)), fn(x)),
      inputs,
      lab.mesh.options({ checkpoint, ...options })
    )
    return [
      results,
      board
        .notes('calls')
        .slice(before)
        .map(line => JSON.parse(line))
    ]
  }

  it('lets a run after SIGKILL do only what is missing', async () => {
    const source = `
      const calls = new Board(${JSON.stringify(board.dir)})
      const fn = async x => { if (calls.notes('calls').length === 60) await calls.waitFor('go'); calls.note('calls', x); return { x } }
      const onProgress = ({ done }) => done === 60 && console.error('sixty')
      console.log(JSON.stringify(await remoteParallelMap(fn, Array.from({ length: 100 }, (_, x) => x), { checkpoint: ${JSON.stringify(checkpoint)}, onProgress })))`
    const first = lab.mesh.script(source)
    await first.printed(/sixty/)
    first.process.kill('SIGKILL')
    board.note('go')
    assert.deepEqual(
      await lab.mesh.script(`// The script has moved, and has a new line.\n${source}`).json(),
      Array.from({ length: 100 }, (_, x) => ({ x }))
    )
    const [saved, later] = [board.notes('calls').slice(0, 60), board.notes('calls').slice(60)]
    assert.deepEqual(
      later.filter(x => saved.includes(x)),
      []
    )
  })

  it('matches inputs by content, wherever they stand, and keeps equal ones apart', async () => {
    const draw = x => [x, Math.random()]
    const [[a, b, b2]] = await run(draw, [{ id: 'a' }, 1, 1])
    const [results, ran] = await run(draw, ['1', 1, { id: 'a' }, 1, 1, { id: 'A' }])
    assert.deepEqual(
      [results.slice(1, 4), ran],
      [
        [b, a, b2],
        ['1', 1, { id: 'A' }]
      ]
    )
    assert.notDeepEqual(b, b2)
  })

  it('never reuses a result of other code, captured data, env or index', async () => {
    const times = factor => x => x * factor
    assert.deepEqual(await run(times(2), [5]), [[10], [5]])
    assert.deepEqual(await run(times(3), [5]), [[15], [5]])
    assert.deepEqual(await run(x => x + 2, [5]), [[7], [5]])
    assert.deepEqual(await run(times(2), [5], { env: { MODE: 'other' } }), [[10], [5]])
    assert.deepEqual(await run(times(2), [5]), [[10], []])
    const where = () => currentCall().index
    await run(where, ['a', 'b'])
    assert.deepEqual(await run(where, ['b', 'b']), [[0, 1], ['b']])
  })

  it('never reuses a result from before a package changed', async () => {
    const main = `const { value } = require('dep'); require('burla-node').remoteParallelMap(() => value(), [1], { checkpoint: 'results' }).then(console.log)`
    const cwd = lab.mesh.project({ 'node_modules/dep/package.json': { version: '1.0.0' }, 'main.cjs': main })
    for (const value of [1, 2]) {
      writeFiles(cwd, { 'node_modules/dep/index.js': `exports.value = () => ${value}` })
      assert.deepEqual(await lab.mesh.run([process.execPath, 'main.cjs'], { cwd }).json(), [value])
    }
  })

  it('tries failed inputs again, and serves a stream', async () => {
    const fn = x => (x === 2 && !board.has('fixed') ? Promise.reject(new Error('not yet')) : x)
    await run(fn, [1, 2, 3], { returnExceptions: true })
    board.note('fixed')
    assert.deepEqual(await run(fn, [1, 2, 3]), [[1, 2, 3], [2]])
    const draw = async () => {
      const seen = []
      for await (const value of remoteParallelStream(Math.random, [1, 2, 3], lab.mesh.options({ checkpoint })))
        seen.push(value)
      return seen
    }
    assert.deepEqual(await draw(), await draw())
  })

  it('loses only the record that is torn or damaged', async () => {
    const ends = []
    for (const x of [1, 2, 3]) ends.push((await run(String, [x])) && statSync(checkpoint).size)
    truncateSync(checkpoint, ends[2] - 2)
    assert.deepEqual(await run(String, [1, 2, 3]), [['1', '2', '3'], [3]])
    writeFileSync(checkpoint, readFileSync(checkpoint).fill(0xff, ends[0] - 1, ends[0]))
    appendFileSync(checkpoint, Buffer.alloc(100))
    assert.deepEqual(await run(String, [1, 2, 3]), [['1', '2', '3'], [1]])
    assert.deepEqual(await run(String, [1, 2, 3]), [['1', '2', '3'], []])
  })

  it('leaves any other file alone', async () => {
    for (const [content, message] of [
      ['my,data\n', /is not a checkpoint/],
      ['burla-node checkpoint 2\n', /newer burla-node/]
    ]) {
      writeFiles(board.dir, { 'deep/results': content })
      await assert.rejects(run(String, [1]), message)
      assert.equal(readFileSync(checkpoint, 'utf8'), content)
    }
  })

  it('says that the disk is full, and keeps what it had written', async function () {
    requires(this, canMount, 'mount namespaces')
    const small = lab.mesh.board().dir
    const script = lab.mesh.script(
      `
      const fn = x => { board.note('calls', x); return 'x'.repeat(x) }
      const run = inputs => remoteParallelMap(fn, inputs, { checkpoint: ${JSON.stringify(join(small, 'results'))} })
      await run([1])
      const error = await run([1, 500000]).catch(error => error)
      console.log(JSON.stringify([error.name, error.message, await run([1])]))`,
      { node: [...withEmpty([small], '64k'), process.execPath] }
    )
    const [name, message, results] = await script.json()
    assert.match(message, /disk is full.*results cannot be written/)
    assert.deepEqual([name, results], ['ResourceExhaustedError', ['x']])
    await until(() => script.board.notes('calls').join() === '1,500000')
  })
})
