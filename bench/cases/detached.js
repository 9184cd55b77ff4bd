import { remoteFunction, remoteParallelMap } from '../../dist/index.mjs'
import double from './double.js'
import { tinyRate } from './tiny-rate.js'

const stored = remoteFunction(double, { scaledownWindowMs: 2000 })
const map = {
  attached: inputs => remoteParallelMap(double, inputs),
  detached: async inputs => (await stored.spawnMap(inputs)).get()
}[process.argv[2]]
console.log(await tinyRate(map))
