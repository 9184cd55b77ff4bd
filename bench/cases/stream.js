// node stream.js COUNT: streams that many inputs from a generator. Prints the time, and the client's peak memory.
import assert from 'node:assert/strict'
import { remoteParallelStream } from '../../dist/index.mjs'
import { memoryMb } from './proc.js'

const count = Number(process.argv[2])

function* inputs() {
  for (let x = 0; x < count; x++) yield x
}

let next = 0
const startedAt = performance.now()
for await (const y of remoteParallelStream(x => x * 2, inputs()))
  if (y !== 2 * next++) assert.fail(`result ${next - 1}`)
assert.equal(next, count)
console.log(
  JSON.stringify({
    figure: (performance.now() - startedAt) / 1000,
    'peak MB of the client': memoryMb(process.pid, 'VmHWM')
  })
)
