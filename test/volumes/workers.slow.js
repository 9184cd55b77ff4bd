import assert from 'node:assert/strict'
import { writeFileSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import { remoteParallelMap } from 'burla-node'
import { TIMING } from '../../src/protocol/limits.js'
import { canMakeLan, LAN_NEEDS, RESET, withLan } from '../harness/lan.js'
import { withMesh } from '../harness/mesh.js'
import { requires, until } from '../harness/processes.js'
import { namesIn, newVolume } from '../harness/volumes.js'

describe('a worker with a volume', () => {
  it('is kept while its job takes turns with another', () =>
    withMesh([{ cpus: 1 }], async mesh => {
      const [files, board] = [newVolume(mesh), mesh.board()]
      const turn = async name => (board.note('turns', name), sleep(TIMING.turnMs))
      const done = new AbortController()
      const other = remoteParallelMap(turn, Array(1000).fill('other'), mesh.options({ signal: done.signal }))
      await board.waitFor('turns')
      const write = async name => (writeFileSync(files.path(name), ''), await turn('writer'), process.pid)
      const pids = await remoteParallelMap(write, ['a', 'b', 'c', 'd'], mesh.options())
      done.abort()
      await assert.rejects(other)
      assert.match(board.notes('turns').join(), /writer,.*other,.*writer/)
      assert.deepEqual([new Set(pids).size, await namesIn(files)], [1, ['a', 'b', 'c', 'd']])
    }))

  it('does not show a call the files of a result that was lost with its lease', function () {
    requires(this, canMakeLan, LAN_NEEDS)
    return withLan(2, {}, async (lan, host, laptop) => {
      await lan.join(host, ['--cpus', '1'])
      const script = lan.scriptOn(
        laptop,
        `import { existsSync, writeFileSync } from 'node:fs'
        const fn = async () => {
          const found = existsSync(shared.path('file'))
          writeFileSync(shared.path('file'), '')
          board.note('starts')
          await board.waitFor('go')
          return found
        }
        console.log(JSON.stringify(await remoteParallelMap(fn, [0])))`
      )
      await script.board.waitFor('starts')
      host.filter(`ip saddr ${laptop.address} ${RESET}`)
      laptop.filter(`ip saddr ${host.address} ${RESET}`)
      await sleep(TIMING.reconnectMs + 4000)
      script.board.note('go')
      // By then its slot has been given up, and its worker is idle.
      await sleep(2 * TIMING.idleSlotMs)
      for (const one of lan.hosts) one.filter()
      await until(() => script.stdout)
      assert.deepEqual([await script.json(), script.board.notes('starts').length], [[false], 2])
    })
  })
})
