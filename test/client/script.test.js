import assert from 'node:assert/strict'
import { spawnSync } from 'node:child_process'
import { withoutLoadNotices } from '../harness/load.js'
import { sharedMesh } from '../harness/mesh.js'
import { isAlive, requires, until } from '../harness/processes.js'

const SPIN = `remoteParallelMap(x => { board.note('pids', process.pid); while (true); }, [1, 2, 3, 4, 5, 6])`
const NODE_ON_TERMINAL = ['sh', '-c', `exec script -qec "'$0' $1" /dev/null`, process.execPath]
const NO_MESH = { env: { BURLA_API_KEY: '' } }

describe('a script', () => {
  const lab = sharedMesh({ cpus: 2 })

  async function expectWorkToStop(script, running) {
    const pids = script.board.notes('pids').map(Number)
    await until(() => !pids.some(isAlive), 10_000)
    assert.equal(script.board.notes('pids').length, running)
  }

  it('sees lines on its own stdout and stderr while the call still runs, and exits by itself', async () => {
    const script = lab.mesh.script(
      `console.log(await remoteParallelMap(async x => { console.log('out'); console.error('err'); await board.waitFor('go'); return x }, [7]))`
    )
    await until(() => script.stdout === 'out\n' && withoutLoadNotices(script.stderr) === 'err\n')
    script.board.note('go')
    assert.equal(await script.output(), 'out\n[ 7 ]\n')
  })

  it('gets a very long line in one piece', async () => {
    const script = lab.mesh.script(`await remoteParallelMap(() => console.log(JSON.stringify('é'.repeat(3e6))), [1])`)
    assert.equal((await script.json()).length, 3e6)
  })

  it('exits with a stream that it never finished reading', async () => {
    const script = lab.mesh.script(
      `console.log((await remoteParallelStream(x => x, (function* () { for (;;) yield 1 })()).next()).value)`
    )
    assert.equal(await script.json(), 1)
  })

  it('stops remote work on one Ctrl-C, and starts nothing that was queued', async () => {
    const script = lab.mesh.script(`await ${SPIN}`)
    await until(() => script.board.notes('pids').length === 2)
    script.process.kill('SIGINT')
    assert.equal((await script.ended).signal, 'SIGINT')
    await expectWorkToStop(script, 2)
  })

  it('gets JobCancelledError on Ctrl-C if it has a handler of its own', async () => {
    const script = lab.mesh.script(
      `process.on('SIGINT', () => {}); console.log(JSON.stringify(await ${SPIN}.catch(error => error.code)))`
    )
    await until(() => script.board.notes('pids').length === 2)
    script.process.kill('SIGINT')
    assert.equal(await script.json(), 'JOB_CANCELLED')
    await expectWorkToStop(script, 2)
  })

  it('stops remote work when it crashes', async () => {
    const script = lab.mesh.script(`${SPIN}; await board.waitFor('go'); throw new Error('unrelated')`)
    await until(() => script.board.notes('pids').length === 2)
    script.board.note('go')
    assert.equal((await script.ended).code, 1)
    await expectWorkToStop(script, 2)
  })

  it('runs beside another client’s job', async () => {
    const meeting = lab.mesh.board()
    const meet = (me, other) =>
      lab.mesh.script(`
      const meeting = new Board(${JSON.stringify(meeting.dir)})
      console.log(JSON.stringify(await remoteParallelMap(async x => { meeting.note('${me}'); await meeting.waitFor('${other}'); return x }, ['${me}'])))`)
    assert.deepEqual(await Promise.all([meet('a', 'b').json(), meet('b', 'a').json()]), [['a'], ['b']])
  })

  it('gets dates and numbers formatted as on its own machine', async () => {
    const script = lab.mesh.script(
      `const show = x => [new Date(x).getHours(), x.toLocaleString()]; console.log(JSON.stringify([show(1234.5), ...await remoteParallelMap(show, [1234.5])]))`,
      { env: { TZ: 'Asia/Tokyo', LC_ALL: 'de_DE.UTF-8' } }
    )
    assert.deepEqual(await script.json(), [
      [9, '1.234,5'],
      [9, '1.234,5']
    ])
  })

  it('is told of a variable that the function reads and workers lack', async () => {
    const script = lab.mesh.script(`await remoteParallelMap(() => process.env.API_TOKEN, [1])`, {
      env: { API_TOKEN: 'hush' }
    })
    await script.output()
    assert.match(script.stderr, /process\.env\.API_TOKEN.*not on workers/)
    assert.doesNotMatch(script.stderr, /hush/)
  })

  it('shows progress on a terminal, and clears it before any other line', async function () {
    requires(
      this,
      process.platform === 'linux' && spawnSync('script', ['--version']).status === 0,
      'the `script` program'
    )
    // The later calls wait for the test, so that the count stands still until it has been drawn.
    const terminal = lab.mesh.script(
      `await remoteParallelMap(async x => { if (x > 1) await board.waitFor('go'); console.log('line') }, [1, 2, 3, 4])`,
      { node: NODE_ON_TERMINAL, env: { TERM: 'xterm' }, input: '' }
    )
    await terminal.printed(/1\/4 done · [\d.]+\/s · .* left · 1 node/)
    terminal.board.note('go')
    const screen = await terminal.output()
    const finalLines = screen.split('\r\n').map(line => line.split('\r\x1b[K').at(-1).replace(/ ·.*/, ''))
    assert.deepEqual(finalLines, ['line', 'line', 'line', 'line', 'burla-node: 4/4 done', ''])
  })

  const BARS = `async x => {
      let isOver = false
      board.waitFor('go').then(() => (isOver = true))
      for (let step = 0; !isOver; step++) {
        process.stderr.write('\\rbar ' + x + ' step ' + step)
        await new Promise(resolve => setImmediate(resolve))
      }
      process.stderr.write('\\rbar ' + x + ' full\\n')
    }`

  it('shows a row for the bar of each running call, above its progress', async function () {
    requires(
      this,
      process.platform === 'linux' && spawnSync('script', ['--version']).status === 0,
      'the `script` program'
    )
    const terminal = lab.mesh.script(`await remoteParallelMap(${BARS}, [1, 2])`, {
      node: NODE_ON_TERMINAL,
      env: { TERM: 'xterm' },
      input: ''
    })
    await terminal.printed(/bar \d step \d+\r\nbar \d step \d+\r\n. 0\/2 done/)
    terminal.board.note('go')
    const rows = ['']
    // eslint-disable-next-line no-control-regex
    for (const piece of (await terminal.output()).split(/(\r\n|\r\x1b\[K|\x1b\[A)/)) {
      if (piece === '\r\n') rows.push('')
      else if (piece === '\x1b[A') rows.pop()
      else rows.push(piece === '\r\x1b[K' ? rows.pop().slice(0, 0) : rows.pop() + piece)
    }
    assert.deepEqual(rows.map(row => row.replace(/ ·.*/, '')).sort(), [
      '',
      'bar 1 full',
      'bar 2 full',
      'burla-node: 2/2 done'
    ])
  })

  it('gets a bar now and then as a line where there is no terminal, also from a pool', async () => {
    const script = lab.mesh.script(`const f = remoteFunction(${BARS}); await f.remote(1); await f.close()`)
    await until(() => /^bar 1 step \d+$/m.test(script.stderr))
    script.board.note('go')
    await script.output()
    assert.match(withoutLoadNotices(script.stderr), /^(bar 1 step \d+\n){1,8}bar 1 full\n$/)
  })

  describe('with no mesh configured', () => {
    it('runs on this machine’s cores, says so once, and leaves no worker', async () => {
      const script = lab.mesh.script(
        `const k = 3; await remoteParallelMap(String, [1]); console.log(JSON.stringify(await remoteParallelMap(x => [x * k, process.pid], [1, 2])))`,
        NO_MESH
      )
      const results = await script.json()
      assert.deepEqual(
        results.map(([value]) => value),
        [3, 6]
      )
      assert.equal(script.stderr.match(/no mesh is configured/g).length, 1)
      await until(() => !results.some(([, pid]) => isAlive(pid)))
    })

    it('leaves no worker even after SIGKILL', async () => {
      const script = lab.mesh.script(`await ${SPIN.replace(/\)$/, ', { maxParallelism: 1 })')}`, NO_MESH)
      await until(() => script.board.notes('pids').length === 1)
      script.process.kill('SIGKILL')
      await expectWorkToStop(script, 1)
    })
  })
})
