import { remoteParallelMap } from 'burla-node'
import Decimal from 'decimal.js'

const Coarse = Decimal.clone({ precision: 4, rounding: Decimal.ROUND_DOWN })

console.log(await remoteParallelMap(n => [new Coarse(2).div(n).toString(), new Decimal(2).div(n).toString()], [3, 7]))
