import type { Machine } from '../../machine/platform/machine.js'

const SAMPLE_MS = 500
const HALF_LIFE_MS = 1500
/** A desktop always has a little load, which must not cost a whole CPU. */
const LOAD_TO_TAKE_A_CPU = 0.75

/** What the node's own workers are doing. Each look reads /proc, so it is taken only when a sample is due. */
export interface OwnWork {
  cpuSeconds(): number
  /** They hold slots, and all wait for something other than a CPU. */
  isAsleep(): boolean
}

/** How much CPU the machine's other programs use, averaged over the last few seconds. */
export class OtherLoad {
  #sample: { atMs: number; othersSeconds: number } | undefined
  /** In CPUs. Undefined until there have been two samples. */
  #cpus: number | undefined
  /** The share of recent samples in which our workers had no use for a CPU. Zero while other programs take none. */
  #asleepShare = 0

  constructor(private readonly machine: Pick<Machine, 'busySeconds'>) {}

  /** The whole CPUs that other programs take. */
  get takenCpus(): number {
    return Math.floor((this.#cpus ?? 0) + 1 - LOAD_TO_TAKE_A_CPU)
  }

  get areWorkersAsleep(): boolean {
    return this.#asleepShare > 0.5
  }

  update(own: OwnWork): void {
    const last = this.#sample
    const atMs = performance.now()
    if (last && atMs - last.atMs < SAMPLE_MS) return
    const othersSeconds = this.machine.busySeconds() - own.cpuSeconds()
    this.#sample = { atMs, othersSeconds }
    if (!last) return
    const elapsedMs = atMs - last.atMs
    const kept = this.#cpus === undefined ? 0 : 0.5 ** (elapsedMs / HALF_LIFE_MS)
    const averaged = (before: number, now: number): number => kept * before + (1 - kept) * now
    this.#cpus = averaged(this.#cpus ?? 0, Math.max(0, (1000 * (othersSeconds - last.othersSeconds)) / elapsedMs))
    this.#asleepShare = this.takenCpus > 0 ? averaged(this.#asleepShare, Number(own.isAsleep())) : 0
  }
}
