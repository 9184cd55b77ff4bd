// node per-shard.js burla|bare: the client's CPU time for each shard and its report, in ms, when every input is a
// shard and 32 are under way.
import assert from 'node:assert/strict'
import { range, spread } from './works.js'

const inputs = range(10_000)

const CONTENDERS = {
  async burla() {
    const { remoteParallelMap } = await import('../../dist/index.mjs')
    return () => remoteParallelMap(xs => xs.map(x => x * 2), inputs, { batch: { maxBatchSize: 1 }, funcCpu: 0.125 })
  },
  async bare() {
    const { startPipeline } = await import('./bare-pipeline.js')
    const peers = await Promise.all([startPipeline(), startPipeline()])
    const runners = range(32).map(at => async x => (await peers[at % 2]([x]))[0])
    return () => spread(inputs, runners)
  }
}

const map = await CONTENDERS[process.argv[2]]()
await map()
const before = process.cpuUsage()
const results = await map()
const { user, system } = process.cpuUsage(before)
assert.deepEqual(
  results,
  inputs.map(x => x * 2)
)
console.log((user + system) / 1000 / inputs.length)
process.exit(0)
