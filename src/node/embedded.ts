import { debugFor } from '../base/debug.js'
import { DEFAULT_CACHE_GB } from '../machine/home/cache.js'
import { homeDir } from '../machine/home/home.js'
import { machineName } from '../machine/platform/system.js'
import type { EmbeddedNode } from '../owner/script-owner.js'
import { EMBEDDED_MESH_ID, newMeshKey } from '../protocol/token.js'
import { Node } from './node.js'
import { volumesDir } from './settings.js'

const debug = debugFor('volume')

/** A mesh of one, on loopback, under a key that never leaves this process. */
export async function startEmbeddedNode(): Promise<EmbeddedNode> {
  const key = newMeshKey()
  const local = { host: '127.0.0.1', port: 0, addresses: [], mdns: false }
  const node = await Node.create({
    name: machineName(),
    runtime: 'auto',
    hasGrowCommand: false,
    ...local,
    key,
    home: homeDir(),
    cacheRoot: homeDir(),
    cacheGb: DEFAULT_CACHE_GB,
    volumes: {
      dir: volumesDir(homeDir(), EMBEDDED_MESH_ID),
      meshId: EMBEDDED_MESH_ID,
      isShared: true,
      warn: text => debug('the embedded node warns: %s', text)
    },
    embedded: true
  })
  await node.start()
  return {
    invite: { key, addresses: node.mesh.self()!.addresses },
    equipFor: needs => node.equipment.refresh(needs).then(() => node.mesh.self()!),
    endAllJobs: () => node.endAllJobs()
  }
}
