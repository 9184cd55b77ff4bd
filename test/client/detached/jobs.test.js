import assert from 'node:assert/strict'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { currentCall, gather, Job, JobNotFoundError, remoteClass, remoteFunction, WaitTimeoutError } from 'burla-node'
import { cli, sharedMesh, withMesh } from '../../harness/mesh.js'
import { isAlive, until } from '../../harness/processes.js'

const range = length => Array.from({ length }, (_, x) => x)

describe('detached jobs', () => {
  const lab = sharedMesh({ name: 'a', cpus: 2 }, { name: 'b', cpus: 2 })
  const detached = (fn, options) => remoteFunction(fn, lab.mesh.options({ scaledownWindowMs: 500, ...options }))
  const jobs = (...args) => cli(join(lab.mesh.dir, 'reader'), ['jobs', ...args], { BURLA_API_KEY: lab.mesh.token })

  it('outlive their script, and are read with their logs by another, and from the command line', async () => {
    const script = lab.mesh.script(`
      async function square(x) { console.log('at', x); await board.waitFor('go'); console.error('done'); return { x, big: BigInt(x) ** 2n } }
      console.log(JSON.stringify((await remoteFunction(square, { scaledownWindowMs: 0 }).spawnMap([2, 3])).id))`)
    const job = Job.fromId(await script.json(), lab.mesh.options())
    await assert.rejects(
      job.get({ timeoutMs: 100 }),
      error => error instanceof WaitTimeoutError && /goes on: 0 of 2/.test(error.message)
    )
    const status = await until(async () => (await job.status()).running === 2 && job.status())
    assert.deepEqual(
      [status.name, status.state, status.total, status.keepers.sort()],
      ['square', 'running', 2, ['a', 'b']]
    )
    const following = jobs('logs', job.id, '--follow')
    await following.printed(/at \d\nat \d/)
    script.board.note('go')
    assert.deepEqual(await job.get(), [
      { x: 2, big: 4n },
      { x: 3, big: 9n }
    ])
    assert.deepEqual([(await following.ended).code, following.stderr], [0, 'done\ndone\n'])
    assert.deepEqual((await job.logs()).map(({ index, stream, text }) => `${index} ${stream} ${text}`).sort(), [
      '0 stderr done',
      '0 stdout at 2',
      '1 stderr done',
      '1 stdout at 3'
    ])
    const [result, shown, listed, cancelled] = await Promise.all([
      jobs('get', job.id, '--json').json(),
      jobs('show', job.id, '--json').json(),
      jobs('list').output(),
      jobs('cancel', job.id).output()
    ])
    assert.deepEqual(
      [result, shown.state, shown.done],
      [
        [
          { x: 2, big: '4' },
          { x: 3, big: '9' }
        ],
        'done',
        2
      ]
    )
    assert.match(listed, new RegExp(`${job.id} +square +done +2 of 2`))
    assert.match(cancelled, /already ended: done/)
  })

  it('take arguments, lists, nothing at all, and more than fits one message', async () => {
    const add = detached((a = 0, b = 0) => (a.length ?? a) + b)
    const large = range(5).map(() => Buffer.alloc(900_000))
    const spawned = [
      add.spawn(1, 2),
      add.spawn(),
      add.spawnMap([]),
      add.spawnMap(range(100_000).values()),
      add.spawnMap(large)
    ]
    assert.deepEqual(await gather(await Promise.all(spawned)), [3, 0, [], range(100_000), Array(5).fill(900_000)])
  })

  it('share warm workers, batches and maxContainers between spawns', async () => {
    const board = lab.mesh.board()
    class Model {
      async enter() {
        board.note('enter')
        await board.waitFor('loaded')
      }
      run(xs) {
        return xs.map(x => [x, xs.length])
      }
    }
    const model = remoteClass(
      Model,
      lab.mesh.options({ maxContainers: 1, scaledownWindowMs: 500, batch: { maxBatchSize: 4 } })
    )()
    const spawned = []
    for (const x of range(8)) spawned.push(await model.run.spawn(x))
    board.note('loaded')
    assert.deepEqual([await gather(spawned), board.notes('enter').length], [range(8).map(x => [x, 4]), 1])
  })

  it('run every input whatever fails, and give errors to whoever reads', async () => {
    class Oops extends Error {}
    const fn = x => {
      if (x === 1) throw Object.assign(new Oops('one'), { name: 'Oops', code: 'E_ONE' })
      if (x === 2) process.exit(1)
      return x === 3 ? new (class Point {})() : currentCall().jobId
    }
    const job = await detached(fn, { retries: 1 }).spawnMap(range(5))
    await assert.rejects(job.get(), { name: 'Oops', code: 'E_ONE', inputIndex: 1, stack: /jobs\.test\.js:\d+/ })
    const results = await job.get({ returnExceptions: true })
    assert.deepEqual(
      results.map(result => result.code ?? result),
      [job.id, 'E_ONE', 'WORKER_CRASH', 'SERIALIZATION', job.id]
    )
    assert.match(results[3].message, /instance of Point[^]*defined outside the function/)
    const { state, done, failed } = await job.status()
    assert.deepEqual([state, done, failed], ['failed', 2, 3])
    const { code, stderr } = await jobs('get', job.id).ended
    assert.deepEqual([code, /input 1 failed: .*one/.test(stderr)], [1, true])
  })

  it('fail as a whole when enter does, and are refused when no node could run them', async () => {
    class Broken {
      enter() {
        throw new RangeError('no weights')
      }
      run() {}
    }
    const job = await remoteClass(Broken, lab.mesh.options())().run.spawn()
    await assert.rejects(job.get(), error => error.code === 'WORKER_START' && error.cause.name === 'RangeError')
    assert.match((await job.status()).error, /Broken\.enter\(\) threw RangeError: no weights/)
    await assert.rejects(detached(String, { funcGpu: 1 }).spawn(), { code: 'NO_CAPACITY' })
  })

  it('can be cancelled, which keeps what is done and spares the function’s other jobs', async () => {
    const board = lab.mesh.board()
    const fn = detached(
      async x =>
        x === 0 ? 'quick' : (board.note('pids', process.pid), await sleep(x, 'slow', { signal: currentCall().signal })),
      { maxContainers: 1 }
    )
    const [doomed, other] = [await fn.spawnMap([0, 1e6, 1e6]), await fn.spawn(1)]
    await until(async () => board.has('pids') && (await doomed.status()).done === 1)
    await doomed.cancel()
    await assert.rejects(doomed.get(), { code: 'JOB_CANCELLED' })
    assert.deepEqual(
      (await doomed.get({ returnExceptions: true })).map(result => result.code ?? result),
      ['quick', 'JOB_CANCELLED', 'JOB_CANCELLED']
    )
    assert.deepEqual([await other.get(), board.notes('pids').length], ['slow', 2])
    await until(() => !isAlive(Number(board.notes('pids')[0])))
  })

  it('are not found by a wrong id, and need a daemon', async () => {
    const known = await detached(String).spawn(1)
    for (const id of ['nonsense', '0'.repeat(28), `${known.id.slice(0, 16)}${'0'.repeat(12)}`])
      await assert.rejects(Job.fromId(id, lab.mesh.options()).get(), JobNotFoundError)
    const { code, stderr } = await lab.mesh.script('await remoteFunction(String).spawn(1)', {
      env: { BURLA_API_KEY: undefined }
    }).ended
    assert.equal(code, 1)
    assert.match(stderr, /need a node that outlives this script[^]*burla-node join/)
    assert.doesNotMatch(stderr, /runs on this machine alone/)
  })

  it('keep to the disk cap and the days of a node, and to the limit on inputs', () =>
    withMesh([{ flags: ['--store', '0.004', '--keep-days', `${6 / 86_400}`] }], async mesh => {
      const fill = remoteFunction(mb => Buffer.alloc(mb * 1e6), mesh.options())
      const oldest = await fill.spawn(1.5)
      await oldest.get()
      assert.deepEqual((await oldest.status()).keepers, ['node-1'])
      await (await fill.spawn(1.5)).get()
      const newest = await fill.spawn(1.5)
      assert.equal((await newest.get()).length, 1.5e6)
      await assert.rejects(oldest.status(), JobNotFoundError)
      await assert.rejects((await fill.spawn(5)).get(), {
        code: 'RESOURCE_EXHAUSTED',
        message: /at most 0\.004 GB[^]*--store/
      })
      await assert.rejects(fill.spawn(Buffer.alloc(5e6)), { code: 'RESOURCE_EXHAUSTED' })
      const endless = function* () {
        for (;;) yield 0
      }
      await assert.rejects(fill.spawnMap(endless()), {
        code: 'RESOURCE_EXHAUSTED',
        message: /at most 10,000,000 inputs/
      })
      await until(() =>
        newest.status().then(
          () => false,
          error => error instanceof JobNotFoundError
        )
      )
    }))
})
