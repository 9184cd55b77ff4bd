import { remoteParallelMap } from 'burla-node'
import currency from 'currency.js'

const euros = value => currency(value, { symbol: '€', separator: '.', decimal: ',' })

const shares = await remoteParallelMap(bill => bill.distribute(3), [euros(1000), euros(0.1)])
console.log(shares.map(parts => parts.map(part => part.format())))
