import type { EmbeddedNode } from '../client/network/serve.js'
import { DEFAULT_CACHE_GB } from '../protocol/home/cache.js'
import { homeDir } from '../protocol/home/home.js'
import { newMeshKey } from '../protocol/token.js'
import { Node } from './node.js'
import { machineName } from './platform/system.js'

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
    embedded: true
  })
  await node.start()
  return {
    invite: { key, addresses: node.mesh.self()!.addresses },
    equipFor: needs => node.equipment.refresh(needs).then(() => node.mesh.self()!),
    endAllJobs: () => node.endAllJobs()
  }
}
