import assert from 'node:assert/strict'
import { fork } from 'node:child_process'
import { once } from 'node:events'

/** Uses 100 ms of CPU time, not of the clock: time taken from it by a daemon makes the call longer. */
function busy(x) {
  const start = process.cpuUsage()
  for (
    let used = start, sink = 0;
    used === start || used.user + used.system < 100_000;
    used = process.cpuUsage(start)
  ) {
    for (let step = 0; step < 20_000; step++) sink = Math.sqrt(sink + step)
  }
  return x * 2
}

async function burla() {
  const { remoteParallelMap } = await import('../../dist/index.mjs')
  return inputs => remoteParallelMap(busy, inputs)
}

function pool() {
  const children = [1, 2].map(() => fork(import.meta.filename, ['child']))
  return async inputs => {
    const results = []
    const queue = inputs.entries()
    const feed = async child => {
      for (const [at, input] of queue) {
        child.send(input)
        ;[results[at]] = await once(child, 'message')
      }
    }
    await Promise.all(children.map(feed))
    return results
  }
}

if (process.argv[2] === 'child') {
  process.on('message', x => process.send(busy(x)))
} else {
  const map = await { burla, pool }[process.argv[2]]()
  const inputs = Array.from({ length: 200 }, (_, x) => x)
  await map(inputs.slice(0, 4))
  const startedAt = performance.now()
  const results = await map(inputs)
  const seconds = (performance.now() - startedAt) / 1000
  assert.deepEqual(
    results,
    inputs.map(x => x * 2)
  )
  console.log(inputs.length / seconds)
  process.exit()
}
