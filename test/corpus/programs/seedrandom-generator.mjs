import { remoteParallelMap } from 'burla-node'
import seedrandom from 'seedrandom'

const random = seedrandom('trial 4')

console.log(await remoteParallelMap(scale => Math.floor(random() * scale), [1000, 1000, 1000]))
