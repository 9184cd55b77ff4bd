import { remoteParallelMap } from 'burla-node'
import { LRUCache } from 'lru-cache'

const masses = new LRUCache({ max: 2 })
for (const [symbol, mass] of [
  ['H', 1],
  ['C', 12],
  ['O', 16]
])
  masses.set(symbol, mass)

console.log(await remoteParallelMap(symbol => masses.get(symbol) ?? 'unknown', ['H', 'C', 'O']))
