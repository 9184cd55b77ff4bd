// Ways in which other parallel maps have failed their users. Those that need a long wait are in recovery.slow.js.
import assert from 'node:assert/strict'
import { spawn } from 'node:child_process'
import { cpSync, readFile, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { promisify } from 'node:util'
import { remoteParallelMap, remoteParallelStream, WorkerCrashError } from 'burla-node'
import { MIB } from '../../src/protocol/limits.js'
import { Member } from '../harness/member.js'
import { sharedMesh, withMesh } from '../harness/mesh.js'
import { isAlive, requires, ROOT, until } from '../harness/processes.js'

const range = length => Array.from({ length }, (_, index) => index)

describe('when things go wrong', () => {
  const lab = sharedMesh({ cpus: 2 })
  const map = (fn, inputs, options) => remoteParallelMap(fn, inputs, lab.mesh.options(options))

  describe('a worker that dies', () => {
    const deaths = {
      'process.exit': [() => process.exit(1), /exited with code 1/],
      SIGKILL: [() => process.kill(process.pid, 'SIGKILL'), /killed by SIGKILL/],
      'an error thrown from a callback': [
        () => new Promise(() => setImmediate(() => assert.fail())),
        /exited with code 1/
      ]
    }
    for (const [name, [die, how]] of Object.entries(deaths)) {
      it(`by ${name} is tried three times, and only its input is blamed`, async () => {
        const board = lab.mesh.board()
        const results = await map(x => (x === 1500 ? (board.note('tries'), die()) : x), range(2000), {
          returnExceptions: true,
          retries: 5,
          onLog: () => {}
        })
        const [error] = results.splice(1500, 1, 1500)
        assert(error instanceof WorkerCrashError)
        assert.match(error.message, /^input 1500 ended its worker on each of 3 attempts/)
        assert.match(error.message, how)
        assert.deepEqual([error.inputIndex, results], [1500, range(2000)])
        // A death without a word, in a shard of many, costs one more try to find the input.
        assert([3, 4].includes(board.notes('tries').length))
      })
    }

    it('once costs nothing, not even a retry', async () => {
      const board = lab.mesh.board()
      assert.deepEqual(await map(x => (board.has('died') ? x : (board.note('died'), process.exit(1))), [7]), [7])
    })

    it('has what it printed delivered before the error, even with no newline', async () => {
      const seen = []
      const fn = () => (process.stdout.write('last words'), process.kill(process.pid, 'SIGKILL'))
      await map(fn, [1], { onLog: ({ text }) => seen.push(text) }).catch(error => seen.push(error.name))
      assert.deepEqual(seen, ['last words', 'last words', 'last words', 'WorkerCrashError'])
    })
  })

  for (const victim of ['worker', 'daemon', 'nobody']) {
    it(`no descendant of a call remains, even one in its own session, when ${victim} is killed`, function () {
      requires(this, process.platform === 'linux', 'Linux')
      return withMesh([{}], async mesh => {
        const board = mesh.board()
        const aborter = new AbortController()
        const fn = async () => {
          if (board.has('pids')) return
          const children = [false, true].map(detached => spawn('sleep', ['999'], { detached, stdio: 'ignore' }))
          for (const child of children) child.unref()
          board.note('pids', [process.pid, ...children.map(child => child.pid)].join('\n'))
          while (victim !== 'nobody');
        }
        const job = remoteParallelMap(fn, [1], mesh.options({ signal: aborter.signal, onLog: () => {} })).catch(
          () => {}
        )
        const pids = (await until(() => board.notes('pids').length === 3 && board.notes('pids'))).map(Number)
        if (victim !== 'nobody') process.kill(victim === 'worker' ? pids[0] : mesh.daemons[0].process.pid, 'SIGKILL')
        await until(() => !pids.some(isAlive), 10_000).finally(() => aborter.abort())
        await job
      })
    })
  }

  it('a node that cannot start workers is named and left out', () =>
    withMesh([{ name: 'sound' }], async mesh => {
      const dist = mesh.board().dir
      cpSync(join(ROOT, 'dist'), dist, { recursive: true })
      writeFileSync(join(dist, 'worker.js'), 'throw new Error("broken install")')
      await mesh.add({ name: 'broken', cli: join(dist, 'cli.js') })
      const script = mesh.script(
        `console.log(JSON.stringify(await remoteParallelMap(async x => (await board.waitFor('go'), x), [1, 2, 3], { onLog() {} })))`
      )
      await script.printed(/broken is left out: its worker exited with code 1: Error: broken install/)
      script.board.note('go')
      assert.deepEqual(await script.json(), [1, 2, 3])
    }))

  it('a node of another protocol version is skipped, with both versions shown', async () => {
    const member = await Member.join(lab.mesh, {
      name: 'future',
      protocol: 7,
      version: '9.0.0',
      cpus: 64,
      state: 'unheard-of'
    })
    try {
      await lab.mesh.daemons[0].event('node-joined')
      const script = lab.mesh.script(
        `await remoteParallelMap(() => board.waitFor('go'), [1]); await remoteParallelMap(String, [1], { funcCpu: 8 })`
      )
      await script.printed(
        /future is left out: it speaks protocol 7 \(burla-node 9\.0\.0\), and this client speaks 3 \(burla-node \d.*\)\. Install that release on this machine\./
      )
      script.board.note('go')
      assert.match((await script.ended).stderr, /NoCapacityError: no node has 8 CPUs[^]*future is left out/)
    } finally {
      await member.mesh.stop()
    }
  })

  it('clocks that are hours apart, and jump, have no effect', () => {
    const skewed =
      hours => `const Real = Date; let calls = 0; const now = () => Real.now() + 36e5 * ${hours} * (++calls % 2000 < 1000 ? 1 : 2)
      globalThis.Date = class extends Real { constructor(...args) { super(...(args.length ? args : [now()])) } static now = now }`
    const node = hours => [process.execPath, '--import', `data:text/javascript,${encodeURIComponent(skewed(hours))}`]
    return withMesh(
      [
        { name: 'ahead', node: node(3) },
        { name: 'behind', node: node(-3) }
      ],
      async mesh => {
        const script = mesh.script(`
        await remoteParallelMap(async () => { board.note('calls', currentCall().node); await board.waitFor('go') }, [1, 2])
        console.log(JSON.stringify(board.notes('calls').sort()))`)
        await until(async () => (await mesh.status()).jobs[0]?.leases.length === 2)
        script.board.note('go')
        assert.deepEqual(await script.json(), ['ahead', 'behind'])
      }
    )
  })

  it('a function that prints without end is held back, and no line is lost', async () => {
    const script = lab.mesh.script(`
      await remoteParallelMap(() => { for (let n = 0; ; n++) { console.log(n + ' ' + 'x'.repeat(5000)); if (n % 100 === 0) board.note('printed', n) } }, [1], {
        onLog({ text }) {
          if (parseInt(text) !== (globalThis.expected ??= 0)) throw new Error('lost a line')
          while (!globalThis.going && !(globalThis.going = board.has('go'))) Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 20)
          if (++globalThis.expected === 5000) process.exit()
        }
      })`)
    const printed = () => Number(script.board.notes('printed').at(-1))
    let stillFor = 0
    let last
    await until(() => (stillFor = printed() === last ? stillFor + 1 : ((last = printed()), 0)) > 40)
    assert(printed() * 5000 < 20 * MIB, `${printed()} lines are in buffers`)
    script.board.note('go')
    await script.output()
  })

  it('a call that can never finish says so', async () => {
    const script = lab.mesh.script('await remoteParallelMap(() => new Promise(() => {}), [1])')
    await script.printed(/input 0 waits for a promise that nothing is left to settle/)
    script.process.kill('SIGINT')
    await script.ended
  })

  it('fetch and a captured promisify(readFile) work', async () => {
    const read = promisify(readFile)
    const fn = async path => [(await read(path)).length > 0, await (await fetch('data:,hello')).text()]
    assert.deepEqual(await map(fn, [import.meta.filename]), [[true, 'hello']])
  })

  it('many small values go in shards split by bytes, a large result arrives, and one over the limit fails alone', async () => {
    let bytes = 0
    const text = 'x'.repeat(10_000)
    for await (const length of remoteParallelStream(
      row => row.length,
      range(8000).map(() => text),
      lab.mesh.options()
    ))
      bytes += length
    assert.equal(bytes, 80_000_000)
    const [large, tooLarge, small] = await map(mib => Buffer.alloc(mib * MIB, 7), [50, 257, 1], {
      returnExceptions: true
    })
    assert(large.equals(Buffer.alloc(50 * MIB, 7)) && small.length === MIB)
    assert.match(tooLarge.message, /^result.* cannot be sent.*limit of 256 MB/)
  })
})
