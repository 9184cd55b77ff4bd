import { remoteParallelMap } from 'burla-node'
import { List, Map, Record } from 'immutable'

const Plot = Record({ name: '', trees: List() })
const planted = Map({ east: 'oak', west: 'elm' })

const plots = await remoteParallelMap(
  plot => plot.update('trees', trees => trees.push(planted.get(plot.name))),
  [Plot({ name: 'east' }), Plot({ name: 'west', trees: List(['ash']) })]
)
console.log(
  plots.map(plot => plot.toJS()),
  plots[0].equals(Plot({ name: 'east', trees: List(['oak']) }))
)
