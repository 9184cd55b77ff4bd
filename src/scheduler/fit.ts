import { present } from '../base/invariant.js'
import type { Gpu, GpuNeed, Needs, Presence } from '../protocol/messages/membership.js'
import { hasGpus, hasRuntime, suits, toNeeds } from '../protocol/needs.js'

const MAX_NODES_NAMED = 5

/** Such as `2 × NVIDIA A10 (24.1 GB)`. */
export function describeGpus(gpus: Gpu[]): string {
  const kinds = gpus.map(({ model, memoryGb }) => (memoryGb === undefined ? model : `${model} (${memoryGb} GB)`))
  return [...new Set(kinds)].map(kind => `${kinds.filter(other => other === kind).length} × ${kind}`).join(', ')
}

function eachOf(nodes: Presence[], describe: (node: Presence) => string): string {
  const rest = nodes.length > MAX_NODES_NAMED ? [`and ${nodes.length - MAX_NODES_NAMED} more`] : []
  return [...nodes.slice(0, MAX_NODES_NAMED).map(node => `${node.name}: ${describe(node)}`), ...rest].join('\n')
}

function describePythons({ pythons, borrowsPython }: Presence): string {
  const own = pythons.join(', ') || 'no Python'
  return borrowsPython ? `${own}, on ${borrowsPython}` : own
}

function noGpus({ count, model, memoryGb }: GpuNeed, nodes: Presence[], among: string): string {
  const wanted = [count, model, count === 1 ? 'GPU' : 'GPUs', memoryGb && `of ${memoryGb} GB`].filter(Boolean).join(' ')
  const equipped = nodes.filter(node => node.gpus.length > 0)
  if (equipped.length === 0)
    return `no node${among} offers a GPU, and one call needs ${wanted}.\nCheck that nvidia-smi works where the daemon runs, or pass grow: true to wait for another machine.`
  return `no node${among} has ${wanted} for one call.\n${eachOf(equipped, node => describeGpus(node.gpus))}\nChange funcGpu, or pass grow: true to wait for another machine.`
}

function tooSmall(needs: Needs, nodes: Presence[], among: string): string {
  const cpus = needs.milliCpus / 1000
  const ramGb = Number((needs.ramMb / 1024).toFixed(2))
  const enoughCpus = nodes.filter(node => toNeeds(node.cpus, 0).milliCpus >= needs.milliCpus)
  if (enoughCpus.length === 0) {
    const largest = nodes.reduce((a, b) => (b.cpus > a.cpus ? b : a))
    return `no node${among} has ${cpus} CPUs for one call. The largest is ${largest.name}, with ${largest.cpus}.\nLower funcCpu, or pass grow: true to wait for a bigger machine.`
  }
  const largest = enoughCpus.reduce((a, b) => (b.ramGb > a.ramGb ? b : a))
  const joiner = among ? 'and' : 'with'
  const amongThose = enoughCpus.length < nodes.length ? `${among} ${joiner} ${cpus} CPUs` : among
  return `no node${amongThose} has ${ramGb} GB for one call. The largest is ${largest.name}, with ${largest.ramGb} GB.\nLower funcRam, or pass grow: true to wait for a bigger machine.`
}

/** Why none of these nodes could ever run one call, or undefined if one can. */
export function explainNoFit(needs: Needs, nodes: Presence[]): string | undefined {
  if (nodes.some(node => suits(needs, node))) return undefined
  const withRuntime = nodes.filter(node => hasRuntime(needs, node))
  if (withRuntime.length === 0 && !needs.container)
    return `the function is in Python ${needs.python}, and no node has that version or can borrow the script's.\n${eachOf(nodes, describePythons)}\nInstall it on a node, as with \`uv python install ${needs.python}\`, run the script with one of those, or name an image that has it.`
  if (withRuntime.length === 0)
    return `the job has an image, and no node has a Docker engine.\n${eachOf(nodes, node => node.dockerProblem ?? 'it has none')}\nStart an engine that the daemon's user may use, or leave out image.`
  const runtime = needs.container ? 'Docker' : `Python ${needs.python}`
  const among = withRuntime.length < nodes.length ? ` with ${runtime}` : ''
  const withGpus = withRuntime.filter(node => hasGpus(needs, node.gpus))
  if (withGpus.length === 0) return noGpus(present(needs.gpu, 'a job that needs no GPU lacks none'), withRuntime, among)
  return tooSmall(needs, withGpus, withGpus.length < withRuntime.length ? ' with such GPUs' : among)
}
