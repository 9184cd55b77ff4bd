import { remoteParallelMap } from 'burla-node'
import Decimal from 'decimal.js'

async function main() {
  const digits = Number(process.argv[2])
  Decimal.set({ precision: digits })
  const roots = await remoteParallelMap(value => value.sqrt(), [new Decimal(2), new Decimal('0.5')])
  console.log(roots.map(root => [root instanceof Decimal, root.toString()]))
}

await main()
