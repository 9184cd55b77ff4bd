import { remoteParallelMap } from 'burla-node'
import { scaleLinear, scaleOrdinal } from 'd3-scale'

const x = scaleLinear().domain([0, 10]).range([0, 500])
x.clamp(true)
const colour = scaleOrdinal(['red', 'blue'])
const legend = ['control', 'treated'].map(group => colour(group))

console.log(
  legend,
  await remoteParallelMap(
    ({ dose, group }) => [x(dose), colour(group)],
    [
      { dose: 4, group: 'treated' },
      { dose: 20, group: 'control' }
    ]
  )
)
