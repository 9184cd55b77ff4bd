import './dates.mjs'
import { remoteParallelMap } from 'burla-node'
import dayjs from 'dayjs'

console.log(await remoteParallelMap(day => dayjs(day).from('2024-01-01'), ['2023-12-25', '2026-01-01']))
