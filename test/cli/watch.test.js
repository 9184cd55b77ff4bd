import assert from 'node:assert/strict'
import { spawnSync } from 'node:child_process'
import { readFileSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { remoteParallelMap } from 'burla-node'
import { setTimeout as sleep } from 'node:timers/promises'
import { CLI } from '../../scripts/local-mesh.js'
import { EventLog } from '../../src/node/daemon/event-log.js'
import { cli, sharedMesh, withMesh } from '../harness/mesh.js'
import { requires, until } from '../harness/processes.js'

describe('watching from a terminal', () => {
  const lab = sharedMesh({ name: 'a"b\\c', flags: ['--metrics', '0'] })

  it('a node serves metrics that count its calls', async () => {
    await remoteParallelMap(x => x.y, [{}, {}, null], lab.mesh.options({ returnExceptions: true }))
    const { url } = await lab.mesh.daemons[0].event('metrics')
    const text = await (await fetch(url)).text()
    assert.match(url, /^http:\/\/127\.0\.0\.1:/)
    for (const line of text.trim().split('\n')) assert.match(line, /^(# (HELP|TYPE) .*|burla_\w+(\{.*\})? [\d.]+)$/)
    for (const part of ['{name="a\\"b\\\\c",', 'calls_total{outcome="done"} 2\n', 'calls_total{outcome="failed"} 1\n'])
      assert(text.includes(part), part)
  })

  it('status --watch gives a pipe plain text, shows a killed script, and ends with its reader', async () => {
    const script = lab.mesh.script(
      `await remoteParallelMap(function fold(x) { return x && board.waitFor('never') }, [0, 1])`
    )
    const watch = lab.mesh.cli('status', '--watch')
    await watch.printed(/working +0 of 1 .*\d+% .* GB\n[^]*fold +running +1 of 2 .* 100%/)
    script.process.kill('SIGKILL')
    await watch.printed(/fold +lost .*\n +Its owner is out of reach/)
    watch.process.stdout.destroy()
    assert(!(await watch.output()).includes('\x1b'))
  })

  it('a job shows as done although its node was slow when the script exited', () =>
    withMesh([{}], async mesh => {
      const node = mesh.daemons[0].process
      const script = mesh.script(`
        await remoteParallelMap(function brief() {}, [0])
        process.kill(${node.pid}, 'SIGSTOP')
        board.note('exiting')`)
      await until(() => script.board.has('exiting'))
      await sleep(700)
      node.kill('SIGCONT')
      await script.output()
      await mesh.cli('status', '--watch').printed(/brief +done +1 of 1/)
    }))

  it('status --watch redraws a terminal and gives it back, in colour unless NO_COLOR is set', async function () {
    requires(this, process.platform === 'linux' && spawnSync('script', ['-V']).status === 0, 'util-linux’s script')
    for (const NO_COLOR of ['', '1']) {
      const command = `exec "${process.execPath}" "${CLI}" status --watch`
      const watch = lab.mesh.run(['script', '-qec', command, '/dev/null'], {
        env: { TERM: 'xterm', NO_COLOR },
        input: ''
      })
      await watch.printed(/NODE[^]*NODE/)
      watch.process.stdin.write('\x03')
      const printed = await watch.output()
      assert(printed.startsWith('\x1b[?1049h') && printed.endsWith('\x1b[?1049l'))
      assert.equal(printed.includes('\x1b[1m'), !NO_COLOR)
    }
  })

  it('a node logs JSON lines without the key, in bounded files', async () => {
    const { home } = lab.mesh.daemons[0]
    const log = new EventLog(home)
    await until(() => log.read().some(({ event }) => event === 'mesh-created'))
    assert(!readFileSync(log.path, 'utf8').includes(lab.mesh.token))
    assert.match(await cli(home, ['logs']).output(), /^\d{4}-\d\d-\d\d [\d:]+ {2}a"b\\c is ready at/)
    const flooded = new EventLog(join(lab.mesh.dir, 'flooded'))
    for (let at = 0; at < 2000; at++) flooded.write({ event: 'warning', message: `${at} ${'x'.repeat(100_000)}` })
    for (const path of [flooded.path, `${flooded.path}.1`]) assert(statSync(path).size <= 2 * 2 ** 20)
    const last = await cli(join(lab.mesh.dir, 'flooded'), ['logs', '--json', '-n', '1']).json()
    assert.deepEqual([last.version, last.event, last.message.slice(0, 5)], [1, 'warning', '1999 '])
  })
})
