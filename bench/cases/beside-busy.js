// node beside-busy.js mesh|loop: seconds for CPU-bound calls with no mesh, while other programs keep every core busy.
import assert from 'node:assert/strict'
import { spawn } from 'node:child_process'
import { availableParallelism } from 'node:os'
import { remoteParallelMap } from '../../dist/index.mjs'

const BUSY_MS = 120_000

function sumOfRoots(seed) {
  let sum = seed
  for (let step = 0; step < 10_000_000; step++) sum = Math.sqrt(sum + step)
  return sum
}

delete process.env.BURLA_API_KEY
const inputs = Array.from({ length: 16 }, (_, x) => x)
const expected = inputs.map(sumOfRoots)
// Each has a session of its own, as a program in another terminal does.
const others = Array.from({ length: availableParallelism() }, () =>
  spawn(process.execPath, ['-e', `for (const end = Date.now() + ${BUSY_MS}; Date.now() < end; );`], {
    detached: true,
    stdio: 'ignore'
  })
)
try {
  const startedAt = performance.now()
  const results = process.argv[2] === 'mesh' ? await remoteParallelMap(sumOfRoots, inputs) : inputs.map(sumOfRoots)
  const seconds = (performance.now() - startedAt) / 1000
  assert.deepEqual(results, expected)
  console.log(seconds)
} finally {
  for (const other of others) other.kill()
}
