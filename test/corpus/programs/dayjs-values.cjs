const { remoteParallelMap } = require('burla-node')
const dayjs = require('dayjs')

remoteParallelMap(day => day.add(1, 'month'), [dayjs('2024-01-31'), dayjs('2023-01-31')]).then(days =>
  console.log(days.map(day => day.format('YYYY-MM-DD')))
)
