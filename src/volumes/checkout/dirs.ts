import { resolve, join } from 'node:path'
import type { Layout } from '../../protocol/messages/volume-orders.js'
import { DEFAULT_VOLUME, OWN_FOLDER } from '../../protocol/volume-names.js'

export function clientLayout(home: string): Layout {
  const chosen = process.env.BURLA_SHARED_DIR
  return { dir: chosen ? resolve(chosen) : join(home, 'volumes'), isChosen: Boolean(chosen) }
}

export const ownDirOf = ({ dir }: Layout): string => join(dir, OWN_FOLDER)

export function dirOfVolume(layout: Layout, volume: string): string {
  if (!layout.isChosen) return join(layout.dir, volume)
  return volume === DEFAULT_VOLUME ? layout.dir : join(ownDirOf(layout), 'volumes', volume)
}
