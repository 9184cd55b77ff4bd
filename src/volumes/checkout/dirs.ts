import { resolve, join } from 'node:path'
import { DiskNames, USUALLY_FOLDS } from '../../machine/platform/disk-names.js'
import type { VolumeDirs } from '../../protocol/messages/volume-orders.js'
import { DEFAULT_VOLUME, OWN_FOLDER } from '../../protocol/volume-names.js'

export function scriptVolumeDirs(home: string): VolumeDirs {
  const chosen = process.env.BURLA_SHARED_DIR
  return { dir: chosen ? resolve(chosen) : join(home, 'volumes'), isChosen: Boolean(chosen) }
}

export const ownDirOf = ({ dir }: VolumeDirs): string => join(dir, OWN_FOLDER)

/** Throws where that would be another volume's folder. */
export function dirOfVolume(dirs: VolumeDirs, volume: string): string {
  if (dirs.isChosen && volume === DEFAULT_VOLUME) return dirs.dir
  const parent = dirs.isChosen ? join(ownDirOf(dirs), 'volumes') : dirs.dir
  if (USUALLY_FOLDS) new DiskNames().check(parent, volume)
  return join(parent, volume)
}
