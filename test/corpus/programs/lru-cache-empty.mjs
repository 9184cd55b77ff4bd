import { remoteParallelMap } from 'burla-node'
import { LRUCache } from 'lru-cache'

const cache = new LRUCache({ max: 100 })

function paths(n) {
  if (n < 2) return 1
  if (!cache.has(n)) cache.set(n, paths(n - 1) + paths(n - 2))
  return cache.get(n)
}

console.log(await remoteParallelMap(paths, [10, 60]))
