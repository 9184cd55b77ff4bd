import { copyFileSync, mkdirSync, renameSync, writeFileSync } from 'node:fs'
import { delimiter, join } from 'node:path'
import { ROOT } from './processes.js'

export const A100 = { name: 'NVIDIA A100-SXM4-80GB', total: 81920 }
export const A10 = { name: 'NVIDIA A10', total: 23028 }
/** A card that shares the machine's memory, and so gives no figures. */
export const GB10 = { name: 'NVIDIA GB10', total: '[N/A]', used: '[N/A]', load: '[N/A]' }

/** The stand-in `nvidia-smi`, with the cards that it shows. `env` is for the daemon that should find it. */
export class StandInGpus {
  constructor(dir, ...cards) {
    this.dir = dir
    this.env = { PATH: dir + delimiter + process.env.PATH, CUDA_VISIBLE_DEVICES: undefined }
    mkdirSync(dir, { recursive: true })
    copyFileSync(join(ROOT, 'test', 'fixtures', 'bin', 'nvidia-smi'), join(dir, 'nvidia-smi'))
    this.show(...cards)
  }

  show(...cards) {
    const rows = cards.map(({ name, total, used = 4, load = 0 }, index) => [
      index,
      `GPU-${index}f3a-77c1`,
      name,
      total,
      used,
      load
    ])
    const header = ['index', 'uuid', 'name', 'memory.total', 'memory.used', 'utilization.gpu']
    writeFileSync(join(this.dir, 'draft'), [header, ...rows].map(row => `${row.join(', ')}\n`).join(''))
    renameSync(join(this.dir, 'draft'), join(this.dir, 'gpus.csv'))
  }

  fail(message) {
    writeFileSync(join(this.dir, 'failure'), `${message}\n`)
  }
}
