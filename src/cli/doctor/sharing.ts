// Whether the daemons of this machine together offer more than it has.
import { listed } from '../../base/format.js'
import { askWishes } from '../../node/resources/housemates.js'
import { gpusOf, poolOf, type Resource, rivalsOf, rounded, shareOf, type Wish } from '../../node/resources/shares.js'
import { type Finding, finding } from './finding.js'

const WORDS = { cpus: { unit: 'CPUs', flag: '--cpus' }, ramGb: { unit: 'GB of memory', flag: '--ram' } }

const nameOf = ({ pid, home }: Wish): string => `pid ${pid} (${home})`

function checkAmount(all: Wish[], resource: Resource): Finding[] {
  const { unit, flag } = WORDS[resource]
  for (const wish of all) {
    const rivals = rivalsOf(wish, all, resource)
    const shares = rivals.map(rival => shareOf(rival, all, resource))
    const offered = rounded(shares.reduce((total, share) => total + share, 0))
    const pool = rounded(poolOf(rivals, resource))
    // One node alone may be told to take more calls than it has CPUs.
    if (rivals.length < 2 || offered <= pool) continue
    const each = listed(rivals.map((rival, at) => `${shares[at]} by ${nameOf(rival)}`))
    const what = `${rivals.length} nodes on this machine offer ${offered} ${unit}, and it has ${pool} for them: ${each}.`
    return [
      finding('sharing', 'warning', what, `Lower their ${flag}, pass ${flag} auto to have them divide it, or stop one.`)
    ]
  }
  return []
}

function checkGpus(all: Wish[]): Finding[] {
  const offers = all.flatMap(wish => gpusOf(wish, all))
  const isTwice = (gpu: string): boolean => offers.indexOf(gpu) !== offers.lastIndexOf(gpu)
  const rivals = all.filter(wish => gpusOf(wish, all).some(isTwice))
  if (rivals.length === 0) return []
  const what = `Nodes on this machine offer the same GPU: ${listed(rivals.map(nameOf))}.`
  return [finding('sharing', 'warning', what, 'Give each its own with --gpus device=N, or --gpus none.')]
}

export async function checkSharing(): Promise<Finding[]> {
  const all = await askWishes()
  if (all.length < 2) return []
  const faults = [...checkAmount(all, 'cpus'), ...checkAmount(all, 'ramGb'), ...checkGpus(all)]
  if (faults.length > 0) return faults
  const each = all.map(wish => `${shareOf(wish, all, 'cpus')} for ${nameOf(wish)}`)
  return [finding('sharing', 'note', `${all.length} nodes run on this machine, and divide its CPUs: ${listed(each)}.`)]
}
