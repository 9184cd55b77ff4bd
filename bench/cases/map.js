// node map.js CONTENDER WORK: warms the contender up, times it, checks every result, and prints the figure.
import assert from 'node:assert/strict'
import { fork } from 'node:child_process'
import { once } from 'node:events'
import { isDeepStrictEqual } from 'node:util'
import { deserialize, serialize } from 'node:v8'
import { many, spread, WORKS } from './works.js'

const [contender, work] = process.argv.slice(2)

const inBatches = (size, runners) => async inputs => {
  const batches = Array.from({ length: Math.ceil(inputs.length / size) }, (_, at) =>
    inputs.slice(at * size, (at + 1) * size)
  )
  return [].concat(...(await spread(batches, runners)))
}

async function piscinaOf({ slots }, name) {
  const { Piscina } = await import('piscina')
  return new Piscina({ filename: import.meta.resolve('./works.js'), name, minThreads: slots, maxThreads: slots })
}

const CONTENDERS = {
  async burla({ fn, slots, options }) {
    const { remoteParallelMap } = await import('../../dist/index.mjs')
    return inputs => remoteParallelMap(fn, inputs, { funcCpu: 2 / slots, ...options })
  },
  /** With 256 tasks in flight, which is faster than queueing all at once. */
  async piscina(plan) {
    const pool = await piscinaOf(plan, 'one')
    return inputs =>
      spread(
        inputs,
        new Array(Math.min(256, inputs.length)).fill(input => pool.run({ work, input }))
      )
  },
  async 'piscina-batched'(plan) {
    const pool = await piscinaOf(plan, 'many')
    return inBatches(
      plan.batch,
      new Array(2 * plan.slots).fill(inputs => pool.run({ work, inputs }))
    )
  },
  pool({ slots, batch }) {
    const children = Array.from({ length: slots }, () => fork(import.meta.filename, ['child']))
    return inBatches(
      batch,
      children.map(child => async inputs => (child.send({ work, inputs }), (await once(child, 'message'))[0]))
    )
  },
  /** Two peers, with a second message waiting at each. */
  async bare() {
    const { startPipeline } = await import('./bare-pipeline.js')
    const peers = await Promise.all([startPipeline(), startPipeline()])
    return inBatches(2000, [...peers, ...peers])
  },
  async tls() {
    const { startEcho } = await import('./bare-tls.js')
    return startEcho()
  },
  /** In one process, and each way as one list. */
  v8({ fn }) {
    const copy = values => deserialize(serialize(values))
    return inputs => copy(copy(inputs).map(fn))
  }
}

async function measure(plan) {
  const map = await CONTENDERS[contender](plan)
  const { repeats = 1, warmInputs = plan.inputs(plan.warmUp) } = plan
  const inputs = plan.inputs((contender === 'piscina' && plan.perTask) || plan.count)
  for (let left = Math.ceil(repeats / 2); left > 0; left--) await map(warmInputs)
  const times = []
  for (let left = repeats; left > 0; left--) {
    const startedAt = performance.now()
    const results = await map(inputs)
    times.push((performance.now() - startedAt) / 1000)
    const isRight = (result, at) =>
      result instanceof Uint8Array
        ? Buffer.compare(result, plan.expected(inputs[at])) === 0
        : isDeepStrictEqual(result, plan.expected(inputs[at]))
    assert(results.length === inputs.length && results.filter(isRight).length === inputs.length, 'a result is wrong')
  }
  return plan.figure(inputs.length, times.sort((a, b) => a - b)[repeats >> 1])
}

if (contender === 'child') process.on('message', task => process.send(many(task)))
else {
  console.log(await measure(WORKS[work]))
  process.exit(0)
}
