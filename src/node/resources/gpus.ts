import { debugFor } from '../../base/debug.js'
import { type GpuReading, readGpus } from '../../machine/platform/nvidia-smi.js'
import { ConfigurationError, messageOf } from '../../protocol/errors.js'
import { MIB } from '../../protocol/limits.js'
import type { Gpu } from '../../protocol/messages/membership.js'

const debug = debugFor('node')

const MAX_GPUS = 64
/** A desktop keeps a little of its card in use, which must not cost the whole card. */
const BUSY_ABOVE = { leastMib: 1024, share: 0.1, percent: 50 }
/** The load is an average over up to a second, so for this long it may still be our own worker's. */
const OWN_LOAD_LINGERS_MS = 1500
/** Held devices are noted at every tick. */
const OWN_MEMORY_LINGERS_MS = 200

/** The first so many, or those with these indexes. */
export type GpuOffer = number | number[]

const inGb = (mib: number | undefined): number | undefined => mib && Number(((mib * MIB) / 1e9).toFixed(1))

function isBusy({ totalMib = 0, usedMib = 0, busyPercent = 0 }: GpuReading): boolean {
  return usedMib > Math.max(BUSY_ABOVE.leastMib, BUSY_ABOVE.share * totalMib) || busyPercent >= BUSY_ABOVE.percent
}

function offered(all: GpuReading[], offer: GpuOffer | undefined): GpuReading[] {
  if (Array.isArray(offer)) return all.filter(gpu => offer.includes(gpu.index))
  const visible = process.env.CUDA_VISIBLE_DEVICES?.split(',').map(entry => entry.trim())
  const isNamed = ({ index, uuid }: GpuReading, entry: string): boolean =>
    entry === String(index) || (entry.startsWith('GPU-') && uuid.startsWith(entry))
  return all.filter(gpu => visible?.some(entry => isNamed(gpu, entry)) ?? true).slice(0, offer ?? MAX_GPUS)
}

/** The GPUs that a node offers, and whether other programs are using them. */
export class Gpus {
  /** A device that one of our workers holds counts as `free` here. */
  list: Gpu[] = []
  /** Why `nvidia-smi` last failed. */
  problem: string | undefined
  /** How busy each is, in percent, where its driver says. */
  load = new Map<number, number>()
  readonly #heldAtMs = new Map<number, number>()
  #refreshing: Promise<void> | undefined

  /** `chooseOwn` takes the uuids of those that it could offer, and leaves out any that go to another node here. */
  constructor(
    private readonly offer: GpuOffer | undefined,
    private readonly chooseOwn = (uuids: string[]): string[] => uuids
  ) {}

  noteHeld(indexes: number[]): void {
    for (const index of indexes) this.#heldAtMs.set(index, performance.now())
  }

  refresh(): Promise<void> {
    return (this.#refreshing ??= this.#read().finally(() => (this.#refreshing = undefined)))
  }

  /** Throws if `--gpus` asks for what is not there. */
  checkOffer(): void {
    const wanted = Array.isArray(this.offer) ? this.offer.length : (this.offer ?? 0)
    if (this.list.length >= wanted) return
    const found = this.problem ? `nvidia-smi failed: ${this.problem}` : `nvidia-smi shows ${this.list.length} of them`
    throw new ConfigurationError(
      `--gpus asks for ${wanted}, and ${found}.\nPass --gpus auto to offer those that there are.`
    )
  }

  async #read(): Promise<void> {
    const startedAtMs = performance.now()
    try {
      const candidates = offered(await readGpus(), this.offer)
      const own = this.chooseOwn(candidates.map(gpu => gpu.uuid))
      const readings = candidates.filter(gpu => own.includes(gpu.uuid))
      this.load = new Map(
        readings.flatMap(gpu => (gpu.busyPercent === undefined ? [] : [[gpu.index, gpu.busyPercent]]))
      )
      this.list = readings.map(gpu => {
        const sinceOursMs = startedAtMs - (this.#heldAtMs.get(gpu.index) ?? -Infinity)
        const ofOthers = { ...gpu, busyPercent: sinceOursMs < OWN_LOAD_LINGERS_MS ? 0 : gpu.busyPercent }
        const state = sinceOursMs >= OWN_MEMORY_LINGERS_MS && isBusy(ofOthers) ? 'busy' : 'free'
        return { index: gpu.index, model: gpu.model, memoryGb: inGb(gpu.totalMib), usedGb: inGb(gpu.usedMib), state }
      })
      this.problem = undefined
    } catch (error) {
      // A driver under load may be slow to answer, which is no reason to forget its cards.
      debug('cannot read the GPUs: %s', error)
      this.problem = messageOf(error)
    }
  }
}
