import { setTimeout as sleep } from 'node:timers/promises'
import { remoteParallelMap } from 'burla-node'
import pLimit from 'p-limit'

const limit = pLimit(2)

async function total(batch) {
  let running = 0
  let most = 0
  const doubled = await Promise.all(
    batch.map(n =>
      limit(async () => {
        most = Math.max(most, ++running)
        await sleep(2)
        running--
        return n * 2
      })
    )
  )
  return { doubled, most }
}

console.log(
  await remoteParallelMap(total, [
    [1, 2, 3, 4],
    [5, 6, 7]
  ])
)
