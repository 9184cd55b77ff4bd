import { remoteParallelMap } from 'burla-node'
import * as R from 'ramda'

const totals = R.pipe(R.filter(R.prop('paid')), R.groupBy(R.prop('who')), R.map(R.pipe(R.pluck('sum'), R.sum)))

console.log(
  await remoteParallelMap(totals, [
    [
      { who: 'a', sum: 2, paid: true },
      { who: 'a', sum: 3, paid: true }
    ],
    [{ who: 'b', sum: 1 }]
  ])
)
