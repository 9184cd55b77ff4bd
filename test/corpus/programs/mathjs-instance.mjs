import { remoteParallelMap } from 'burla-node'
import { all, create } from 'mathjs'

const math = create(all, { number: 'BigNumber', precision: 30 })
math.import({ twice: x => math.multiply(x, 2) })

console.log(await remoteParallelMap(formula => math.format(math.evaluate(formula)), ['1 / 7', 'twice(0.1) + 0.1']))
