import assert from 'node:assert/strict'
import { setTimeout as sleep } from 'node:timers/promises'
import { currentCall, remoteClass, remoteFunction, remoteParallelMap } from 'burla-node'
import { sharedMesh } from '../harness/mesh.js'
import { isAlive, until } from '../harness/processes.js'

const range = length => Array.from({ length }, (_, x) => x)
/** Largest first, since inputs that a worker hands back may run after later ones. */
const tally = values =>
  [...new Set(values)].map(value => values.filter(other => other === value).length).sort((a, b) => b - a)

describe('how a worker takes its calls', () => {
  const lab = sharedMesh({ cpus: 2 })
  const map = (fn, inputs, options) => remoteParallelMap(fn, inputs, lab.mesh.options(options))
  /** Each call takes the whole node, so there is one worker. */
  const inOne = (fn, inputs, options) => map(fn, inputs, { funcCpu: 2, returnExceptions: true, ...options })

  describe('concurrency', () => {
    it('runs maxInputs calls at once, and no more', async () => {
      let [now, fill] = [0, undefined]
      let full
      const fn = async () => {
        full ??= new Promise(resolve => (fill = resolve))
        const seen = ++now
        if (now === 500) fill()
        await full
        await sleep(5)
        now--
        return seen
      }
      assert.equal(Math.max(...(await inOne(fn, range(3000), { concurrency: 500 }))), 500)
    })

    it('keeps to maxParallelism across workers', async () => {
      const board = lab.mesh.board()
      const fn = async () => {
        board.note('steps', 1)
        await until(() => board.notes('steps').length >= 7)
        await sleep(10)
        board.note('steps', -1)
      }
      await map(fn, range(60), { concurrency: 5, maxParallelism: 7 })
      let running = 0
      assert.equal(Math.max(...board.notes('steps').map(step => (running += Number(step)))), 7)
    })

    it('asks for another worker at targetInputs, and not before', async () => {
      const board = lab.mesh.board()
      const options = lab.mesh.options({ concurrency: { maxInputs: 10, targetInputs: 3 } })
      class Server {
        enter() {
          board.note('enter')
        }
        async serve() {
          board.note('running')
          await board.waitFor('go')
        }
      }
      const server = remoteClass(Server, options)()
      const calls = range(3).map(() => server.serve.remote())
      await until(() => board.notes('running').length === 3)
      assert.equal((await lab.mesh.status()).nodes[0].freeCpus, 1)
      calls.push(server.serve.remote())
      await until(() => board.notes('enter').length === 2 && board.notes('running').length === 4)
      board.note('go')
      await Promise.all(calls)
      await server.close()
    })

    it('names the right input in logs and currentCall, with lines kept whole', async () => {
      const lines = []
      const fn = async x => {
        process.stdout.write(`begin ${x}`)
        await sleep(30 - x)
        await new Promise(resolve => setImmediate(() => resolve(process.stdout.write(` end ${x}\nrest ${x}`))))
        return currentCall().index
      }
      assert.deepEqual(await inOne(fn, range(30), { concurrency: 30, onLog: line => lines.push(line) }), range(30))
      for (const x of range(30))
        assert.deepEqual(
          lines.filter(line => line.index === x).map(line => line.text),
          [`begin ${x} end ${x}`, `rest ${x}`]
        )
    })

    for (const [name, die] of Object.entries({
      'process.exit()': () => process.exit(1),
      'an error from a timer': () => new Promise(() => setTimeout(() => assert.fail('uncaught'))),
      'a signal, which names no call': () => process.kill(process.pid, 'SIGKILL')
    }))
      it(`blames only the input that ends the worker by ${name}`, async () => {
        const fn = async x => (await sleep(x === 13 ? 5 : 30), x === 13 ? die() : x)
        const results = await inOne(fn, range(40), { concurrency: 20, onLog() {} })
        assert.deepEqual(
          results.map(result => result.code ?? result),
          range(40).with(13, 'WORKER_CRASH')
        )
      })

    it('times out a call that hangs, lets its neighbours finish, and then ends it', async () => {
      const board = lab.mesh.board()
      const fn = async x => {
        board.note('started', x)
        if (x === 0) board.note('pid', process.pid)
        return x === 0 ? new Promise(() => {}) : sleep(400, x)
      }
      const results = await inOne(fn, range(20), { concurrency: 4, timeoutMs: 1500 })
      assert.deepEqual(
        results.map(result => result.code ?? result),
        range(20).with(0, 'FUNCTION_TIMEOUT')
      )
      assert.equal(board.notes('started').length, 20)
      await until(() => !isAlive(Number(board.notes('pid')[0])))
    })

    it('does not time out the calls that one blocking call holds up', async () => {
      const fn = async x => {
        await sleep(x === 2 ? 1 : 100)
        while (x === 2);
        return x
      }
      const results = await inOne(fn, range(4), { concurrency: 4, timeoutMs: 1000 })
      assert.deepEqual(
        results.map(result => result.code ?? result),
        [0, 1, 'FUNCTION_TIMEOUT', 3]
      )
    })
  })

  describe('batch', () => {
    const sized = xs => xs.map(x => [x, xs.length])

    it('cuts a map into full batches, and does not wait for more at its end', async () => {
      const results = await map(sized, range(1003), { batch: { maxBatchSize: 100, waitMs: 3_600_000 } })
      assert.deepEqual(
        results,
        range(1003).map(x => [x, x < 1000 ? 100 : 3])
      )
    })

    it('keeps a batch of large inputs whole', async () => {
      const images = range(12).map(() => Buffer.alloc(1e6))
      const sizes = await map(xs => Uint8Array.from(xs, () => xs.length), images, { batch: { maxBatchSize: 12 } })
      assert.deepEqual(sizes, Array(12).fill(12))
    })

    it('gathers separate calls and a map, with an array for each parameter', async () => {
      const add = remoteFunction(
        (as, bs = []) => as.map((a, at) => [a + (bs[at] ?? 0), as.length]),
        lab.mesh.options({ batch: { maxBatchSize: 4, waitMs: 3_600_000 } })
      )
      const calls = [add.remote(1, 10), sleep(50).then(() => add.remote(2, 20)), sleep(100).then(() => add.map([3, 4]))]
      assert.deepEqual(await Promise.all(calls), [
        [11, 4],
        [22, 4],
        [
          [3, 4],
          [4, 4]
        ]
      ])
      await add.close()
    })

    it('runs a short batch after waitMs, and keeps methods apart', async () => {
      class Two {
        left = xs => xs.map(x => `left ${x}`)
        right = xs => xs.map(x => `right ${x}`)
      }
      const two = remoteClass(Two, lab.mesh.options({ batch: { maxBatchSize: 64, waitMs: 30 } }))()
      assert.deepEqual(await Promise.all([two.left.remote(1), two.right.remote(2), two.left.remote(3)]), [
        'left 1',
        'right 2',
        'left 3'
      ])
      await two.close()
    })

    it('fails a batch whose result has the wrong length, or is no array', async () => {
      const batch = { maxBatchSize: 3 }
      await assert.rejects(
        map(xs => xs.slice(1), range(3), { batch }),
        { code: 'CONFIGURATION', message: /batch of 3 inputs and returned 2 results/ }
      )
      await assert.rejects(
        map(() => 'abc', range(3), { batch }),
        /batch of 3 inputs and returned 'abc'/
      )
    })

    it('fails all inputs of a batch that throws, and finds the one at fault by retries, promises or a crash', async () => {
      const outcome = async (fn, options) =>
        (await inOne(fn, range(8), { batch: { maxBatchSize: 4 }, ...options }))
          .map(result => (result instanceof Error ? '!' : result))
          .join('')
      const check = x => (x === 5 ? assert.fail('five') : x)
      assert.equal(await outcome(xs => xs.map(check)), '0123!!!!')
      assert.equal(await outcome(xs => xs.map(check), { retries: 1 }), '01234!67')
      assert.equal(await outcome(xs => xs.map(async x => check(x))), '01234!67')
      assert.equal(await outcome(xs => (xs.includes(5) ? process.exit(1) : xs)), '01234!67')
      assert.equal(await outcome(xs => (xs.includes(5) ? sleep(1e6) : xs), { timeoutMs: 1000 }), '0123!!!!')
    })
  })

  describe('maxCallsPerWorker', () => {
    const pid = () => process.pid

    it('of 1 gives every call a new process, also after another job', async () => {
      const pids = [
        ...(await map(pid, [0])),
        ...(await map(pid, range(5), { maxCallsPerWorker: 1 })),
        ...(await map(pid, [0], { maxCallsPerWorker: 1 }))
      ]
      assert.equal(new Set(pids).size, 7)
    })

    it('is exact for quick calls, with concurrency, and counts a batch as one', async () => {
      assert.deepEqual(tally(await inOne(pid, range(250), { maxCallsPerWorker: 100 })), [100, 100, 50])
      assert.deepEqual(
        tally(await inOne(() => sleep(10, process.pid), range(25), { maxCallsPerWorker: 10, concurrency: 4 })),
        [10, 10, 5]
      )
      assert.deepEqual(
        tally(await inOne(xs => xs.map(pid), range(25), { maxCallsPerWorker: 2, batch: { maxBatchSize: 5 } })),
        [10, 10, 5]
      )
    })

    it('runs exit and enter at each change of worker', async () => {
      const board = lab.mesh.board()
      class Leaky {
        enter = () => board.note('events', 'enter')
        use = () => board.note('events', 'use')
        exit = () => board.note('events', 'exit')
      }
      const leaky = remoteClass(Leaky, lab.mesh.options({ maxCallsPerWorker: 2, maxContainers: 1 }))()
      await leaky.use.map(range(3))
      await leaky.close()
      assert.equal(board.notes('events').join(' '), 'enter use use exit enter use exit')
    })
  })
})
