import assert from 'node:assert/strict'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { currentCall, remoteClass, remoteFunction, remoteParallelMap, WorkerStartError } from 'burla-node'
import { withoutLoadNotices } from '../../harness/load.js'
import { sharedMesh } from '../../harness/mesh.js'
import { isAlive, until } from '../../harness/processes.js'

const range = length => Array.from({ length }, (_, x) => x)

describe('pools', () => {
  const lab = sharedMesh({ name: 'a', cpus: 2 }, { name: 'b', cpus: 2 })
  const open = []
  const keep = pool => (open.push(pool), pool)
  const pooled = (fn, options) => keep(remoteFunction(fn, lab.mesh.options(options)))
  afterEach(() => Promise.all(open.splice(0).map(pool => pool.close())))

  describe('remoteFunction', () => {
    it('has remote, map, starmap and stream, which share workers without mixing their results', async () => {
      const add = pooled((a = 0, b = 100) => a + b)
      const streamed = async () => {
        const all = []
        for await (const y of add.stream(range(3000).values())) all.push(y)
        return all
      }
      const results = await Promise.all([
        Promise.all([add.remote(), add.remote(1), add.remote(1, 2), add.remote([1], [2])]),
        add.map(range(5000)),
        add.starmap([[1, 2], [3], []]),
        streamed(),
        add.map([])
      ])
      const plus100 = length => range(length).map(x => x + 100)
      assert.deepEqual(results, [[100, 101, 3, '12'], plus100(5000), [3, 103, 100], plus100(3000), []])
    })

    it('keeps a worker’s state, and the variables of its first call', async () => {
      let [count, step] = [0, 1]
      const next = pooled(() => (count += step))
      step = 2
      const first = await next.remote()
      step = 50
      assert.deepEqual([first, await next.remote(), ...(await next.map([0])), count], [2, 4, 6, 0])
    })

    it('takes arguments as they are at the call', async () => {
      const read = pooled(box => box.x)
      const box = {}
      assert.deepEqual(await Promise.all(range(3).map(x => read.remote(Object.assign(box, { x })))), [0, 1, 2])
    })

    it('numbers inputs for each caller, in errors, logs and currentCall', async () => {
      const [own, ofMap] = [[], []]
      const fn = pooled(
        x => {
          console.log(x)
          if (x === 'bad') throw new RangeError('no')
          return currentCall().index
        },
        { onLog: ({ index, text }) => own.push([index, text]) }
      )
      assert.deepEqual([await fn.remote('p'), await fn.remote('q')], [0, 1])
      const onLog = ({ index, text }) => ofMap.push([index, text])
      const [zero, error] = await fn.map(['r', 'bad'], { returnExceptions: true, onLog })
      assert.deepEqual([zero, error.name, error.inputIndex], [0, 'RangeError', 1])
      await assert.rejects(fn.remote('bad'), { name: 'RangeError', inputIndex: 2, stack: /functions\.test\.js:\d+/ })
      assert.deepEqual(
        [own, ofMap.sort()],
        [
          [
            [0, 'p'],
            [1, 'q'],
            [2, 'bad']
          ],
          [
            [0, 'r'],
            [1, 'bad']
          ]
        ]
      )
    })

    it('cancels one caller’s inputs, and keeps the worker for the others', async () => {
      const board = lab.mesh.board()
      const fn = pooled(
        async x => {
          board.note('started', x)
          if (x === 'hang') await new Promise(resolve => currentCall().signal.addEventListener('abort', resolve))
          return process.pid
        },
        { maxContainers: 1 }
      )
      const [pid, stop] = [await fn.remote('first'), new AbortController()]
      const cancelled = fn.map(['hang', ...range(100)], { signal: stop.signal })
      await until(() => board.notes('started').includes('hang'))
      const other = fn.remote('other')
      stop.abort()
      await assert.rejects(cancelled, { code: 'JOB_CANCELLED' })
      assert.deepEqual([await other, board.notes('started')], [pid, ['first', 'hang', 'other']])
      for await (const y of fn.stream(range(1e5))) if (y) break
      assert.equal(await fn.remote('last'), pid)
      assert(board.notes('started').length < 5000)
    })

    it('replaces a worker that crashed, timed out or ignores being cancelled', async () => {
      const board = lab.mesh.board()
      const fn = how => {
        if (how === 'exit') process.exit(3)
        if (how === 'spin') for (board.note('spinning'); ;);
        return process.pid
      }
      const [limited, unlimited] = [pooled(fn, { timeoutMs: 1000 }), pooled(fn, { maxContainers: 1 })]
      const [pid, stop] = [await unlimited.remote(), new AbortController()]
      const cancelled = unlimited.map(['spin'], { signal: stop.signal })
      await board.waitFor('spinning')
      stop.abort()
      await assert.rejects(cancelled, { code: 'JOB_CANCELLED' })
      await assert.rejects(limited.remote('exit'), { code: 'WORKER_CRASH' })
      await assert.rejects(limited.remote('spin'), { code: 'FUNCTION_TIMEOUT' })
      assert(isAlive(await limited.remote()))
      assert.notEqual(await unlimited.remote(), pid)
      assert(!isAlive(pid))
    })

    it('has checkpoints and progress for each map', async () => {
      const [fn, checkpoint] = [pooled(() => Math.random()), join(lab.mesh.dir, 'pool.checkpoint')]
      let last
      const first = await fn.map(range(20), { checkpoint })
      const second = await fn.map(range(30), { checkpoint, onProgress: progress => (last = progress) })
      assert.deepEqual([second.slice(0, 20), last.done, last.total], [first, 30, 30])
      assert.deepEqual(await fn.map(range(30), { checkpoint }), second)
    })

    it('says what is wrong with its arguments', async () => {
      const fn = pooled(String)
      for (const [call, message] of [
        [() => remoteFunction(String, { min_containers: 1 }), /Did you mean minContainers\?/],
        [() => remoteFunction(String, { minContainers: 3, maxContainers: 2 }), /minContainers \(3\) must not be above/],
        [() => remoteFunction(String, { concurrency: { maxInputs: 2, targetInputs: 3 } }), /concurrency must be/],
        [() => remoteFunction(String, { batch: { waitMs: 3 } }), /batch must be an object with maxBatchSize/],
        [() => remoteFunction(String, { funcGpu: { modle: 'A10' } }), /funcGpu\.modle\. Did you mean model\?/],
        [() => remoteFunction(String, { image: 'a/../../info' }), /image must be the name of a Docker image/],
        [() => remoteFunction(class {}), /Use remoteClass/],
        [() => remoteClass(() => {}), /Use remoteFunction/],
        [() => remoteClass(class {})({ done: String }), /arguments\[0\]\.done cannot be sent[^]*plain data/],
        [() => remoteParallelMap(String, [1], { minContainers: 1 }), /Give it to remoteFunction/],
        [() => fn.map([1], { funcCpu: 2 }), /funcCpu cannot be given here/],
        [() => fn.starmap([[1], 2]), /inputs\[1\] is 2/],
        [() => fn.remote(1, { p: Promise.resolve() }), /arguments\[1\]\.p cannot be sent/],
        [() => fn.updateAutoscaler({ maxContainers: 0 }), /maxContainers must be/],
        [() => pooled(String, { funcCpu: 99 }).remote(), /no node has 99 CPUs/],
        [() => pooled(String, { funcGpu: 1 }).updateAutoscaler({ minContainers: 1 }), /no node offers a GPU/]
      ])
        await assert.rejects(async () => call(), { message })
    })
  })

  describe('remoteClass', () => {
    class Model {
      #calls = 0
      shout = text => text.toUpperCase()

      constructor(board, { name }) {
        Object.assign(this, { board, name })
      }

      async enter() {
        const { appendFileSync } = await import('node:fs')
        this.note = event => appendFileSync(join(this.board, event), `${process.pid}\n`)
        this.note('enter')
        await sleep(50)
        if (this.name === 'missing' || this.name === `not on ${process.env.BURLA_NODE_NAME}`)
          throw Object.assign(new TypeError('no such model'), { path: this.name })
        this.isReady = true
      }

      async embed(text, waitMs = 0) {
        await sleep(waitMs)
        return { text: `${this.name}:${text}`, ready: this.isReady, calls: ++this.#calls, pid: process.pid }
      }

      async exit() {
        await sleep(50)
        this.note('exit')
        console.log(`${this.name} is done`)
      }
    }

    it('runs enter once per worker and exit on the way out, with a pool for each list of arguments', async () => {
      const [board, lines] = [lab.mesh.board(), []]
      const model = remoteClass(Model, lab.mesh.options({ maxContainers: 2, onLog: line => lines.push(line) }))
      const [small, large] = [model(board.dir, { name: 'small', size: 1 }), model(board.dir, { name: 'large' })]
      assert.equal(model(board.dir, { size: 1, name: 'small' }), small)
      const results = [...(await small.embed.starmap(range(20).map(x => [x, 50]))), await large.embed.remote('x')]
      assert.deepEqual(
        results.map(({ text, ready }) => ready && text),
        [...range(20).map(x => `small:${x}`), 'large:x']
      )
      assert.equal(results.at(-1).calls, 1)
      assert.equal(await small.shout.remote('field'), 'FIELD')
      await assert.rejects(small.embde.remote(), /Model has no method embde/)
      await until(() => board.notes('enter').length === 3)
      await until(
        async () =>
          new Set(
            (
              await small.embed.starmap([
                [0, 50],
                [0, 50]
              ])
            ).map(result => result.pid)
          ).size === 2
      )
      await Promise.all([small.close(), large.close()])
      assert.deepEqual(board.notes('exit').sort(), board.notes('enter').sort())
      assert.deepEqual(lines.map(({ index, text }) => index ?? text).sort(), [
        'large is done',
        'small is done',
        'small is done'
      ])
      assert.equal((await keep(large).embed.remote('again')).calls, 1)
    })

    it('reports a failing enter once, with what it threw, and tries again at the next call', async () => {
      const board = lab.mesh.board()
      const model = remoteClass(Model, lab.mesh.options())(board.dir, { name: 'missing' })
      const calls = [
        model.embed.map(range(1000), { returnExceptions: true }),
        model.embed.remote(1),
        model.shout.remote('')
      ]
      const errors = new Set((await Promise.allSettled(calls)).map(outcome => outcome.reason))
      const [error] = errors
      assert(errors.size === 1 && error instanceof WorkerStartError)
      assert.match(error.message, /^on (a, b|b, a), Model\.enter\(\) threw TypeError: no such model$/)
      assert.deepEqual([error.cause.name, error.cause.path], ['TypeError', 'missing'])
      assert.match(error.cause.stack, /functions\.test\.js:\d+/)
      const tries = board.notes('enter').length
      await assert.rejects(model.embed.remote(1), { code: 'WORKER_START' })
      assert(tries <= 4 && board.notes('enter').length > tries && !board.has('exit'))
    })

    it('prints nothing else for it, and leaves out a node on which only enter fails', async () => {
      const { code, stderr, stdout } = await lab.mesh.script(`
        class Picky {
          constructor(where) { this.where = where }
          enter() { if (process.env.BURLA_NODE_NAME !== this.where) throw new Error('no weights here') }
          async node() { await board.waitFor('go'); return currentCall().node }
        }
        const picky = remoteClass(Picky)
        const write = process.stderr.write.bind(process.stderr)
        process.stderr.write = text => (text.includes('left out') && board.note('go'), write(text))
        console.log(await picky('b').node.map([1, 2, 3, 4]))
        await picky('b').close()
        await picky('nowhere').node.map([1, 2, 3, 4]).catch(error => console.log(error.name))`).ended
      assert.deepEqual(
        [code, stdout, withoutLoadNotices(stderr)],
        [
          0,
          "[ 'b', 'b', 'b', 'b' ]\nWorkerStartError\n",
          'burla-node: a is left out: Picky.enter() threw Error: no weights here\n'
        ]
      )
    })
  })
})
