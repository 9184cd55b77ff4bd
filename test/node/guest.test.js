import assert from 'node:assert/strict'
import { readFileSync, utimesSync, writeFileSync } from 'node:fs'
import { getPriority } from 'node:os'
import { remoteParallelMap } from 'burla-node'
import { isWithin, parseHours } from '../../src/node/daemon/hours.js'
import { canMount, withEmpty } from '../harness/hosts.js'
import { cli, withMesh } from '../harness/mesh.js'
import { isAlive, requires, until } from '../harness/processes.js'

const HELD = `
  const fn = async x => { board.note('starts', process.pid); await board.waitFor('go'); return [x, currentCall().node, currentCall().attempt] }
  console.log(JSON.stringify(await remoteParallelMap(fn, [1, 2])))`
const firstPid = async script => Number(await until(() => script.board.notes('starts')[0]))

describe('the owner of a machine comes first', () => {
  it('workers run at the lowest priority', function () {
    requires(this, process.platform === 'linux', 'Linux')
    return withMesh([{}], async mesh => {
      const [pid] = await remoteParallelMap(() => process.pid, [1], mesh.options())
      assert.deepEqual([getPriority(pid), readFileSync(`/proc/${pid}/oom_score_adj`, 'utf8')], [19, '1000\n'])
    })
  })

  it('pause evicts calls with no retry used, outlasts a restart, and ends with resume', () =>
    withMesh([{ name: 'desk' }], async mesh => {
      const { home } = mesh.daemons[0]
      const script = mesh.script(HELD)
      const pid = await firstPid(script)
      assert.match(await cli(home, ['pause']).output(), /^Paused/)
      await until(() => !isAlive(pid))
      await mesh.daemons[0].stop()
      assert.match((await cli(home, ['resume']).ended).stderr, /No node is running/)
      await mesh.launch('desk', [])
      script.board.note('go')
      const { nodes } = await until(() => mesh.status().then(status => status.jobs.length > 0 && status))
      assert.deepEqual([nodes[0].state, nodes[0].freeCpus, script.board.notes('starts').length], ['paused', 0, 1])
      await cli(home, ['resume']).output()
      assert.deepEqual(await script.json(), [
        [1, 'desk', 1],
        [2, 'desk', 1]
      ])
    }))

  for (const [how, leave] of Object.entries({
    leave: daemon => cli(daemon.home, ['leave']).output(),
    SIGTERM: daemon => daemon.process.kill('SIGTERM')
  })) {
    it(`${how} lets the running call finish, and takes no other`, () =>
      withMesh([{ name: 'leaver' }], async mesh => {
        const [daemon] = mesh.daemons
        const script = mesh.script(HELD)
        await firstPid(script)
        const left = leave(daemon)
        await daemon.event('state', ({ state }) => state === 'leaving')
        await mesh.add({ name: 'stayer' })
        await until(() => script.board.notes('starts').length === 2)
        script.board.note('go')
        assert.deepEqual(await script.json(), [
          [1, 'leaver', 1],
          [2, 'stayer', 1]
        ])
        await left
        assert.deepEqual(await daemon.exited, [0, null])
      }))
  }

  it('leave gives up on a call after its time-out', () =>
    withMesh([{}], async mesh => {
      const pid = await firstPid(mesh.script(HELD))
      await cli(mesh.daemons[0].home, ['leave', '--timeout', '0.2']).output()
      assert(!isAlive(pid))
    }))

  it('--hours keeps a node from working at other times', () => {
    const hour = offset => (new Date().getHours() + offset + 24) % 24
    const nodes = [
      { name: 'off', flags: ['--hours', `${hour(3)}-${hour(5)}`] },
      { name: 'on', flags: ['--hours', `${hour(-2)}:30-${hour(3)}`] }
    ]
    return withMesh(nodes, async mesh => {
      const script = mesh.script(HELD)
      await firstPid(script)
      assert.deepEqual(
        (await mesh.status()).nodes.map(node => node.state),
        ['off-hours', 'working']
      )
      script.board.note('go')
      assert.deepEqual(await script.json(), [
        [1, 'on', 1],
        [2, 'on', 1]
      ])
    })
  })

  it('--hours reads days and times as people write them', () => {
    const hours = parseHours('Mon–Fri 19:00 - 7:30, saturday-SUN')
    // 1 June 2026 is a Monday.
    const at = (day, time) => isWithin(hours, new Date(`2026-06-0${day}T${time}`))
    assert.deepEqual(
      [at(1, '06:00'), at(1, '18:59'), at(1, '19:00'), at(2, '07:29'), at(2, '07:30'), at(6, '12:00'), at(7, '23:59')],
      [false, false, true, true, false, true, true]
    )
    for (const bad of ['', '9', '9-9', '25-3', '9:60-10', 'Mon-Fry', '9am-5pm', 'Mon,'])
      assert.throws(() => parseHours(bad), /is not a period/, bad)
  })

  it('--when-idle backs off while someone types, and returns when they have stopped', function () {
    requires(this, canMount, 'mount namespaces')
    // The node gets a /dev/pts of its own, where a plain file stands in for a terminal, and no desktop to ask.
    const node = [...withEmpty(['/dev/pts', '/run']), process.execPath]
    return withMesh([{ name: 'desk', node, flags: ['--when-idle', '0.05'], env: { DISPLAY: '' } }], async mesh => {
      const [daemon] = mesh.daemons
      const script = mesh.script(HELD)
      const pid = await firstPid(script)
      const terminal = `/proc/${daemon.process.pid}/root/dev/pts/0`
      writeFileSync(terminal, '')
      await until(() => (utimesSync(terminal, new Date(), new Date()), !isAlive(pid)))
      await daemon.event('state', ({ state }) => state === 'in-use')
      script.board.note('go')
      assert.deepEqual(await script.json(), [
        [1, 'desk', 1],
        [2, 'desk', 1]
      ])
    })
  })
})
