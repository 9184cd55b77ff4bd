// node many.js COUNT at-once|in-a-row: the seconds for that many small maps of a function that is new to the script.
import assert from 'node:assert/strict'
import { setTimeout as sleep } from 'node:timers/promises'
import { remoteParallelMap } from '../../dist/index.mjs'
import { range } from './works.js'

const LIMIT_MS = 20_000
const INPUTS = [1, 2, 3, 4, 5]

const factors = range(Number(process.argv[2]))
let ended = 0

async function map(factor) {
  assert.deepEqual(
    await remoteParallelMap(x => x * factor, INPUTS),
    INPUTS.map(x => x * factor)
  )
  ended++
}

const WAYS = {
  'at-once': () => Promise.all(factors.map(map)),
  async 'in-a-row'() {
    for (const factor of factors) await map(factor)
  }
}

// Another function, so that the client's start is not in the figure.
await remoteParallelMap(x => x + 1, INPUTS)
const startedAt = performance.now()
await Promise.race([WAYS[process.argv[3]](), sleep(LIMIT_MS)])
const figure = (performance.now() - startedAt) / 1000
const unfinished = ended < factors.length && { 'maps unfinished by then': factors.length - ended }
console.log(JSON.stringify({ figure, ...unfinished }))
process.exit(0)
