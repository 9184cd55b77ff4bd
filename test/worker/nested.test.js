import assert from 'node:assert/strict'
import { execFile } from 'node:child_process'
import { setTimeout as sleep } from 'node:timers/promises'
import { promisify } from 'node:util'
import {
  currentCall,
  gather,
  Job,
  NoCapacityError,
  remoteClass,
  remoteFunction,
  remoteParallelMap,
  remoteParallelStream
} from 'burla-node'
import { isLoadNotice } from '../harness/load.js'
import { sharedMesh } from '../harness/mesh.js'
import { isAlive, until } from '../harness/processes.js'

const sum = numbers => numbers.reduce((a, b) => a + b, 0)

describe('nested calls, on a mesh with one slot', () => {
  const lab = sharedMesh({ name: 'only', cpus: 1 })
  const map = (fn, inputs, options) => remoteParallelMap(fn, inputs, lab.mesh.options(options))

  it('finish three levels deep, with variables, logs and env from every level, and no key', async () => {
    const [scale, lines] = [10, []]
    const leaf = (a, b, c) => (
      console.log(`leaf ${a}${b}${c}`),
      scale * (100 * a + 10 * b + c) + Number(process.env.OFFSET)
    )
    const top = async a => {
      assert(!Object.keys(process.env).includes('BURLA_API_KEY'))
      return sum(await remoteParallelMap(async b => sum(await remoteParallelMap(c => leaf(a, b, c), [1, 2])), [1, 2]))
    }
    const results = await map(top, [1, 2], {
      env: { OFFSET: '1' },
      onLog({ index, text }) {
        if (!isLoadNotice(text)) lines.push(`${index} ${text}`)
      }
    })
    assert.deepEqual(results, [10 * (111 + 112 + 121 + 122) + 4, 10 * (211 + 212 + 221 + 222) + 4])
    assert.deepEqual(
      lines.sort(),
      ['11', '12', '21', '22']
        .map(rest => `0 leaf 1${rest}`)
        .concat(['11', '12', '21', '22'].map(rest => `1 leaf 2${rest}`))
    )
  })

  it('ship again what was shipped: classes, shared variables, bound functions, imports and import.meta', async () => {
    class Tally {
      #count = 0
      add(n) {
        return ((this.#count += n), this)
      }
      get count() {
        return this.#count
      }
    }
    let shared = 1
    const bump = () => shared++
    const [run, twice] = [promisify(execFile), ((by, x) => by * x).bind(null, 2)]
    const parent = async () => {
      const tally = new Tally().add(5)
      bump()
      const child = async x => {
        const { basename } = await import('node:path')
        const { stdout } = await run('echo', ['hi'])
        return [tally.add(twice(x)), (bump(), shared), basename(import.meta.filename), stdout]
      }
      const results = []
      for await (const [added, ...rest] of remoteParallelStream(child, [3]))
        results.push(added instanceof Tally && added.count, ...rest)
      return results
    }
    assert.deepEqual(await map(parent, [0]), [[11, 3, 'nested.test.js', 'hi\n']])
  })

  it('hand on packages, also those of ES modules', async () => {
    const cwd = lab.mesh.project({
      'node_modules/old/package.json': { name: 'old', version: '1.0.0' },
      'node_modules/old/index.js': 'exports.shout = text => text.toUpperCase()',
      'node_modules/modern/package.json': { name: 'modern', version: '1.0.0', type: 'module', main: 'index.js' },
      'node_modules/modern/index.js': 'const mark = "!"; export const tools = { end: text => text + mark }',
      'main.mjs': `import * as burla from 'burla-node'; import old from 'old'; import { tools } from 'modern'
        console.log(JSON.stringify(await burla.remoteParallelMap(text => burla.remoteParallelMap(x => tools.end(old.shout(x)), [...text]), ['ab'])))`
    })
    assert.deepEqual(await lab.mesh.run([process.execPath, 'main.mjs'], { cwd }).json(), [['A!', 'B!']])
    assert.deepEqual(
      await lab.mesh.run([process.execPath, 'main.mjs'], { cwd, env: { BURLA_API_KEY: undefined } }).json(),
      [['A!', 'B!']]
    )
  })

  it('reach captured pools, a pool that calls itself included', async () => {
    const factorial = remoteFunction(async n => (n <= 1 ? 1 : n * (await factorial.remote(n - 1))), lab.mesh.options())
    class Greeter {
      constructor(word) {
        this.word = word
      }
      greet(name) {
        return `${this.word} ${name}`
      }
    }
    const greeter = remoteClass(Greeter, lab.mesh.options({ onLog() {} }))
    const { greet } = greeter('hello')
    const parent = async () => [
      await factorial.remote(3),
      await greet.map(['a', 'b']),
      await greeter('bye').greet.remote('c')
    ]
    assert.deepEqual(await map(parent, [0]), [[6, ['hello a', 'hello b'], 'bye c']])
  })

  it('give errors to the parent, with their classes', async () => {
    const parent = async () => {
      const refused = await remoteParallelMap(String, [0], { funcCpu: 9 }).catch(
        error => error instanceof NoCapacityError
      )
      return remoteParallelMap(() => assert.fail(`refused: ${refused}`), [0])
    }
    await assert.rejects(map(parent, [0]), { name: 'AssertionError', message: 'refused: true' })
  })

  it('are cancelled with their parent, while its spawned jobs live on and its handles come back', async () => {
    const board = lab.mesh.board()
    const later = remoteFunction(async x => (await board.waitFor('go'), x * 2), lab.mesh.options())
    const parent = remoteFunction(async cancelled => {
      if (!cancelled) return { jobs: [await later.spawn(2), await later.spawnMap([3, 4])] }
      const child = remoteParallelMap(() => (board.note('child', process.pid), sleep(1e6)), [0])
      await board.waitFor('child')
      board.note('spawned', (await later.spawn(1)).id)
      return child.finally(() => board.note('aborted', currentCall().signal.aborted))
    }, lab.mesh.options())
    const stop = new AbortController()
    const cancelled = parent.map([true], { signal: stop.signal })
    const id = await until(() => board.notes('spawned')[0])
    stop.abort()
    await assert.rejects(cancelled, { code: 'JOB_CANCELLED' })
    await until(() => !isAlive(Number(board.notes('child')[0])))
    board.note('go')
    const { jobs } = await parent.remote(false)
    await parent.close()
    assert(jobs[0] instanceof Job)
    assert.deepEqual([await gather([Job.fromId(id), ...jobs]), board.notes('aborted')], [[2, 4, [6, 8]], ['true']])
  })

  it('end when the parent’s worker is killed', async () => {
    const board = lab.mesh.board()
    const parent = async () => {
      if (currentCall().attempt > 1) return 'again'
      void remoteParallelMap(() => (board.note('child', process.pid), sleep(1e6)), [0])
      await board.waitFor('child')
      process.kill(process.pid, 'SIGKILL')
    }
    assert.deepEqual(await map(parent, [0]), ['again'])
    await until(() => !isAlive(Number(board.notes('child')[0])))
  })
})
