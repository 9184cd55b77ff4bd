import { remoteParallelMap } from 'burla-node'
import { DateTime, Duration } from 'luxon'

const shift = Duration.fromObject({ hours: 30 })
const starts = ['2024-03-30T12:00', '2024-10-26T12:00'].map(text => DateTime.fromISO(text, { zone: 'Europe/Paris' }))

const ends = await remoteParallelMap(start => start.plus(shift), starts)
console.log(ends.map(end => [DateTime.isDateTime(end), end.toISO()]))
