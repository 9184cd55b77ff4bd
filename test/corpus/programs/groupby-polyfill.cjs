require('object.groupby/auto')
const { remoteParallelMap } = require('burla-node')

remoteParallelMap(numbers => ({ ...Object.groupBy(numbers, n => (n % 2 ? 'odd' : 'even')) }), [[1, 2, 3], [4]]).then(
  console.log
)
