import type { Gpu, GpuNeed, Needs, Presence } from './messages/membership.js'

/** What can be added up and divided. */
export type Amounts = Pick<Needs, 'milliCpus' | 'ramMb'>
export type Equipment = Pick<Presence, 'gpus' | 'runtimes' | 'dockerProblem' | 'borrowsPython'> & { pythons?: string[] }

export function toNeeds(cpus: number, ramGb: number): Amounts {
  // Rounded down, so that three calls of a third of a CPU fit in one.
  return { milliCpus: Math.floor(cpus * 1000 + 1e-6), ramMb: Math.floor(ramGb * 1024 + 1e-6) }
}

export function fits(needs: Amounts, room: Amounts): boolean {
  return needs.milliCpus <= room.milliCpus && needs.ramMb <= room.ramMb
}

function wordsOf(model: string): string[] {
  return (model.toLowerCase().match(/[a-z\d]+/g) ?? []).map(word => word.replace(/^(\d+)g$/, '$1gb'))
}

/** A card that is sold as 80 GB has that many GiB, which is 7% more, or a little less. */
const MOST_OVER_NAMED_SIZE = 1.12

function hasNamedSize(word: string, memoryGb: number | undefined): boolean {
  const sizeGb = /^\d+gb$/.test(word) ? parseInt(word) : undefined
  if (sizeGb === undefined || memoryGb === undefined) return false
  return memoryGb >= sizeGb && memoryGb <= sizeGb * MOST_OVER_NAMED_SIZE
}

/**
 * By whole words, so that `A10` is not an `A100`. Two may be run together, as in `RTX4090`. A size need not be in the
 * card's name. `H100|A100` is either, and `any` is any.
 */
export function modelMatches(wanted: string, model: string, memoryGb?: number): boolean {
  const words = wordsOf(model)
  const known = new Set(['any', ...words, ...words.map((word, at) => word + (words[at + 1] ?? ''))])
  const choices = wanted.split('|').map(wordsOf)
  return choices.some(
    choice => choice.length > 0 && choice.every(word => known.has(word) || hasNamedSize(word, memoryGb))
  )
}

export function gpuMatches({ model, memoryGb }: GpuNeed, gpu: Gpu): boolean {
  const isOfModel = model === undefined || modelMatches(model, gpu.model, gpu.memoryGb)
  return isOfModel && (gpu.memoryGb ?? 0) >= (memoryGb ?? 0)
}

export function hasGpus({ gpu: need }: Needs, gpus: Gpu[]): boolean {
  return !need || gpus.filter(gpu => gpuMatches(need, gpu)).length >= need.count
}

/** In a container, the image's Python counts. */
export function hasRuntime({ container, python, lendsPython }: Needs, equipment: Equipment): boolean {
  const { runtimes, pythons = [], borrowsPython } = equipment
  if (container) return runtimes.includes('docker')
  const canBorrow = lendsPython !== undefined && lendsPython === borrowsPython
  return python === undefined || pythons.includes(python) || canBorrow
}

/** Such calls run in containers there, and its engine is away or still being tried. */
export function waitsForEngine({ container }: Needs, { runtimes, dockerProblem }: Equipment): boolean {
  return dockerProblem !== undefined && (container === true || !runtimes.includes('process'))
}

/** How many such calls the machine could run at once if it had nothing else to do. */
export function slotsOn(machine: Equipment & Pick<Presence, 'cpus' | 'ramGb'>, needs: Needs): number {
  if (!suits(needs, machine)) return 0
  const { milliCpus, ramMb } = toNeeds(machine.cpus, machine.ramGb)
  const { gpu } = needs
  const byGpus = gpu ? machine.gpus.filter(one => gpuMatches(gpu, one)).length / gpu.count : Infinity
  return Math.floor(Math.min(milliCpus / needs.milliCpus, needs.ramMb > 0 ? ramMb / needs.ramMb : Infinity, byGpus))
}

export function isEquipped(needs: Needs, equipment: Equipment): boolean {
  return hasGpus(needs, equipment.gpus) && hasRuntime(needs, equipment)
}

/** Whether the machine could run one call if it had nothing else to do. */
export function suits(needs: Needs, machine: Equipment & Pick<Presence, 'cpus' | 'ramGb'>): boolean {
  return fits(needs, toNeeds(machine.cpus, machine.ramGb)) && isEquipped(needs, machine)
}
