import Big from 'big.js'
import { remoteParallelMap } from 'burla-node'

Object.assign(Big, { DP: 3, RM: Big.roundDown })

console.log(await remoteParallelMap(n => new Big(2).div(n).toString(), [3, 7]))
