// A script starts with the first node that answers. It must not give up on that one's account while it is dialing others.
import assert from 'node:assert/strict'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { DIAL_MS } from '../../src/mesh/dialer.js'
import { withoutLoadNotices } from '../harness/load.js'
import { sharedMesh } from '../harness/mesh.js'
import { until } from '../harness/processes.js'

/** For a thawed node to answer the dial that is waiting. */
const THAW_MS = 3000

/** Undefined, with the program ended, unless it was ready in time. */
async function startInTime(start, isReady, withinMs) {
  const program = start()
  const deadlineMs = performance.now() + withinMs
  await until(() => isReady(program) || performance.now() > deadlineMs)
  if (performance.now() <= deadlineMs) return program
  program.process.kill('SIGINT')
  await program.ended
  return undefined
}

describe('nodes that a script has yet to reach', () => {
  const lab = sharedMesh({ name: 'first', ram: 0.1 }, { name: 'late' }, { name: 'later' })

  /**
   * Starts a program, and keeps all nodes but `first` frozen until `isReady` and `holdMs` more. A script rightly gives
   * up on nodes whose dial has timed out. So where a worker was too slow to start for that, the scene is set again.
   */
  async function withLateNodes(start, { isReady = () => true, holdMs }, signal = 'SIGCONT') {
    const late = lab.mesh.daemons.slice(1).map(daemon => daemon.process)
    for (const one of late) one.kill('SIGSTOP')
    let program
    try {
      for (let tries = 0; tries < 8 && !program; tries++)
        program = await startInTime(start, isReady, DIAL_MS - THAW_MS - holdMs)
      assert(program, 'no worker started within the time of a dial')
      await sleep(holdMs)
    } finally {
      for (const one of late) one.kill(signal)
    }
    return program.ended
  }
  const script = source => () => lab.mesh.script(source)
  const untilTried = { isReady: ({ board }) => board.has('tried'), holdMs: 1000 }
  // Longer than a client waits for all nodes as a matter of course, and shorter than a dial may take.
  const forLong = { holdMs: 4500 }

  const picky = `
    class Picky {
      enter() { if (process.env.BURLA_NODE_NAME === 'first') { board.note('tried'); throw new Error('no weights') } }
      node() { return currentCall().node }
    }
    const picky = remoteClass(Picky, { funcRam: 0.1 })()
    console.log(await picky.node.remote().catch(error => error.name + ': ' + error.message))`

  it('get the calls when enter throws on the others', async () => {
    assert.match((await withLateNodes(script(picky), untilTried)).stdout, /^later?\n$/)
  })

  it('get the calls of a node that is left out, and that is said', async () => {
    const { stdout, stderr } = await withLateNodes(
      script(`
      console.log(...await remoteParallelMap(async () => {
        board.note('tried')
        const kept = Buffer.alloc(2e8, 1)
        if (currentCall().node === 'first') await board.waitFor('never')
        return kept.length && currentCall().node
      }, [1]))`),
      untilTried
    )
    assert.match(stdout, /^later?\n$/)
    assert.match(stderr, /first is left out: a call needed more than its 0.1 GB/)
  })

  it('are waited for by a job that fits on no other', async () => {
    const { stdout, stderr } = await withLateNodes(
      script('console.log(...await remoteParallelMap(() => currentCall().node, [1], { funcRam: 1 }))'),
      forLong
    )
    assert.match(stdout, /^later?\n$/, stderr)
  })

  it('are waited for when files are wanted that only they keep', async () => {
    const names = Array.from({ length: 40 }, (_, at) => `file-${at}`)
    const dir = lab.mesh.project(Object.fromEntries(names.map(name => [`sent/${name}`, name])))
    await lab.mesh.cli('volume', 'put', join(dir, 'sent'), 'all').output()
    const { code, stderr } = await withLateNodes(() => lab.mesh.cli('volume', 'get', 'all', join(dir, 'got')), forLong)
    assert.equal(code, 0, stderr)
    assert.deepEqual(
      names.map(name => readFileSync(join(dir, 'got', name), 'utf8')),
      names
    )
  })

  it('are not waited for once they have turned out to be gone', async () => {
    const { stdout, stderr } = await withLateNodes(script(picky), untilTried, 'SIGKILL')
    assert.equal(stdout, 'WorkerStartError: on first, Picky.enter() threw Error: no weights\n')
    assert.equal(withoutLoadNotices(stderr), '')
  })
})
