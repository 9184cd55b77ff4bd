// Calls per second, when each prints a line. A script prints them to a file, in which each must then be once.
import assert from 'node:assert/strict'
import { fork } from 'node:child_process'
import { once } from 'node:events'
import { mkdtempSync, openSync, readFileSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { range } from './works.js'

const inputs = range(100_000)

async function script() {
  const { remoteParallelMap } = await import('../../dist/index.mjs')
  const printAndDouble = x => {
    console.log(`line ${x}`)
    return x * 2
  }
  await remoteParallelMap(printAndDouble, new Array(1000).fill(-1))
  const startedAt = performance.now()
  const results = await remoteParallelMap(printAndDouble, inputs)
  const seconds = (performance.now() - startedAt) / 1000
  assert.deepEqual(
    results,
    inputs.map(x => x * 2)
  )
  process.send(inputs.length / seconds)
}

async function measure(path) {
  const child = fork(import.meta.filename, ['script'], { stdio: ['ignore', openSync(path, 'w'), 'inherit', 'ipc'] })
  let rate
  child.on('message', sent => (rate = sent))
  assert.deepEqual(await once(child, 'close'), [0, null])
  const printed = [...readFileSync(path, 'utf8').matchAll(/line (\d+)$/gm)].map(([, x]) => Number(x))
  assert(printed.sort((a, b) => a - b).join() === inputs.join(), 'a line is missing or repeated')
  return rate
}

if (process.argv[2] === 'script') await script()
else {
  const dir = mkdtempSync(join(tmpdir(), 'burla-bench-'))
  console.log(await measure(join(dir, 'printed')).finally(() => rmSync(dir, { recursive: true })))
}
