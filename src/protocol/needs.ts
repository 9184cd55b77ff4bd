import type { Gpu, GpuNeed, Needs, Presence } from './messages/membership.js'

/** What can be added up and divided. */
export type Amounts = Pick<Needs, 'milliCpus' | 'ramMb'>
export type Equipment = Pick<Presence, 'gpus' | 'runtimes' | 'borrowsPython'> & { pythons?: string[] }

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

/** By whole words, so that `A10` is not an `A100`. Two may be run together, as in `RTX4090`. */
export function modelMatches(wanted: string, model: string): boolean {
  const words = wordsOf(model)
  const known = new Set([...words, ...words.map((word, at) => word + (words[at + 1] ?? ''))])
  return wordsOf(wanted).every(word => known.has(word))
}

export function gpuMatches({ model, memoryGb }: GpuNeed, gpu: Gpu): boolean {
  return (model === undefined || modelMatches(model, gpu.model)) && (gpu.memoryGb ?? 0) >= (memoryGb ?? 0)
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

export function isEquipped(needs: Needs, equipment: Equipment): boolean {
  return hasGpus(needs, equipment.gpus) && hasRuntime(needs, equipment)
}

/** Whether the machine could run one call if it had nothing else to do. */
export function suits(needs: Needs, machine: Equipment & Pick<Presence, 'cpus' | 'ramGb'>): boolean {
  return fits(needs, toNeeds(machine.cpus, machine.ramGb)) && isEquipped(needs, machine)
}
