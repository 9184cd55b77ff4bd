import double from './double.js'
import { tinyRate } from './tiny-rate.js'

async function burla() {
  const { remoteParallelMap } = await import('../../dist/index.mjs')
  return inputs => remoteParallelMap(double, inputs)
}

/** A task per input, with enough in flight to keep both threads busy. That is faster than queueing a million at once. */
async function piscina() {
  const { Piscina } = await import('piscina')
  const pool = new Piscina({ filename: import.meta.resolve('./double.js'), minThreads: 2, maxThreads: 2 })
  return async inputs => {
    const results = new Array(inputs.length)
    let next = 0
    const feed = async () => {
      for (let at; (at = next++) < inputs.length;) results[at] = await pool.run(inputs[at])
    }
    await Promise.all(Array.from({ length: 256 }, feed))
    return results
  }
}

const map = await { burla, piscina }[process.argv[2]]()
console.log(await tinyRate(map))
