import assert from 'node:assert/strict'
import { remoteFunction, remoteParallelMap } from '../../dist/index.mjs'
import double from './double.js'

const stored = remoteFunction(double, { scaledownWindowMs: 2000 })
const map = {
  attached: inputs => remoteParallelMap(double, inputs),
  detached: async inputs => (await stored.spawnMap(inputs)).get()
}[process.argv[2]]
const inputs = Array.from({ length: 1_000_000 }, (_, x) => x)
await map(inputs.slice(0, 1000))
const startedAt = performance.now()
const results = await map(inputs)
const seconds = (performance.now() - startedAt) / 1000
assert.deepEqual(results, inputs.map(double))
console.log(inputs.length / seconds)
