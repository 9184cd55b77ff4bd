import { resolve, join } from 'node:path'
import type { VolumeDirs } from '../../protocol/messages/volume-orders.js'
import { DEFAULT_VOLUME, OWN_FOLDER } from '../../protocol/volume-names.js'

export function scriptVolumeDirs(home: string): VolumeDirs {
  const chosen = process.env.BURLA_SHARED_DIR
  return { dir: chosen ? resolve(chosen) : join(home, 'volumes'), isChosen: Boolean(chosen) }
}

export const ownDirOf = ({ dir }: VolumeDirs): string => join(dir, OWN_FOLDER)

export function dirOfVolume(dirs: VolumeDirs, volume: string): string {
  if (!dirs.isChosen) return join(dirs.dir, volume)
  return volume === DEFAULT_VOLUME ? dirs.dir : join(ownDirOf(dirs), 'volumes', volume)
}
