import assert from 'node:assert/strict'
import { remoteFunction } from '../../dist/index.mjs'
import double from './double.js'

const pool = remoteFunction(double, { image: process.argv[2], minContainers: 2 })
const inputs = Array.from({ length: 1_000_000 }, (_, x) => x)
for (let nodes = 0; nodes < 2;)
  await pool.map(inputs.slice(0, 100_000), { onProgress: progress => (nodes = progress.nodes) })
const startedAt = performance.now()
const rounds = []
while (rounds.length < 5) rounds.push(await pool.map(inputs))
const seconds = (performance.now() - startedAt) / 1000
for (const results of rounds) assert.deepEqual(results, inputs.map(double))
await pool.close()
console.log((rounds.length * inputs.length) / seconds)
