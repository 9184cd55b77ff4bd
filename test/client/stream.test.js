import assert from 'node:assert/strict'
import { setTimeout as sleep } from 'node:timers/promises'
import { remoteParallelMap, remoteParallelStream } from 'burla-node'
import { sharedMesh } from '../harness/mesh.js'
import { isAlive, until } from '../harness/processes.js'

function counting(state) {
  return (function* () {
    try {
      for (;;) yield state.read++
    } finally {
      state.closed = true
    }
  })()
}

describe('remoteParallelStream', () => {
  const lab = sharedMesh({ cpus: 2 })
  const stream = (fn, inputs, options) => remoteParallelStream(fn, inputs, lab.mesh.options(options))

  /** Resolves once the count has stood still for a while. */
  async function settled(state) {
    for (let before = -1; before !== state.read; await sleep(700)) before = state.read
    return state.read
  }

  it('yields in input order, or with ordered: false as results finish', async () => {
    const board = lab.mesh.board()
    const seen = []
    for await (const x of stream(async x => (x === 0 && (await board.waitFor('go')), x), [0, 1, 2], {
      ordered: false
    })) {
      if (seen.push(x) === 2) board.note('go')
    }
    for await (const x of stream(x => sleep(100 - x * 40, x), [0, 1, 2])) seen.push(x)
    assert.deepEqual(seen, [1, 2, 0, 0, 1, 2])
  })

  it('gives first results from an endless source, and reads no further than its reader', async () => {
    const state = { read: 0 }
    // With two workers, one that starts late lets results pile up behind its input, which is the next test's case.
    const results = stream(x => x * 2, counting(state), { maxParallelism: 1 })
    assert.deepEqual(
      [await results.next(), await results.next()].map(step => step.value),
      [0, 2]
    )
    assert((await settled(state)) < 100_000)
    await results.return()
    assert(state.closed)
  })

  it('stops reading while results pile up behind a slow input', async () => {
    const board = lab.mesh.board()
    const state = { read: 0 }
    const results = stream(x => (x === 0 ? board.waitFor('go').then(() => 'slow') : x), counting(state))
    const first = results.next()
    await until(() => state.read > 1000)
    assert((await settled(state)) < 500_000)
    board.note('go')
    assert.equal((await first).value, 'slow')
    await results.return()
  })

  it('starts an input without waiting for the next to be produced', async () => {
    let reply
    async function* conversation() {
      for (const x of [1, 2, 3]) {
        const answered = new Promise(resolve => (reply = resolve))
        yield x
        await answered
      }
    }
    const seen = []
    for await (const x of stream(x => x * 10, conversation())) reply(seen.push(x))
    assert.deepEqual(seen, [10, 20, 30])
  })

  it('cancels its job when the loop is left', async () => {
    const board = lab.mesh.board()
    const fn = async x => {
      if (x === 0) return board.waitFor('pid')
      board.note('pid', process.pid)
      for (;;);
    }
    for await (const first of stream(fn, [0, 1])) if (first === undefined) break
    await until(() => !isAlive(Number(board.notes('pid')[0])))
  })

  it('throws an error in its turn, after the results before it', async () => {
    const seen = []
    const read = async () => {
      for await (const x of stream(
        x => (x === 2 ? Promise.reject(new Error('third')) : sleep(300 - x * 200, x)),
        [0, 1, 2, 3]
      ))
        seen.push(x)
    }
    await assert.rejects(read, /third/)
    assert.deepEqual(seen, [0, 1])
  })

  it('can feed another job on the same slots', async () => {
    const doubled = stream(
      x => x * 2,
      Array.from({ length: 2000 }, (_, x) => x)
    )
    const results = await remoteParallelMap(x => x + 1, doubled, lab.mesh.options())
    assert.deepEqual(
      results,
      Array.from({ length: 2000 }, (_, x) => x * 2 + 1)
    )
  })
})
