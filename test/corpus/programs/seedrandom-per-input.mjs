import { remoteParallelMap } from 'burla-node'
import seedrandom from 'seedrandom'

function walk(seed) {
  const random = seedrandom(seed)
  let position = 0
  for (let step = 0; step < 100; step++) position += random() < 0.5 ? -1 : 1
  return position
}

console.log(await remoteParallelMap(walk, ['a', 'b', 'c']))
