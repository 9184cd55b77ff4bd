import { remoteParallelMap } from 'burla-node'
import dayjs from 'dayjs'
import isoWeek from 'dayjs/plugin/isoWeek.js'
import quarterOfYear from 'dayjs/plugin/quarterOfYear.js'
import utc from 'dayjs/plugin/utc.js'

for (const plugin of [utc, isoWeek, quarterOfYear]) dayjs.extend(plugin)

console.log(
  await remoteParallelMap(text => [dayjs.utc(text).isoWeek(), dayjs.utc(text).quarter()], ['2021-01-03', '2024-08-15'])
)
