import assert from 'node:assert/strict'
import { existsSync, readdirSync, readFileSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { sideBySide, withMesh } from '../../harness/mesh.js'
import { until } from '../../harness/processes.js'
import { askAnew, DAMAGE, daemonOf, queueFiles, restart, spawnOnTwo, stopAll } from '../../harness/queues.js'

const INPUTS = /\.in$/
const JOURNAL = /\.1-\w+$/
const ENDING = /\.end$/
const CODE = /^[0-9a-f]{64}$/
const GATED = { total: 40, gateFrom: 2 }

/** Returns a test of whether each damaged file starts with what it had before. */
function damage(daemon, job, how, ...patterns) {
  const paths = patterns.flatMap(pattern => queueFiles(daemon, job, pattern))
  assert.equal(paths.length, patterns.length)
  const before = paths.map(path => [path, readFileSync(path)])
  for (const path of paths) DAMAGE[how](path)
  return () =>
    before.every(([path, bytes]) => existsSync(path) && readFileSync(path).subarray(0, bytes.length).equals(bytes))
}

function emptyCaches(mesh) {
  for (const { home } of mesh.daemons)
    for (const machine of readdirSync(join(home, 'machines')))
      rmSync(join(home, 'machines', machine, 'cache-1'), { recursive: true, force: true })
}

const endingsStored = (mesh, job) =>
  until(() => mesh.daemons.every(daemon => queueFiles(daemon, job, ENDING).length === 1))

describe('a damaged queue', () => {
  const it = sideBySide()

  it('gives the results from the other node while it runs, and the scrub repairs what nobody reads', () =>
    withMesh([{}, {}], async mesh => {
      const { job, owner, backup, results, board } = await spawnOnTwo(mesh)
      await endingsStored(mesh, job)
      for (const how of Object.keys(DAMAGE)) {
        for (const pattern of [JOURNAL, ENDING]) {
          const isRepaired = damage(daemonOf(mesh, owner), job, how, pattern)
          assert.deepEqual([await job.get(), isRepaired()], [results, true], `${how} ${pattern}`)
        }
      }
      const repairs = [
        damage(daemonOf(mesh, backup), job, 'flip', JOURNAL, CODE, /terms/),
        damage(daemonOf(mesh, backup), job, 'delete', ENDING),
        damage(daemonOf(mesh, owner), job, 'cut', INPUTS)
      ]
      await until(() => repairs.every(isRepaired => isRepaired()))
      const isRepairedInTime = damage(daemonOf(mesh, backup), job, 'flip', JOURNAL)
      await daemonOf(mesh, owner).stop('SIGTERM')
      assert.ok(isRepairedInTime(), 'the last copy is checked before the other node leaves')
      assert.equal(board.notes('calls').length, results.length)
    }))

  it('runs a pending job with the right inputs, whichever node’s files are damaged under it', () =>
    withMesh([{}, {}], async mesh => {
      const { job, owner, backup, results, board } = await spawnOnTwo(mesh, GATED)
      const repairs = [
        damage(daemonOf(mesh, owner), job, 'flip', INPUTS),
        damage(daemonOf(mesh, backup), job, 'delete', JOURNAL)
      ]
      board.note('go')
      assert.deepEqual(await job.get(), results)
      await until(() => repairs.every(isRepaired => isRepaired()))
      // The owner takes the queue over from itself, which may repeat a call that no lease's record lists yet.
      const calls = board.notes('calls').map(Number)
      assert.deepEqual(new Set(calls), new Set(results.keys()))
      const beforeGate = calls.filter(x => x < GATED.gateFrom)
      assert.ok(beforeGate.length < 2 * GATED.gateFrom, 'the job does not start over')
    }))

  it('is made whole after a power cut, from two copies that are both damaged', () =>
    withMesh([{}, {}], async mesh => {
      const { job, owner, backup, results, board } = await spawnOnTwo(mesh, GATED)
      await stopAll(mesh, 'SIGKILL', [owner, backup])
      const repairs = [
        damage(daemonOf(mesh, owner), job, 'flip', INPUTS, CODE),
        damage(daemonOf(mesh, backup), job, 'cut', JOURNAL, /terms/)
      ]
      damage(daemonOf(mesh, owner), job, 'flip', /claim/)
      emptyCaches(mesh)
      board.note('go')
      await restart(mesh, owner, backup)
      assert.deepEqual(await askAnew(mesh, job, 'job.get()'), results)
      await until(() => repairs.every(isRepaired => isRepaired()))
    }))

  it('names the machine with the good copy while that is off, and goes on when it is back', () =>
    withMesh([{}, {}], async mesh => {
      const ended = await spawnOnTwo(mesh)
      await endingsStored(mesh, ended.job)
      const pending = await spawnOnTwo(mesh, GATED)
      const directory = join(queueFiles(daemonOf(mesh, 'node-1'), pending.job, INPUTS)[0], '../../directory.json')
      const listings = () => (existsSync(directory) ? JSON.parse(readFileSync(directory)).listings : [])
      await until(() => listings().some(({ name, queues }) => name === 'node-2' && queues.length === 2))
      await stopAll(mesh, 'SIGKILL', ['node-1', 'node-2'])
      damage(daemonOf(mesh, 'node-1'), ended.job, 'cut', JOURNAL)
      damage(daemonOf(mesh, 'node-1'), pending.job, 'flip', INPUTS)
      pending.board.note('go')
      await restart(mesh, 'node-1')
      for (const { job } of [ended, pending]) {
        const { error } = await askAnew(mesh, job, 'job.get()')
        assert.match(error, /on node-1 is damaged.* Switch on node-2/)
      }
      await restart(mesh, 'node-2')
      await until(async () => (await askAnew(mesh, pending.job, 'job.status()')).state === 'done')
      for (const { job, results } of [ended, pending]) assert.deepEqual(await askAnew(mesh, job, 'job.get()'), results)
    }))
})
