import assert from 'node:assert/strict'
import { remoteParallelMap } from '../../dist/index.mjs'

const inputs = Array.from({ length: 10_000 }, (_, x) => x)
const wait = x => new Promise(resolve => setTimeout(resolve, 1000, x))
const startedAt = performance.now()
const results = await remoteParallelMap(wait, inputs, { concurrency: 1000 })
const seconds = (performance.now() - startedAt) / 1000
assert.deepEqual(results, inputs)
console.log(seconds)
