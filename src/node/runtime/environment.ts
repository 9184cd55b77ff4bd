import { delimiter, dirname } from 'node:path'
import { isWindows } from '../../machine/platform/system.js'
import { thisRegion } from '../../protocol/code/platform.js'
import type { JobSpec } from '../../protocol/messages/lease.js'
import type { Needs } from '../../protocol/messages/membership.js'
import { machineVariables } from './machine-variables.js'

/** Numeric libraries otherwise start a thread per core in every worker. */
const THREAD_COUNTS = [
  'OMP_NUM_THREADS',
  'OPENBLAS_NUM_THREADS',
  'MKL_NUM_THREADS',
  'NUMEXPR_NUM_THREADS',
  'VECLIB_MAXIMUM_THREADS',
  'RAYON_NUM_THREADS',
  'VIPS_CONCURRENCY'
]

/** What programs need in order to run on this machine. Only these and `machineVariables` get through, and so no key. */
const INHERITED = /^(HOME|USER|LOGNAME|SHELL|LANG|LC_\w+|TZ|TMPDIR|TE?MP|(DY)?LD_LIBRARY_PATH|(HTTPS?|NO)_PROXY)$/i
const INHERITED_ON_WINDOWS =
  /^(SYSTEMROOT|WINDIR|COMSPEC|PATHEXT|(ALLUSERS|USER)PROFILE|(LOCAL)?APPDATA|(COMMON)?PROGRAM(FILES|FILES\(X86\)|W6432|DATA)|COMPUTERNAME|OS|NUMBER_OF_PROCESSORS|PROCESSOR_\w+|NODE_SKIP_PLATFORM_CHECK)$/i

export function pathWithNode(): string {
  return [dirname(process.execPath), process.env.PATH].filter(Boolean).join(delimiter)
}

export function baseEnvironment(): Record<string, string> {
  const isInherited = (name: string): boolean => INHERITED.test(name) || (isWindows && INHERITED_ON_WINDOWS.test(name))
  const inherited = Object.entries(process.env).filter(([name]) => isInherited(name))
  return { ...Object.fromEntries(inherited), ...machineVariables(), PATH: pathWithNode() }
}

/** A worker's debug lines go to its node's log, so it is the node that asks for them. */
export function debugEnvironment(): Record<string, string> {
  const { BURLA_DEBUG } = process.env
  return BURLA_DEBUG ? { BURLA_DEBUG } : {}
}

export interface JobEnvironment {
  /** Node reads some variables only when it starts, so a job that has any of its own cannot use a spare worker. */
  atStart: Record<string, string>
  atLoad: Record<string, string>
}

/** Dates and numbers are formatted as on the client, or the same function would give other results here. */
export function jobEnvironment(spec: JobSpec, needs: Needs, inContainer: boolean): JobEnvironment {
  const threads = String(Math.max(1, Math.floor(needs.milliCpus / 1000)))
  const own = Object.fromEntries(spec.env)
  const language =
    spec.locale && spec.locale !== (inContainer ? 'en-US' : thisRegion().locale) && !own.LANG
      ? { LC_ALL: `${spec.locale.replace('-', '_')}.UTF-8` }
      : undefined
  return {
    atStart: { ...language, ...own },
    atLoad: {
      ...Object.fromEntries(THREAD_COUNTS.map(name => [name, process.env[name] ?? threads])),
      ...(spec.timeZone && { TZ: spec.timeZone }),
      ...own
    }
  }
}

/** CUDA numbers devices by speed unless told otherwise, and `nvidia-smi` by their place on the bus. */
export function gpuEnvironment(gpus: number[]): Record<string, string> {
  return { CUDA_DEVICE_ORDER: 'PCI_BUS_ID', CUDA_VISIBLE_DEVICES: gpus.join() }
}
