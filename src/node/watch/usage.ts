import { Machine } from '../../machine/platform/machine.js'
import type { Usage } from '../../protocol/messages/watch.js'
import type { Gpus } from '../resources/gpus.js'

const SAMPLE_EVERY_MS = 2000
const KEPT_SAMPLES = 300

const mean = (values: number[]): number | undefined =>
  values.length > 0 ? values.reduce((sum, one) => sum + one) / values.length : undefined

/** The last ten minutes of what this machine's CPUs, memory and GPUs were used for, by anyone. */
export class UsageLog {
  readonly machine = new Machine()
  readonly #samples: (Omit<Usage, 'ageMs'> & { atMs: number })[] = []
  readonly #timer = setInterval(() => this.#sample(), SAMPLE_EVERY_MS).unref()
  #last = { atMs: performance.now(), seconds: this.machine.cpuSeconds() }

  constructor(private readonly gpus: Gpus) {}

  within(ms: number): Usage[] {
    const nowMs = performance.now()
    return this.#samples.flatMap(({ atMs, ...rest }) => (nowMs - atMs <= ms ? { ageMs: nowMs - atMs, ...rest } : []))
  }

  stop(): void {
    clearInterval(this.#timer)
  }

  #sample(): void {
    const { machine, gpus } = this
    const now = { atMs: performance.now(), seconds: machine.cpuSeconds() }
    const share = (1000 * (now.seconds - this.#last.seconds)) / (now.atMs - this.#last.atMs) / machine.cores
    const usedGb = gpus.list.flatMap(gpu => gpu.usedGb ?? [])
    this.#last = now
    this.#samples.push({
      atMs: now.atMs,
      cpuPercent: Math.round(100 * Math.max(0, Math.min(1, share))),
      ramGb: machine.usedRamMb() / 1024,
      gpuPercent: mean([...gpus.load.values()]),
      gpuGb: usedGb.length > 0 ? usedGb.reduce((sum, one) => sum + one) : undefined
    })
    if (this.#samples.length > KEPT_SAMPLES) this.#samples.shift()
  }
}
