// What the kinds of upkeep have in common.
import type { Version } from '../../protocol/messages/volume.js'
import type { Attendance } from '../store/attendance.js'
import type { Catalogue } from '../store/catalogue.js'
import type { Catalogues } from '../store/catalogues.js'
import type { ContentStore } from '../store/content-store.js'
import type { Quota } from '../store/quota.js'
import type { VolumeMesh } from '../transfer/volume-mesh.js'
import { headsOf, keptOf, movedTo, type Written } from '../versions.js'

export interface UpkeepParts {
  volumes: VolumeMesh
  catalogues: Catalogues
  store: ContentStore
  quota: Quota
  attendance: Attendance
}

export type Kept = Version & Written

/** The versions whose content is to be kept: those that stand, or those of the history. */
export function keptIn(catalogue: Catalogue, isHistory: boolean): Kept[] {
  const nowMs = Date.now()
  return [...catalogue.entries()].flatMap(entry => keptOf(entry, isHistory, nowMs))
}

/** What tells nodes of its new `keepers`. The heads go along, lest a node that has missed them be left with none. */
export function newsOfMove(catalogue: Catalogue, version: Kept, keepers: string[]): Version[] {
  const heads = headsOf(catalogue.entryOf(version.path))
  return [movedTo(version, keepers), ...heads.filter(head => head !== version)]
}

/** A file to find more replicas for, which starts with these. */
export const withReplicas = (version: Kept, keepers: string[]): Written & { version: Kept } => ({
  path: version.path,
  file: { ...version.file, keepers },
  version
})
