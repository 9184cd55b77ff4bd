// A call captures its function before it returns, so the time that it takes to return is the cost of capturing.
import assert from 'node:assert/strict'
import { serialize } from 'node:v8'
import { remoteParallelMap } from '../../dist/index.mjs'

const factor = 3
const scale = x => x * factor
const numbers = Array.from({ length: 1_000_000 }, (_, x) => x / 3)

async function msToCall(fn) {
  const startedAt = performance.now()
  const job = remoteParallelMap(fn, [5])
  const ms = performance.now() - startedAt
  assert.deepEqual(await job, [fn(5)])
  return ms
}

function msToSerialize() {
  const startedAt = performance.now()
  assert(serialize(numbers).length > numbers.length)
  return performance.now() - startedAt
}

const small = () => msToCall(x => scale(x) + 1)
const [measure, times] = {
  first: [small, 1],
  small: [small, 101],
  numbers: [() => msToCall(x => numbers[x]), 7],
  v8: [msToSerialize, 7]
}[process.argv[2]]
const samples = []
while (samples.length < times) samples.push(await measure())
console.log(samples.sort((a, b) => a - b)[times >> 1])
