import { totalmem } from 'node:os'
import { getHeapStatistics } from 'node:v8'
import { Machine } from '../../machine/platform/machine.js'
import { readOrEmpty } from '../../machine/platform/system.js'
import { MIB } from '../../protocol/limits.js'
import { type Amounts, toNeeds } from '../../protocol/needs.js'
import { OtherLoad, type OwnWork } from './other-load.js'
import type { Wish } from './shares.js'

/** Left free for the machine's owner, and for what calls allocate between two looks. */
const RESERVE = { share: 0.1, leastMb: 128, mostMb: 4096 }
/** With less than this, a worker is not worth starting. */
const LEAST_USEFUL_MB = 64

const reserveMbOf = (ramMb: number): number =>
  Math.min(RESERVE.mostMb, Math.max(RESERVE.leastMb, RESERVE.share * ramMb))
const usableGbOf = (ramMb: number): number =>
  Math.max(0.01, Math.floor(((ramMb - reserveMbOf(ramMb)) / 1024) * 100) / 100)

export interface Offer {
  cpus?: number
  ramGb?: number
  /** A user who runs a script on their own machine wants it to run, however busy the machine is. */
  embedded: boolean
}

/** How much of the machine a node may use: the amounts that were stated, or else what other programs leave. */
export class Resources {
  /** What it offers. A daemon lowers these to its share, while the machine has other daemons. */
  cpus: number
  ramGb: number
  readonly #reserveMb: number
  readonly #load: OtherLoad

  constructor(
    private readonly offer: Offer,
    private readonly machine = new Machine()
  ) {
    this.#load = new OtherLoad(machine)
    this.#reserveMb = reserveMbOf(machine.ramMb)
    this.cpus = offer.cpus ?? Math.max(offer.embedded ? 1 : 0.01, Number(machine.cpus.toFixed(2)))
    this.ramGb = offer.ramGb ?? usableGbOf(machine.ramMb)
  }

  get wish(): Pick<Wish, 'cgroup' | 'cores' | 'cpus' | 'ramGb'> {
    const { offer, machine } = this
    return {
      cgroup: readOrEmpty('/proc/self/cgroup'),
      cores: [...machine.allowedCpus],
      cpus: {
        stated: offer.cpus,
        limit: Math.max(0.01, machine.cpus),
        machine: machine.cores
      },
      ramGb: { stated: offer.ramGb, limit: usableGbOf(machine.ramMb), machine: usableGbOf(totalmem() / MIB) }
    }
  }

  /** `usedMb` is the memory of this node's own workers. */
  measure(usedMb: number, own: OwnWork): { available: Amounts; headroomMb: number } {
    const offered = toNeeds(this.cpus, this.ramGb)
    const isStated = this.offer.ramGb !== undefined || this.offer.embedded
    // A stated amount is taken at its word for reserving, but never lets calls run the machine out of memory.
    const machineHeadroomMb = this.machine.freeRamMb() - (isStated ? RESERVE.leastMb : this.#reserveMb)
    const headroomMb = Math.min(offered.ramMb - usedMb, machineHeadroomMb)
    const ramMb = isStated ? offered.ramMb : Math.max(0, Math.floor(usedMb + headroomMb))
    if (!this.offer.embedded) this.#load.update(own)
    const freeCpus = this.offer.cpus !== undefined || this.offer.embedded ? Infinity : this.#cpusLeft
    const milliCpus =
      usedMb + machineHeadroomMb < LEAST_USEFUL_MB ? 0 : Math.max(0, Math.min(offered.milliCpus, freeCpus * 1000))
    return { available: { milliCpus, ramMb }, headroomMb }
  }

  /** How many of the CPUs that it offers are taken by other programs. Undefined if that holds no work back. */
  get crowdedBy(): number | undefined {
    // With `--cpus` the node takes calls whatever the load, so they suffer only if they have something to compute.
    if (this.offer.cpus !== undefined && this.#load.areWorkersAsleep) return undefined
    // It may offer more CPUs than the machine has.
    const realCpus = Math.min(this.cpus, this.machine.cores)
    const takenShare = 1 - this.#cpusLeft / realCpus
    return takenShare > 0 ? Number((takenShare * this.cpus).toFixed(2)) : undefined
  }

  get #cpusLeft(): number {
    return Math.max(0, this.machine.cores - this.#load.takenCpus)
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
