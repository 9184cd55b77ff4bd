import { remoteParallelMap } from 'burla-node'
import { plainToInstance } from 'class-transformer'
import { Trip } from './model.js'

const rows = [
  { started_at: '2021-05-01', legs: [{ km: '4' }, { km: '5' }] },
  { started_at: '2022-06-01', legs: [] }
]

remoteParallelMap((row: object) => plainToInstance(Trip, row, { enableImplicitConversion: true }), rows).then(trips =>
  console.log(trips.map(trip => trip.summary()))
)
