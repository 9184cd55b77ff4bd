const { remoteParallelMap } = require('burla-node')
const _ = require('lodash')

_.mixin({ spread: numbers => _.max(numbers) - _.min(numbers) })
_.templateSettings.interpolate = /\[\[(.+?)\]\]/g
const heading = _.template('Series [[name]]')

const series = [
  { name: 'a', values: [3, 9, 4] },
  { name: 'b', values: [1, 2] }
]
remoteParallelMap(each => [heading(each), _.template('n=[[values.length]]')(each), _.spread(each.values)], series).then(
  console.log
)
