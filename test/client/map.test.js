import assert from 'node:assert/strict'
import { execSync } from 'node:child_process'
import { readFileSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import * as burla from 'burla-node'
import { sharedMesh } from '../harness/mesh.js'
import { isAlive, until } from '../harness/processes.js'

const {
  remoteParallelMap,
  currentCall,
  BurlaError,
  FunctionTimeoutError,
  JobCancelledError,
  NoCapacityError,
  SerializationError
} = burla
const range = length => Array.from({ length }, (_, index) => index)

describe('remoteParallelMap', () => {
  const lab = sharedMesh({ name: 'left', cpus: 2, ram: 4 }, { name: 'right', cpus: 2, ram: 8 })
  const map = (fn, inputs, options) => remoteParallelMap(fn, inputs, lab.mesh.options(options))

  /** Holds the calls until `expected` run at once, then returns the most that ever did. */
  async function peakParallelism(expected, options) {
    const board = lab.mesh.board()
    await map(
      async () => {
        board.note('events', '+1')
        while (board.notes('events').filter(event => event === '+1').length < expected) await sleep(10)
        await sleep(100)
        board.note('events', '-1')
      },
      range(3 * expected),
      options
    )
    let running = 0
    return Math.max(...board.notes('events').map(event => (running += Number(event))))
  }

  it('returns results in input order, whichever finishes first', async () => {
    assert.deepEqual(await map(x => sleep(200 - x * 50, x * 2), [0, 1, 2, 3]), [0, 2, 4, 6])
  })

  it('handles hundreds of thousands of inputs', async () => {
    const inputs = range(300_000)
    assert.deepEqual(
      await map(x => x * 2, inputs),
      inputs.map(x => x * 2)
    )
  })

  it('takes any iterable, and passes each input as the only argument', async () => {
    async function* slowly() {
      for (const x of [1, 2]) yield await sleep(30, x)
    }
    function* reusing() {
      const row = {}
      for (row.id = 0; row.id < 3; row.id++) yield row
    }
    assert.deepEqual(await map((...args) => args, new Set([[1, 2]])), [[[1, 2]]])
    assert.deepEqual(await map(x => x + 1, slowly()), [2, 3])
    assert.deepEqual(await map(row => row.id, reusing()), [0, 1, 2])
    assert.deepEqual([await map(String, []), await map(String, [].values())], [[], []])
  })

  it('rejects with the error of an iterable that throws', async () => {
    function* broken() {
      yield 1
      throw new RangeError('no more')
    }
    await assert.rejects(
      map(x => x, broken()),
      RangeError
    )
  })

  it('runs jobs side by side without mixing them up', async () => {
    const results = await Promise.all(range(6).map(k => map(x => x * k, range(500))))
    assert.deepEqual(
      results,
      range(6).map(k => range(500).map(x => x * k))
    )
  })

  describe('resources', () => {
    it('fills every CPU of every node', async () => assert.equal(await peakParallelism(4), 4))
    it('reserves funcCpu', async () => assert.equal(await peakParallelism(2, { funcCpu: 2 }), 2))
    it('allows a fraction of a CPU', async () => assert.equal(await peakParallelism(6, { funcCpu: 2 / 3 }), 6))
    it('reserves funcRam', async () => assert.equal(await peakParallelism(3, { funcRam: 3 }), 3))
    it('holds maxParallelism exactly, across nodes', async () =>
      assert.equal(await peakParallelism(3, { maxParallelism: 3 }), 3))

    it('refuses what no node can hold, naming the largest', async () => {
      await assert.rejects(
        map(String, [1], { funcCpu: 999 }),
        error => error instanceof NoCapacityError && /999 CPUs.*largest is \w+, with 2/.test(error.message)
      )
      await assert.rejects(map(String, [1], { funcRam: 64 }), {
        code: 'NO_CAPACITY',
        message: /64 GB.*largest is right, with 8 GB/
      })
    })
  })

  describe('errors', () => {
    it('arrive with their class, stack, cause, properties, input and node', async () => {
      function explode(x) {
        throw Object.assign(new TypeError(`bad ${x}`, { cause: new Error('why') }), {
          code: 'E_BAD',
          detail: { x },
          retry() {}
        })
      }
      const error = await map(x => (x === 7 ? explode(x) : x), range(10)).catch(caught => caught)
      assert(error instanceof TypeError)
      assert.deepEqual(
        [error.message, error.code, error.detail, error.cause.message, error.inputIndex],
        ['bad 7', 'E_BAD', { x: 7 }, 'why', 7]
      )
      assert.match(error.node, /left|right/)
      const [, line] = /at explode \(.*map\.test\.js:(\d+):/.exec(error.stack)
      assert.match(readFileSync(import.meta.filename, 'utf8').split('\n')[line - 1], /new TypeError/)
    })

    it('take their input’s place under returnExceptions, whatever was thrown', async () => {
      const results = await map(x => (x % 2 ? Promise.reject(`odd ${x}`) : x), range(4), { returnExceptions: true })
      assert.deepEqual(
        results.map(result => (result instanceof Error ? [result.cause, result.inputIndex] : result)),
        [0, ['odd 1', 1], 2, ['odd 3', 3]]
      )
    })

    it('are retried as often as asked, and no more', async () => {
      const flaky = x =>
        currentCall().attempt <= x
          ? Promise.reject(new Error(`attempt ${currentCall().attempt}`))
          : currentCall().attempt
      const results = await map(flaky, [0, 2, 5], { retries: 2, returnExceptions: true })
      assert.deepEqual([results[0], results[1], results[2].message], [1, 3, 'attempt 3'])
    })

    it('are retried after growing delays', async () => {
      const board = lab.mesh.board()
      const retries = { maxRetries: 2, initialDelayMs: 200, backoffCoefficient: 3 }
      await assert.rejects(
        map(() => (board.note('at', Date.now()), Promise.reject(new Error('no'))), [1], { retries }),
        /no/
      )
      const [first, second, third] = board.notes('at')
      assert(second - first >= 195 && third - second >= 595)
    })

    it('name the path to a value that cannot travel, and fail that input alone, once', async () => {
      const board = lab.mesh.board()
      const fn = x => (board.note(`${x}`), x === 1 ? { rows: [0, { socket: new WeakMap() }] } : x)
      const results = await map(fn, [0, 1, { deep: [() => {}] }, 3], { returnExceptions: true, retries: 3 })
      assert(
        results[1] instanceof SerializationError &&
          results[2] instanceof SerializationError &&
          results[2] instanceof BurlaError
      )
      assert.match(results[1].message, /^result\.rows\[1\]\.socket cannot/)
      assert.match(results[2].message, /^inputs\[2\]\.deep\[0\] cannot/)
      assert.deepEqual([results[0], results[3], board.notes('1').length], [0, 3, 1])
    })

    it('explain a file that only the script has', async () => {
      await assert.rejects(
        map(path => readFileSync(path), ['package.json']),
        { code: 'ENOENT', message: /pass files: true/ }
      )
    })
  })

  describe('timeoutMs', () => {
    it('ends a call that loops or waits, and only that call', async () => {
      const fn = x => {
        while (x === 20);
        return x === 30 ? sleep(1e6) : x
      }
      const results = await map(fn, range(50), { timeoutMs: 1500, returnExceptions: true })
      assert.deepEqual(
        results.flatMap((result, index) =>
          result === index ? [] : [[result instanceof FunctionTimeoutError, result.inputIndex]]
        ),
        [
          [true, 20],
          [true, 30]
        ]
      )
    })

    it('leaves out time in the queue, and aborts the call’s signal', async () => {
      assert.equal((await map(() => sleep(400), range(6), { timeoutMs: 1500, maxParallelism: 1 })).length, 6)
      const board = lab.mesh.board()
      const patient = () =>
        sleep(1e6, null, { signal: currentCall().signal }).catch(error => board.note('why', error.cause.name))
      await assert.rejects(map(patient, [1], { timeoutMs: 300, retries: 1 }), /last of 2 attempts/)
      assert.deepEqual(board.notes('why'), ['FunctionTimeoutError', 'FunctionTimeoutError'])
    })
  })

  it('stops remote work when its signal aborts, and when an input fails', async () => {
    for (const how of ['abort', 'fail']) {
      const board = lab.mesh.board()
      const aborter = new AbortController()
      const fn = async x => {
        board.note('pids', process.pid)
        while (x > 0);
        await board.waitFor('fail')
        throw new Error('failed')
      }
      const job = map(fn, range(100), { signal: aborter.signal })
      await until(() => board.notes('pids').length === 4)
      if (how === 'abort') aborter.abort('enough')
      else board.note('fail')
      await assert.rejects(job, error =>
        how === 'abort' ? error instanceof JobCancelledError && error.cause === 'enough' : error.message === 'failed'
      )
      await until(() => board.notes('pids').map(Number).filter(isAlive).length <= 1)
    }
    await assert.rejects(map(String, [1], { signal: AbortSignal.abort() }), JobCancelledError)
  })

  it('hands each line to onLog with its input, also from a child process and with no newline', async () => {
    const lines = []
    const fn = x => {
      process.stdout.write('one ')
      console.log(`line ${x}\nsecond é`)
      execSync(`echo child ${x}`, { stdio: 'inherit' })
      process.stderr.write('unfinished')
    }
    await map(fn, [5, 6], { onLog: line => lines.push(line) })
    for (const [index, x] of [5, 6].entries()) {
      const own = lines.filter(line => line.index === index).map(({ stream, text }) => `${stream}: ${text.trim()}`)
      assert.deepEqual(own.sort(), [
        'stderr: unfinished',
        `stdout: child ${x}`,
        `stdout: one line ${x}`,
        'stdout: second é'
      ])
    }
    assert(lines.every(line => /left|right/.test(line.node)))
  })

  it('never splices a child process’s line into one that the function has begun', async () => {
    const [lines, board] = [[], lab.mesh.board()]
    const fn = async () => {
      process.stdout.write('ready\nbegun ')
      await board.waitFor('ready')
      execSync('echo child', { stdio: 'inherit' })
      await board.waitFor('seen')
      console.log('and ended')
    }
    await map(fn, [0], { onLog: ({ text }) => board.note(lines.push(text.trim()) === 1 ? 'ready' : 'seen') })
    assert.deepEqual(lines, ['ready', 'child', 'begun and ended'])
  })

  it('reports progress, ending with the full count', async () => {
    const seen = []
    await map(x => (x === 0 ? Promise.reject(new Error('no')) : sleep(150)), range(16), {
      returnExceptions: true,
      onProgress: progress => seen.push(progress)
    })
    const { byNode, ...last } = seen.at(-1)
    assert.deepEqual(last, { done: 15, failed: 1, running: 0, total: 16, nodes: 2 })
    assert.equal(byNode.left + byNode.right, 16)
    assert(seen.some(progress => progress.running > 0 && progress.done < 15))
  })

  it('rejects with the error of a callback', async () => {
    await assert.rejects(
      map(x => console.log(x), [1], { onLog: () => assert.fail('from onLog') }),
      /from onLog/
    )
  })

  describe('a worker', () => {
    it('knows its call', async () => {
      const [call] = await map(
        () => ({ ...currentCall(), named: process.env.BURLA_NODE_NAME, live: !currentCall().signal.aborted }),
        ['x']
      )
      assert.deepEqual(call, {
        jobId: call.jobId,
        index: 0,
        attempt: 1,
        node: call.named,
        named: call.node,
        live: true
      })
      assert.match(call.jobId, /^\w{16}$/)
      assert.throws(currentCall, /only works inside/)
    })

    it('has the job’s env and thread counts, and nothing of the daemon’s or of the last job’s', async () => {
      const [env] = await map(() => ({ ...process.env }), [1], {
        env: { SECRET: 's', MKL_NUM_THREADS: '9' },
        funcCpu: 2
      })
      assert.deepEqual([env.SECRET, env.OMP_NUM_THREADS, env.MKL_NUM_THREADS], ['s', '2', '9'])
      assert.deepEqual(
        Object.keys(env)
          .filter(name => name.startsWith('BURLA'))
          .sort(),
        ['BURLA_NODE_NAME', 'BURLA_SCRATCH']
      )
      assert.deepEqual(await map(() => [process.env.SECRET, process.env.OMP_NUM_THREADS], [1]), [[undefined, '1']])
    })

    it('is not used again after a job has left something behind in it', async () => {
      const litter = [
        () => void (globalThis.leak = 1),
        () => void setInterval(() => {}, 1000),
        () => void (process.env.LEAK = '1'),
        () => void (Math.random = () => 4)
      ]
      for (const leave of litter) {
        const [pid] = await map(() => (leave(), process.pid), [1])
        await until(() => !isAlive(pid))
      }
    })
  })

  it('explains bad arguments', async () => {
    const complaints = [
      [[String, [1], { func_cpu: 1 }], /Unknown option func_cpu. Did you mean funcCpu\?/],
      [[String, [1], { timeout: 1 }], /Did you mean timeoutMs/],
      [[String, [1], { retries: { maxRetrys: 1 } }], /retries.maxRetrys. Did you mean maxRetries/],
      [[String, [1], { maxParallelism: 0 }], /maxParallelism must be a whole number, at least 1; got 0/],
      [[String, [1], { funcCpu: NaN }], /funcCpu must be/],
      [[String, [1], { env: { KEY: 5 } }], /env must be a list of names or an object of strings/],
      [[String, [1], { apiKey: 'nonsense' }], /apiKey option is not a burla-node invite token/],
      [[String, Promise.resolve([])], /await missing/],
      [[[1], String], /first argument must be a function/]
    ]
    for (const [args, message] of complaints)
      await assert.rejects(remoteParallelMap(...args), { code: 'CONFIGURATION', message })
  })
})
