import { tableFromArrays } from 'apache-arrow'
import { remoteParallelMap } from 'burla-node'

const tables = [
  [1, 2, 3],
  [10, 20]
].map(depths => tableFromArrays({ depth: Float64Array.from(depths) }))

const results = await remoteParallelMap(
  table =>
    tableFromArrays({
      feet: table
        .getChild('depth')
        .toArray()
        .map(metres => metres * 3.25)
    }),
  tables
)
console.log(results.map(table => [table.numRows, [...table.getChild('feet')]]))
