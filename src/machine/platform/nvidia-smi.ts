import { execFile } from 'node:child_process'
import { debugFor } from '../../base/debug.js'
import { codeOf } from '../../protocol/errors.js'

const debug = debugFor('machine')

const QUERY = ['--query-gpu=index,uuid,name,memory.total,memory.used,utilization.gpu', '--format=csv,noheader,nounits']
/** Without persistence mode, the driver takes seconds to wake each card. */
const ANSWER_MS = 20_000

export interface GpuReading {
  index: number
  uuid: string
  model: string
  totalMib?: number
  usedMib?: number
  busyPercent?: number
}

/** A field that the card cannot give reads `[N/A]`, `[Not Supported]` or the like. */
const numberIn = (field: string): number | undefined => (/^\d/.test(field) ? parseFloat(field) : undefined)

/** Skips the warnings and errors that come between the rows. */
export function parseGpus(printed: string): GpuReading[] {
  return printed.split('\n').flatMap(line => {
    const [index = '', uuid = '', ...rest] = line.split(',').map(field => field.trim())
    if (!/^\d+$/.test(index) || rest.length < 4) return []
    const [totalMib, usedMib, busyPercent] = rest.splice(-3).map(numberIn)
    const name = rest
      .join(', ')
      .replace(/\p{Cc}/gu, '')
      .slice(0, 128)
    const model = /^(\[.*\]|N\/A|)$/.test(name) ? 'unknown model' : name
    return [{ index: Number(index), uuid, model, totalMib, usedMib, busyPercent }]
  })
}

/** Rejects if the tool is there and lists nothing for a reason other than that there are no GPUs. */
export function readGpus(): Promise<GpuReading[]> {
  return new Promise((resolve, reject) => {
    execFile(
      'nvidia-smi',
      QUERY,
      { timeout: ANSWER_MS, killSignal: 'SIGKILL', windowsHide: true },
      (error, stdout, stderr) => {
        // It also fails when one card of several has fallen off the bus.
        const gpus = parseGpus(stdout)
        // A search of the PATH that finds nothing ends in EACCES if one of its folders is closed to this user.
        const isAbsent = ['ENOENT', 'EACCES'].includes(codeOf(error) ?? '')
        if (error && !isAbsent) debug('nvidia-smi failed, with %d GPUs listed: %s', gpus.length, error)
        if (!error || gpus.length > 0 || isAbsent || /No devices were found/.test(stdout)) resolve(gpus)
        else reject(new Error((stdout + stderr).trim().split('\n')[0] || 'it does not answer'))
      }
    )
  })
}
