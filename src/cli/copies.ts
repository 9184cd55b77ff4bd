// What the mesh stores with too few copies in reach, for `status` and `doctor`.
import { counted, listed } from '../base/format.js'
import { askForMembers, unnamedNode } from '../mesh/members.js'
import type { Mesh } from '../mesh/mesh.js'
import { surveyQueues } from '../owner/queue-census.js'
import { tagOf } from '../protocol/messages/volume.js'
import { describeConflicts } from '../volumes/transfer/words.js'
import { surveyFiles } from '../volumes/upkeep/census.js'
import { type Finding, finding } from './doctor/finding.js'

/** A frozen node must not hold the answer up. */
const ANSWER_MS = 3000

export interface Shortage {
  files: number
  jobs: number
  deployments: number
  /** The names of the machines that have the other copies. */
  switchOn: string[]
}

export interface Copies {
  noCopy: Shortage
  oneCopy: Shortage
  /** Files that two writers changed without seeing each other, and nobody has written since. */
  conflicts: { volume: string; names: string[] }[]
}

export async function surveyCopies(mesh: Mesh): Promise<Copies> {
  const signal = AbortSignal.timeout(ANSWER_MS)
  const [files, queues, members] = await Promise.all([
    surveyFiles(mesh, signal),
    surveyQueues(mesh, signal),
    askForMembers(mesh, signal)
  ])
  const byTag = new Map([...members.values()].map(member => [tagOf(member.peerId), member]))
  const all = [
    ...files.shortages.map(shortage => ({ ...shortage, files: 1, jobs: 0, deployments: 0 })),
    ...queues.map(shortage => ({ ...shortage, files: 0, away: shortage.away.map(tagOf) }))
  ]
  const total = (inReach: 0 | 1): Shortage => {
    const some = all.filter(shortage => shortage.inReach === inReach)
    const sumOf = (key: 'files' | 'jobs' | 'deployments'): number => some.reduce((sum, one) => sum + one[key], 0)
    const tags = [...new Set(some.flatMap(shortage => shortage.away))]
    // A machine that has left for good is named only where nothing else has a copy.
    const wanted = tags.filter(tag => inReach === 0 || !byTag.get(tag)?.isGoneForGood)
    const switchOn = wanted.map(tag => byTag.get(tag)?.name ?? unnamedNode(tag)).sort()
    return { files: sumOf('files'), jobs: sumOf('jobs'), deployments: sumOf('deployments'), switchOn }
  }
  const conflicts = [...files.conflicts].map(([volume, names]) => ({ volume, names: [...names].sort() }))
  return { noCopy: total(0), oneCopy: total(1), conflicts }
}

/** As in "2 files and 1 job have". Undefined if there are none. */
function subjectOf({ files, jobs, deployments }: Shortage): string | undefined {
  const counts = Object.entries({ file: files, job: jobs, deployment: deployments }).filter(([, count]) => count > 0)
  if (counts.length === 0) return undefined
  const things = new Intl.ListFormat('en-GB').format(counts.map(([noun, count]) => counted(count, noun)))
  return `${things} ${files + jobs + deployments === 1 ? 'has' : 'have'}`
}

export function findingsOnCopies({ noCopy, oneCopy, conflicts }: Copies): Finding[] {
  const findings: Finding[] = []
  const switchOn = ({ switchOn: names }: Shortage): string | undefined =>
    names.length > 0 ? `Switch on ${listed(names, Infinity)}.` : undefined
  const none = subjectOf(noCopy)
  if (none) {
    const remedy = switchOn(noCopy) ?? 'The copies are damaged or gone. `burla-node volume history` shows earlier ones.'
    findings.push(finding('copies', 'problem', `${none} no copy in reach.`, remedy))
  }
  const one = subjectOf(oneCopy)
  if (one) {
    const level = oneCopy.switchOn.length > 0 ? 'warning' : 'note'
    const remedy = switchOn(oneCopy) ?? 'A second copy is made as soon as another node has room for it.'
    findings.push(finding('copies', level, `${one} only one copy in reach.`, remedy))
  }
  for (const { volume, names } of conflicts)
    findings.push(finding('conflicts', 'warning', describeConflicts(volume, names)))
  return findings
}
