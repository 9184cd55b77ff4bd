import { forEachLimit } from '../../base/async.js'
import type { Cache } from '../../machine/home/cache.js'
import { thisPlatform } from '../../protocol/code/platform.js'
import type { Distribution } from '../../protocol/messages/bridge.js'
import type { Manifest, Package } from '../../protocol/messages/lease.js'
import { packFiles } from './pack.js'

const PACKED_AT_ONCE = 4

/** The installed packages of a Python function. They all go in one folder, so none lists dependencies. */
export async function manifestOfPython(distributions: Distribution[], cache: Cache): Promise<Manifest> {
  const packages: Package[] = []
  await forEachLimit(distributions.entries(), PACKED_AT_ONCE, async ([at, { name, version, needs, root, files }]) => {
    const { archive } = await packFiles(root, files, cache)
    packages[at] = { name, published: name, version, archive, needs, variant: false, dependencies: [] }
  })
  return { platform: thisPlatform(), packages }
}
