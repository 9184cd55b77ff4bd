import { getHeapStatistics } from 'node:v8'
import { Machine } from '../../machine/platform/machine.js'
import { MIB } from '../../protocol/limits.js'
import { type Amounts, toNeeds } from '../../protocol/needs.js'

const LOAD_SAMPLE_MS = 500
const LOAD_HALF_LIFE_MS = 1500
/** A desktop always has a little load, which must not cost a whole CPU. */
const LOAD_TO_TAKE_A_CPU = 0.75
/** Left free for the machine's owner, and for what calls allocate between two looks. */
const RESERVE = { share: 0.1, leastMb: 128, mostMb: 4096 }
/** With less than this, a worker is not worth starting. */
const LEAST_USEFUL_MB = 64

export interface Offer {
  cpus?: number
  ramGb?: number
  /** A user who runs a script on their own machine wants it to run, however busy the machine is. */
  embedded: boolean
}

/** How much of the machine a node may use: the amounts that were stated, or else what other programs leave. */
export class Resources {
  readonly cpus: number
  readonly ramGb: number
  readonly #reserveMb: number
  #load: { atMs: number; othersSeconds: number; cpus?: number } | undefined

  constructor(
    private readonly offer: Offer,
    private readonly machine = new Machine()
  ) {
    this.#reserveMb = Math.min(RESERVE.mostMb, Math.max(RESERVE.leastMb, RESERVE.share * machine.ramMb))
    this.cpus = offer.cpus ?? Math.max(offer.embedded ? 1 : 0.01, Number(machine.cpus.toFixed(2)))
    this.ramGb = offer.ramGb ?? Math.max(0.01, Math.floor(((machine.ramMb - this.#reserveMb) / 1024) * 100) / 100)
  }

  /** `usedMb` and `usedCpuSeconds` are those of this node's own workers. */
  measure(usedMb: number, usedCpuSeconds: () => number): { available: Amounts; headroomMb: number } {
    const offered = toNeeds(this.cpus, this.ramGb)
    const isStated = this.offer.ramGb !== undefined || this.offer.embedded
    // A stated amount is taken at its word for reserving, but never lets calls run the machine out of memory.
    const machineHeadroomMb = this.machine.freeRamMb() - (isStated ? RESERVE.leastMb : this.#reserveMb)
    const headroomMb = Math.min(offered.ramMb - usedMb, machineHeadroomMb)
    const ramMb = isStated ? offered.ramMb : Math.max(0, Math.floor(usedMb + headroomMb))
    const freeCpus =
      this.offer.cpus !== undefined || this.offer.embedded
        ? Infinity
        : this.machine.cores - this.#cpusOfOthers(usedCpuSeconds)
    const milliCpus =
      usedMb + machineHeadroomMb < LEAST_USEFUL_MB ? 0 : Math.max(0, Math.min(offered.milliCpus, freeCpus * 1000))
    return { available: { milliCpus, ramMb }, headroomMb }
  }

  #cpusOfOthers(usedCpuSeconds: () => number): number {
    const [last, atMs] = [this.#load, performance.now()]
    if (!last || atMs - last.atMs >= LOAD_SAMPLE_MS) {
      const othersSeconds = this.machine.busySeconds() - usedCpuSeconds()
      const now = last && Math.max(0, (1000 * (othersSeconds - last.othersSeconds)) / (atMs - last.atMs))
      const kept = last?.cpus === undefined ? 0 : 0.5 ** ((atMs - last.atMs) / LOAD_HALF_LIFE_MS)
      this.#load = {
        atMs,
        othersSeconds,
        cpus: now === undefined ? undefined : kept * (last?.cpus ?? 0) + (1 - kept) * now
      }
    }
    return Math.floor((this.#load!.cpus ?? 0) + 1 - LOAD_TO_TAKE_A_CPU)
  }
}

/** For seeing whether a daemon leaks. */
export function processCounters(): Record<string, number> {
  return {
    rssMb: Math.round(process.memoryUsage.rss() / MIB),
    heapMb: Math.round(getHeapStatistics().used_heap_size / MIB),
    handles: process.getActiveResourcesInfo().length
  }
}
