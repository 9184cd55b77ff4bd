import { join } from 'node:path'
import { DEFAULT_CACHE_GB } from '../../machine/home/cache.js'
import { meshIdOf } from '../../protocol/token.js'
import type { NodeOptions } from '../node.js'
import { DEFAULT_KEEP_DAYS, DEFAULT_STORE_GB } from '../queues/space.js'
import { machineDir, type Settings, volumesDir } from '../settings.js'

/** What a daemon's node offers, and where it keeps its data for this mesh. */
export function nodeOptions(
  home: string,
  key: Uint8Array,
  settings: Settings,
  warn: (message: string) => void
): Omit<NodeOptions, 'name' | 'host' | 'port' | 'addresses' | 'mdns'> {
  const meshId = meshIdOf(key)
  return {
    key,
    cpus: settings.cpus,
    ramGb: settings.ramGb,
    gpus: settings.gpus,
    runtime: settings.runtime ?? 'auto',
    image: settings.image,
    hasGrowCommand: settings.growCommand !== undefined,
    home,
    store: {
      dir: join(machineDir(home), 'queues-1', meshId),
      maxGb: settings.storeGb ?? DEFAULT_STORE_GB,
      keepDays: settings.keepDays ?? DEFAULT_KEEP_DAYS,
      warn
    },
    membersPath: join(machineDir(home), 'members-1', `${meshId}.json`),
    volumes: {
      dir: volumesDir(home, meshId),
      meshId,
      sharedDir: settings.sharedDir,
      isMounted: settings.nfs,
      storeGb: settings.volumeStoreGb,
      cacheGb: settings.volumeCacheGb,
      isShared: false,
      warn
    },
    cacheRoot: machineDir(home),
    cacheGb: settings.cacheGb ?? DEFAULT_CACHE_GB,
    embedded: false
  }
}
