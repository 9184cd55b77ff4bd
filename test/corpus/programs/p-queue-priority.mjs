import { remoteParallelMap } from 'burla-node'
import PQueue from 'p-queue'

const queue = new PQueue({ concurrency: 1 })

async function order(priorities) {
  const done = []
  for (const priority of priorities) queue.add(async () => done.push(priority), { priority })
  await queue.onIdle()
  return done
}

console.log(
  await remoteParallelMap(order, [
    [1, 2, 3],
    [5, 0, 9, 7]
  ])
)
