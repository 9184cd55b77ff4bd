// The client's CPU time for each shard and its report, in ms, when every input is a shard and 32 are under way.
import assert from 'node:assert/strict'
import { remoteParallelMap } from '../../dist/index.mjs'

const inputs = Array.from({ length: 10_000 }, (_, x) => x)
const map = () => remoteParallelMap(xs => xs.map(x => x * 2), inputs, { batch: { maxBatchSize: 1 }, funcCpu: 0.125 })
await map()
const before = process.cpuUsage()
const results = await map()
const { user, system } = process.cpuUsage(before)
assert.deepEqual(
  results,
  inputs.map(x => x * 2)
)
console.log((user + system) / 1000 / inputs.length)
