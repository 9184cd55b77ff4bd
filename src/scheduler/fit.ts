import type { Needs, Presence } from '../protocol/messages/membership.js'

export function toNeeds(cpus: number, ramGb: number): Needs {
  // Rounded down, so that three calls of a third of a CPU fit in one.
  return { milliCpus: Math.floor(cpus * 1000 + 1e-6), ramMb: Math.floor(ramGb * 1024 + 1e-6) }
}

export function fits(needs: Needs, room: Needs): boolean {
  return needs.milliCpus <= room.milliCpus && needs.ramMb <= room.ramMb
}

/** Why none of these nodes could ever run one call, or undefined if one can. */
export function explainNoFit(needs: Needs, nodes: Presence[]): string | undefined {
  if (nodes.some(node => fits(needs, toNeeds(node.cpus, node.ramGb)))) return undefined
  const cpus = needs.milliCpus / 1000
  const ramGb = Number((needs.ramMb / 1024).toFixed(2))
  const enoughCpus = nodes.filter(node => toNeeds(node.cpus, 0).milliCpus >= needs.milliCpus)
  if (enoughCpus.length === 0) {
    const largest = nodes.reduce((a, b) => (b.cpus > a.cpus ? b : a))
    return `no node has ${cpus} CPUs for one call. The largest is ${largest.name}, with ${largest.cpus}.\nLower funcCpu, or pass grow: true to wait for a bigger machine.`
  }
  const largest = enoughCpus.reduce((a, b) => (b.ramGb > a.ramGb ? b : a))
  const among = enoughCpus.length < nodes.length ? ` with ${cpus} CPUs` : ''
  return `no node${among} has ${ramGb} GB for one call. The largest is ${largest.name}, with ${largest.ramGb} GB.\nLower funcRam, or pass grow: true to wait for a bigger machine.`
}
