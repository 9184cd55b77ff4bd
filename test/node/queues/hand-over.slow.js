import assert from 'node:assert/strict'
import { isDeepStrictEqual } from 'node:util'
import { currentCall, remoteFunction } from 'burla-node'
import { cli, sideBySide, withMesh } from '../../harness/mesh.js'
import { until } from '../../harness/processes.js'
import {
  askAnew,
  census,
  daemonOf,
  heardOfJobs,
  restart,
  spawnOnTwo,
  statusOnce,
  stopAll,
  warningsOf
} from '../../harness/queues.js'

const GATED = { gateFrom: 2 }
const namesOf = mesh => [...new Set(mesh.daemons.map(daemon => daemon.name))]
const censusOnce = (mesh, ...choices) =>
  until(async () => {
    const found = await census(mesh)
    return choices.some(wanted => isDeepStrictEqual(found, wanted))
  })

/** An ended job, and a pending one. The nodes are paused, so that none has a call to drain. */
async function spawnWhilePaused(mesh) {
  const board = mesh.board()
  const fn = remoteFunction(x => (board.note('calls', x), x * 2), mesh.options())
  await (await fn.spawn(0)).get()
  await setMode(mesh, 'pause', namesOf(mesh))
  const job = await fn.spawnMap([1, 2])
  const [owner, backup] = (await statusOnce(job, ({ keepers }) => keepers.length === 2)).keepers
  return { job, board, fn, owner, backup }
}

function setMode(mesh, command, names) {
  return Promise.all(names.map(name => cli(daemonOf(mesh, name).home, [command]).output()))
}

describe('a node that leaves', () => {
  const it = sideBySide()

  it('passes its jobs on, so that both keepers can retire, and repeats no call', () =>
    withMesh([{}, {}, {}, {}], async mesh => {
      const { job, board, owner, backup, results } = await spawnOnTwo(mesh, GATED)
      const leaving = daemonOf(mesh, owner).stop('SIGTERM')
      await statusOnce(job, ({ keepers }) => keepers.length === 2 && !keepers.includes(owner))
      board.note('go')
      await leaving
      assert.deepEqual(await job.get(), results)
      await daemonOf(mesh, backup).stop('SIGTERM')
      // No time passes in which the others could make up for a copy that was not handed over.
      const [third, last] = namesOf(mesh).filter(name => name !== owner && name !== backup)
      await daemonOf(mesh, third).stop('SIGKILL')
      assert.deepEqual(await askAnew(mesh, job, 'job.get()'), results)
      assert.deepEqual(
        [warningsOf(daemonOf(mesh, owner)), warningsOf(daemonOf(mesh, backup))].flat().filter(text => /job/.test(text)),
        []
      )
      assert.equal(board.notes('calls').length, results.length)
      // If it was killed before it had listed its new copy, the keeper before it is named.
      const shortages = [third, backup].map(name => [{ inReach: 1, jobs: 1, deployments: 0, away: [name] }])
      await censusOnce(mesh, ...shortages)
      assert.equal((await job.status()).owner, last)
    }))

  for (const role of ['owner', 'backup'])
    it(`as the ${role} of two does not run a job that was cancelled meanwhile, and says whom it waits for`, () =>
      withMesh([{}, {}], async mesh => {
        const { job, board, fn, ...keepers } = await spawnWhilePaused(mesh)
        const early = keepers[role]
        const late = namesOf(mesh).find(name => name !== early)
        await daemonOf(mesh, early).stop('SIGTERM')
        assert.match(
          warningsOf(daemonOf(mesh, early)).join(),
          RegExp(`2 detached jobs will have only one copy in reach, on ${late}`)
        )
        await job.cancel()
        await daemonOf(mesh, late).stop('SIGTERM')
        await restart(mesh, early)
        await setMode(mesh, 'resume', [early])
        const { state, waiting } = await askAnew(mesh, job, 'job.status()')
        assert.deepEqual([state, waiting.startsWith(`for ${late}, `)], ['queued', true])
        assert.deepEqual(await census(mesh), [{ inReach: 1, jobs: 2, deployments: 0, away: [late] }])
        // Jobs run in order, so this one's result shows that the earlier one was passed over.
        await until(() => job.status().catch(() => false))
        assert.equal(await (await fn.spawn(7)).get(), 14)
        await restart(mesh, late)
        await statusOnce(job, ({ state }) => state === 'cancelled')
        assert.deepEqual(board.notes('calls'), ['0', '7'])
      }))

  it('does not tick for a deployment that was removed meanwhile', () =>
    withMesh([{}, {}], async mesh => {
      const board = mesh.board()
      const tick = remoteFunction(() => board.note('ticks', currentCall().jobId), mesh.options())
      await tick.deploy('tick', { schedule: { everyMs: 1000 } })
      const job = { id: await until(() => board.notes('ticks')[0]) }
      await daemonOf(mesh, 'node-1').stop('SIGTERM')
      await mesh.cli('deploy', 'remove', 'tick').output()
      await daemonOf(mesh, 'node-2').stop('SIGTERM')
      const restartedAt = new Date()
      await restart(mesh, 'node-1')
      const { error } = await askAnew(mesh, job, "RemoteFunction.fromName('tick').remote()")
      assert.match(error, /tick waits for node-2/)
      await restart(mesh, 'node-2')
      await until(async () => (await askAnew(mesh, job, 'job.status()')).keepers.length === 2)
      const jobs = await mesh.cli('jobs', 'list', '--json').json()
      assert.deepEqual(
        jobs.filter(({ createdAt }) => new Date(createdAt) > restartedAt),
        []
      )
      assert.deepEqual(await mesh.cli('deploy', 'list', '--json').json(), [])
    }))

  it('with all others resumes the next morning, and a node that keeps nothing names those that do', () =>
    withMesh([{}, {}, {}], async mesh => {
      const { job, owner, backup } = await spawnWhilePaused(mesh)
      const other = namesOf(mesh).find(name => name !== owner && name !== backup)
      await heardOfJobs(mesh, other, 2)
      await daemonOf(mesh, other).stop('SIGTERM')
      await stopAll(mesh, 'SIGTERM', [owner, backup])
      assert.doesNotMatch([owner, backup].flatMap(name => warningsOf(daemonOf(mesh, name))).join(), /time was up/)
      await restart(mesh, other)
      const { error } = await askAnew(mesh, job, 'job.status()')
      const [{ away, ...counts }] = await census(mesh)
      assert.deepEqual(counts, { inReach: 0, jobs: 2, deployments: 0 })
      assert.ok(away.length > 0 && away.every(name => [owner, backup].includes(name) && error.includes(name)), error)
      await setMode(mesh, 'resume', [other])
      await restart(mesh, owner, backup)
      assert.deepEqual(await askAnew(mesh, job, 'job.get()'), [2, 4])
      await censusOnce(mesh, [])
    }))
})
