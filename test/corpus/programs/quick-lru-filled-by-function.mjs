import { remoteParallelMap } from 'burla-node'
import QuickLRU from 'quick-lru'

const prices = new QuickLRU({ maxSize: 50 })

async function warm(items) {
  for (const item of items) prices.set(item, await Promise.resolve(item.length * 3))
}

await warm(['flask', 'pipette'])
console.log(await remoteParallelMap(item => prices.get(item) ?? 0, ['flask', 'pipette', 'tongs']))
