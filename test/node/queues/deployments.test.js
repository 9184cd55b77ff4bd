import assert from 'node:assert/strict'
import { symlinkSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import {
  currentCall,
  JobNotFoundError,
  RemoteFunction,
  remoteClass,
  remoteFunction,
  remoteParallelMap
} from 'burla-node'
import { latestTick, nextTick } from '../../../src/protocol/queues/schedule.js'
import { cli, sharedMesh, withMesh } from '../../harness/mesh.js'
import { isAlive, ROOT, until } from '../../harness/processes.js'

const range = length => Array.from({ length }, (_, x) => x)

describe('schedules', () => {
  const ticks = (cron, from, count) => {
    let ms = Date.parse(from)
    return range(count).map(() =>
      new Date((ms = nextTick({ cron, timezone: 'America/New_York' }, 0, ms))).toISOString().slice(5, 16)
    )
  }

  it('run a time that daylight saving skips when the gap ends, and one that it repeats once', () => {
    assert.deepEqual(ticks('30 2 * * *', '2026-03-07T00:00Z', 3), ['03-07T07:30', '03-08T07:00', '03-09T06:30'])
    assert.deepEqual(ticks('30 1 * * *', '2026-10-31T00:00Z', 3), ['10-31T05:30', '11-01T05:30', '11-02T06:30'])
    assert.deepEqual(ticks('0 * * * *', '2026-11-01T04:30Z', 3), ['11-01T05:00', '11-01T06:00', '11-01T07:00'])
  })

  it('catch up with the latest missed tick only', () => {
    const [deployed, now] = [Date.parse('2020-01-01T00:00:00.250Z'), Date.parse('2026-06-15T09:00Z')]
    assert.equal(latestTick({ everyMs: 1000 }, deployed, deployed, now), now - 750)
    assert.equal(
      latestTick({ cron: '0 6 1 * *', timezone: 'UTC' }, deployed, deployed, now),
      Date.parse('2026-06-01T06:00Z')
    )
    assert.equal(
      latestTick({ cron: '0 6 1 * *', timezone: 'UTC' }, deployed, Date.parse('2026-06-01T06:00Z'), now),
      undefined
    )
  })
})

describe('a call of a deployment from inside a function', () => {
  it('is discarded even if the worker ends before the owner has heard so', () =>
    withMesh([{ name: 'owner' }], async mesh => {
      const board = mesh.board()
      await remoteFunction(() => (board.note('called'), sleep(60_000)), mesh.options()).deploy('slow')
      await mesh.add({ name: 'caller', cpus: 3 })
      const slow = RemoteFunction.fromName('slow', mesh.options())
      const freezeAndLeave = async ownerPid => {
        const left = new AbortController()
        const call = slow.map([0], { signal: left.signal }).catch(() => process.pid)
        await board.waitFor('called')
        process.kill(ownerPid, 'SIGSTOP')
        left.abort()
        return call
      }
      const owner = mesh.daemons[0].process
      const [workerPid] = await remoteParallelMap(freezeAndLeave, [owner.pid], mesh.options({ funcCpu: 2, grow: true }))
      await until(() => !isAlive(workerPid))
      await sleep(200)
      owner.kill('SIGCONT')
      await until(async () => (await mesh.cli('jobs', 'list', '--json').json()).length === 0)
    }))
})

describe('deployments', () => {
  const lab = sharedMesh(
    { name: 'a', cpus: 3, flags: ['--http', '0', '--http-body', '0.01'] },
    { name: 'b', cpus: 3, flags: ['--http', '0', '--http-rate', '2'] }
  )
  const deploy = (name, fn, options, settings) =>
    remoteFunction(fn, lab.mesh.options({ scaledownWindowMs: 1000, ...options })).deploy(name, settings)
  const named = name => RemoteFunction.fromName(name, lab.mesh.options())
  const command = (...args) => cli(join(lab.mesh.dir, 'reader'), args, { BURLA_API_KEY: lab.mesh.token })

  it('are called by name in every way, also from inside a function, and leave no jobs behind', async () => {
    await deploy('add', (a, b = 100) => (a === 'bad' ? assert.fail('no') : (console.log(a), a + b)))
    const [add, lines] = [named('add'), []]
    const quiet = { onLog() {} }
    assert.deepEqual(
      await add.starmap([[1, 2], [3]], { onLog: ({ index, text }) => lines.push([index, text]) }),
      [3, 103]
    )
    assert.deepEqual(lines.sort(), [
      [0, '1'],
      [1, '3']
    ])
    const streamed = []
    for await (const y of add.stream([...range(100), 'bad'], { ...quiet, returnExceptions: true }))
      streamed.push(y.inputIndex ?? y - 100)
    assert.deepEqual(streamed, range(101))
    await assert.rejects(add.map([1, 'bad'], quiet), { message: 'no', inputIndex: 1 })
    assert.deepEqual(await remoteParallelMap(x => add.remote(x, 1), [5], lab.mesh.options(quiet)), [6])
    const job = await add.spawn(7, 1)
    assert.equal(await job.get(), 8)
    await until(async () => (await command('jobs', 'list', '--json').json()).map(({ id }) => id).join() === job.id)
    await assert.rejects(named('ad').remote(), {
      code: 'JOB_NOT_FOUND',
      message: /nothing is deployed as "ad"\. The deployments are add/
    })
  })

  it('keep minContainers with no caller; a redeploy replaces the code and resets the autoscaler', async () => {
    const board = lab.mesh.board()
    class Model {
      constructor(version) {
        this.version = version
      }
      enter() {
        board.note(this.version, process.pid)
      }
      which() {
        return this.version
      }
    }
    const model = remoteClass(Model, lab.mesh.options({ minContainers: 1 }))
    const live = version => board.notes(version).map(Number).filter(isAlive).length
    await model('old').which.deploy('model')
    await until(() => live('old') === 1)
    await until(async () => /a queue: `burla-node jobs list`/.test(await command('status').output()))
    const handle = named('model')
    await handle.updateAutoscaler({ minContainers: 3 })
    await until(() => live('old') === 3)
    assert.equal(await handle.remote(), 'old')
    await lab.mesh.script(`await remoteFunction(() => 'new', { minContainers: 1 }).deploy('model')`).output()
    assert.equal(await handle.remote(), 'new')
    await until(() => live('old') === 0)
    assert.equal(
      (await command('deploy', 'list', '--json').json()).find(({ name }) => name === 'model').minContainers,
      1
    )
    await command('deploy', 'remove', 'model').output()
    await assert.rejects(handle.remote(), JobNotFoundError)
  })

  it('come from a file, in JavaScript or TypeScript', async () => {
    const dir = lab.mesh.project({
      'tools.mjs': `import { remoteFunction } from 'burla-node'
        export const double = remoteFunction(x => x * 2), triple = remoteFunction(x => x * 3), helper = () => {}`,
      'nightly.ts': 'export default (x: number = 1): number => x + 1',
      'empty.cjs': 'exports.n = 1'
    })
    symlinkSync(join(ROOT, 'node_modules', 'tsx'), join(dir, 'node_modules', 'tsx'), 'junction')
    const [tools, [nightly]] = [
      await command('deploy', join(dir, 'tools.mjs'), '--json').json(),
      await command(
        'deploy',
        join(dir, 'nightly.ts'),
        '--cron',
        '0 6 1 1 *',
        '--timezone',
        'Asia/Tokyo',
        '--json'
      ).json()
    ]
    assert.deepEqual(
      [tools.map(({ name }) => name), nightly.name, nightly.nextRunAt.slice(4)],
      [['double', 'triple'], 'nightly', '-12-31T21:00:00.000Z']
    )
    assert.deepEqual([await named('triple').remote(2), await named('nightly').remote()], [6, 2])
    const { code, stderr } = await command('deploy', join(dir, 'empty.cjs')).ended
    assert.deepEqual([code, /has nothing to deploy/.test(stderr)], [1, true])
  })

  it('refuse a name or schedule that cannot work', async () => {
    for (const [name, settings, message] of [
      ['a/b', {}, /name is up to 64/],
      ['x', { schedule: { cron: '61 * * * *' } }, /cannot be used: Invalid value for minute/],
      ['x', { schedule: { cron: '0 0 30 2 *' } }, /no time to come/],
      ['x', { schedule: { cron: '0 6 * * *', timezone: 'Mars/Olympus' } }, /timezone must be a name/],
      ['x', { schedule: { cron: '0 6 * * *', everyMs: 5000 } }, /either/],
      ['x', { schedule: { everyMs: 5 } }, /everyMs must be/],
      ['x', { htp: true }, /Did you mean http/]
    ])
      await assert.rejects(deploy(name, String, {}, settings), { code: 'CONFIGURATION', message })
  })

  describe('over HTTP', () => {
    let urls, tokens, board
    const send = async (method, path, body, { at = 0, token = tokens[at] } = {}) => {
      const response = await fetch(urls[at] + path, {
        method,
        body,
        duplex: 'half',
        headers: { authorization: `Bearer ${token}` }
      })
      return [response.status, await response.json(), response.headers]
    }

    before(async () => {
      board = lab.mesh.board()
      const gate = board
      urls = await Promise.all(lab.mesh.daemons.map(async daemon => (await daemon.event('http')).url))
      tokens = await Promise.all(
        lab.mesh.daemons.map(async ({ home }) => (await cli(home, ['http-token']).output()).trim())
      )
      const fn = async (how, value) => {
        if (how === 'throw') throw new TypeError('<b>bad</b>')
        if (how === 'wait') await Promise.race([gate.waitFor(value), sleep(1e6, 0, { signal: currentCall().signal })])
        return how === 'odd' ? { big: 1n, set: new Set([1]), floats: Float32Array.of(0.5) } : value
      }
      await Promise.all([deploy('web', fn, {}, { http: true }), deploy('private', String)])
    })

    it('are called and awaited, on loopback', async () => {
      assert.match(urls[0], /^http:\/\/127\.0\.0\.1:\d+$/)
      const call = async args =>
        (await send('POST', '/functions/web', JSON.stringify({ args })))
          .slice(0, 2)
          .map(part => (part.id ? (part.result ?? part.error) : part))
      assert.deepEqual(await call(['echo', { text: 'é', list: [1] }]), [200, { text: 'é', list: [1] }])
      assert.deepEqual(await call(['odd']), [200, { big: '1', set: [1], floats: [0.5] }])
      assert.deepEqual(await call(['throw']), [500, { name: 'TypeError', message: '<b>bad</b>' }])
    })

    it('are started and polled, through any node, and cancelled', async () => {
      const [status, { id }, headers] = await send('POST', '/functions/web/jobs', '["wait", "open"]')
      assert.deepEqual([status, headers.get('location')], [202, `/jobs/${id}`])
      assert.match((await send('GET', `/jobs/${id}`))[1].state, /queued|running/)
      board.note('open')
      assert.deepEqual((await send('GET', `/jobs/${id}?wait=60`, undefined, { at: 1 }))[1], {
        id,
        state: 'done',
        result: 'open'
      })
      const [late, slow] = await send('POST', '/functions/web?wait=0.1', '["wait", "never"]')
      assert.deepEqual([late, (await send('DELETE', `/jobs/${slow.id}`))[1].state], [202, 'cancelled'])
    })

    it('need their own token, and show nothing that is not marked http', async () => {
      for (const token of ['', lab.mesh.token, tokens[1]])
        assert.equal((await send('POST', '/functions/web', '[]', { token }))[0], 401)
      const { id } = await named('web').spawn('echo', 'secret')
      for (const [method, path] of [
        ['POST', '/functions/private'],
        ['GET', `/jobs/${id}`],
        ['DELETE', `/jobs/${id}`],
        ['GET', '/jobs/x'],
        ['GET', '/']
      ])
        assert.equal((await send(method, path))[0], 404, path)
      assert.equal((await send('GET', '/functions/web'))[0], 405)
      const { stderr } = await cli(join(lab.mesh.dir, 'reader'), ['http-token'], { BURLA_HTTP_TOKEN: lab.mesh.token })
        .ended
      assert.match(stderr, /is a mesh token/)
    })

    it('refuse bad bodies, large ones and too many', async () => {
      for (const body of ['{', '5', '{"a": 1}', '{"args": 1}', Buffer.from([0xff])])
        assert.equal((await send('POST', '/functions/web', body))[0], 400, body)
      const large = JSON.stringify(['echo', 'x'.repeat(200_000)])
      for (const body of [large, new Blob([large]).stream()])
        assert.equal((await send('POST', '/functions/web', body))[0], 413)
      const replies = await Promise.all(range(30).map(() => send('GET', '/', undefined, { at: 1 })))
      assert.equal(replies.find(([status]) => status === 429)[2].get('retry-after'), '1')
      await until(async () => (await send('GET', '/', undefined, { at: 1 }))[0] === 404)
    })
  })
})
