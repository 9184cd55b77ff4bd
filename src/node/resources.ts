import { availableParallelism, totalmem } from 'node:os'
import { MIB } from '../protocol/limits.js'

/** What this machine has, for a node that is not told. */
export function machineResources(): { cpus: number; ramGb: number } {
  return { cpus: availableParallelism(), ramGb: Math.floor((totalmem() / MIB / 1024) * 10) / 10 }
}
