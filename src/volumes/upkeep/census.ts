// Counting the files that have too few copies in reach.
import { getOrAdd } from '../../base/collections.js'
import type { Mesh } from '../../mesh/mesh.js'
import { type AnswerOf, VOLUMES } from '../../mesh/requests.js'
import { type Doubtful, tagOf, type VOLUME_REQUESTS } from '../../protocol/messages/volume.js'
import { COPIES } from '../duties.js'
import { VolumeMesh } from '../transfer/volume-mesh.js'
import { keptIn, type UpkeepParts } from './parts.js'

type Census = AnswerOf<typeof VOLUME_REQUESTS, 'census'>

/** One node's part: the files for which it misses a keeper, or its own replica. */
export function takeCensus({ catalogues, store, attendance }: UpkeepParts): Census {
  const groups = new Map<string, Doubtful>()
  const conflicts: Census['conflicts'] = []
  for (const catalogue of catalogues.all()) {
    const { volume } = catalogue
    for (const path of catalogue.conflictsUnder('')) conflicts.push([volume, path])
    for (const { path, file } of keptIn(catalogue, false)) {
      const { keepers } = file
      const isHeld = store.sizes.has(file.hash)
      const sure = keepers.filter(tag => (tag === attendance.self ? isHeld : attendance.isPresent(tag)))
      if (sure.length >= COPIES) continue
      const group = getOrAdd(groups, keepers.join(), () => ({ keepers, held: [], lacking: [] }))
      const names = isHeld ? group.held : group.lacking
      names.push(`${volume}/${path}`)
    }
  }
  return { doubtful: [...groups.values()], conflicts }
}

export interface FileShortage {
  inReach: 0 | 1
  /** As `VOLUME/PATH`. */
  name: string
  /** The tags of its keepers that are out of reach. */
  away: string[]
}

/** Asks every node, since each knows only its own disk. `conflicts` has paths by volume. */
export async function surveyFiles(
  mesh: Mesh,
  signal: AbortSignal
): Promise<{ shortages: FileShortage[]; conflicts: Map<string, Set<string>> }> {
  const peerIds = new VolumeMesh(mesh).nodes().map(node => node.peerId)
  const answers = await VOLUMES.requestAll(mesh, peerIds, 'census', {}, signal)
  const answering = [...answers.keys()].map(tagOf)
  const conflicts = new Map<string, Set<string>>()
  /** By name. A keeper that answers has its copy, unless it says otherwise. */
  const files = new Map<string, { keepers: string[]; holders: Set<string> }>()
  for (const [peerId, census] of answers) {
    for (const [volume, path] of census.conflicts) getOrAdd(conflicts, volume, () => new Set()).add(path)
    for (const { keepers, held, lacking } of census.doubtful) {
      const holdersOf = (name: string): Set<string> =>
        getOrAdd(files, name, () => ({ keepers, holders: new Set(keepers.filter(tag => answering.includes(tag))) }))
          .holders
      for (const name of held) holdersOf(name).add(tagOf(peerId))
      for (const name of lacking) holdersOf(name).delete(tagOf(peerId))
    }
  }
  const shortages = [...files].flatMap(([name, { keepers, holders }]): FileShortage[] => {
    if (holders.size >= COPIES) return []
    return [{ inReach: holders.size === 0 ? 0 : 1, name, away: keepers.filter(tag => !answering.includes(tag)) }]
  })
  return { shortages, conflicts }
}
