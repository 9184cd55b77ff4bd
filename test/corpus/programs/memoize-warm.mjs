import { remoteParallelMap } from 'burla-node'
import memoize from 'memoize'

const divisors = memoize(n => Array.from({ length: n }, (_, at) => at + 1).filter(d => n % d === 0))
console.log(divisors(6))

console.log(await remoteParallelMap(n => divisors(n).length, [6, 28]))
