import assert from 'node:assert/strict'
import { readFileSync } from 'node:fs'
import { remoteFunction, remoteParallelMap } from 'burla-node'
import { sharedMesh } from '../harness/mesh.js'
import { requires, until } from '../harness/processes.js'

const range = length => Array.from({ length }, (_, x) => x)
const INPUTS = range(20_000)
const ODD = 15_000

describe('many quick calls', () => {
  const lab = sharedMesh({ cpus: 1 })

  /** Resolves to the outcomes, and the lines as `index stream text`. */
  async function map(fn, options) {
    const lines = []
    const onLog = ({ index, stream, text }) => lines.push(`${index} ${stream} ${text}`)
    const all = lab.mesh.options({ returnExceptions: true, onLog, ...options })
    return { outcomes: await remoteParallelMap(fn, INPUTS, all), lines }
  }

  const failuresOf = outcomes => outcomes.flatMap((outcome, x) => (outcome === x ? [] : [[x, outcome.name]]))

  /** A new worker reports every call until its second thread has started. Each test begins after that. */
  beforeEach(async function () {
    requires(this, process.platform === 'linux', 'Linux, to count a worker’s writes')
    const fn = x => {
      console.log(x)
      return x % 1000 === 0 ? Number(/syscw: (\d+)/.exec(readFileSync('/proc/self/io', 'utf8'))[1]) : 0
    }
    await until(async () => {
      const { outcomes } = await map(fn, { timeoutMs: 60_000 })
      return outcomes[19_000] - outcomes[10_000] < 900
    })
  })

  it('give each line to its own input, in order, whole or in pieces', async () => {
    const { lines } = await map(x => {
      console.log(`é ${x}`)
      if (x % 7 === 0) process.stdout.write(Buffer.from('in '))
      if (x % 7 === 0) process.stdout.write('pieces\n')
      if (x % 100 === 1) console.error('x'.repeat(x === ODD + 1 ? 70_000 : 1))
    })
    const linesOf = x => [
      `${x} stdout é ${x}`,
      ...(x % 7 === 0 ? [`${x} stdout in pieces`] : []),
      ...(x % 100 === 1 ? [`${x} stderr ${'x'.repeat(x === ODD + 1 ? 70_000 : 1)}`] : [])
    ]
    assert.deepEqual(
      lines.toSorted((a, b) => parseInt(a) - parseInt(b)),
      INPUTS.flatMap(linesOf)
    )
  })

  it('time out the one that blocks, show what it printed, and run no other twice', async () => {
    const { outcomes, lines } = await map(
      x => {
        console.log('began')
        while (x === ODD);
        return x
      },
      { timeoutMs: 1500 }
    )
    assert.deepEqual(failuresOf(outcomes), [[ODD, 'FunctionTimeoutError']])
    assert.deepEqual(lines.toSorted(), INPUTS.map(x => `${x} stdout began`).toSorted())
  })

  it('time out the one that stops its whole worker, which cannot name it', async () => {
    const { outcomes } = await map(x => (x === ODD ? process.kill(process.pid, 'SIGSTOP') : x), { timeoutMs: 1000 })
    assert.deepEqual(failuresOf(outcomes), [[ODD, 'FunctionTimeoutError']])
  })

  it('blame the one that crashes, after what it printed', async () => {
    const { outcomes, lines } = await map(
      x => {
        process.stdout.write('began')
        if (x === ODD) process.kill(process.pid, 'SIGKILL')
        return x
      },
      { timeoutMs: 60_000, retries: 0 }
    )
    assert.deepEqual(failuresOf(outcomes), [[ODD, 'WorkerCrashError']])
    assert.equal(new Set(lines).size, INPUTS.length)
  })

  it('of a pool’s two callers keep each caller’s numbers on their lines', async () => {
    const lines = []
    const onLog = ({ index, text }) => lines.push([index, text])
    const pool = remoteFunction(x => console.log(x), lab.mesh.options({ onLog }))
    const inputsOf = name => range(5000).map(x => `${name} ${x}`)
    await Promise.all([pool.map(inputsOf('a')), pool.map(inputsOf('b'))]).finally(() => pool.close())
    assert.equal(new Set(lines.map(([, text]) => text)).size, 10_000)
    assert.deepEqual(
      lines.filter(([index, text]) => index !== Number(text.slice(2))),
      []
    )
  })
})
