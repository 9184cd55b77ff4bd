import { hostname } from 'node:os'
import type { Cache } from '../../machine/home/cache.js'
import { contentHash } from '../../protocol/hash.js'
import {
  type EnvironmentSpec,
  type Imports,
  type Installation,
  OWN_PREFIX
} from '../../protocol/messages/environment.js'
import { contentOf, type EnvironmentOffer, type EnvironmentOffers } from '../../volumes/environments/offers.js'
import { installedFor } from './installed.js'
import { OwnFiles } from './own-files.js'

export interface Lender {
  peerId: string
  offers: EnvironmentOffers
  home: string
  cache: Cache
}

/** Lets nodes have all that a script could import. Nothing is read until one of them asks for it. */
export async function offerEnvironment(
  installation: Installation,
  imports: Imports,
  { peerId, offers, home, cache }: Lender
): Promise<{ spec: EnvironmentSpec; offer: EnvironmentOffer }> {
  const folders = {
    installed: imports.folders.filter(({ kind }) => kind === 'installed').map(({ path }) => path),
    mixed: imports.folders.filter(({ hasMetadata }) => hasMetadata).map(({ path }) => path)
  }
  const { id, index, trees } = await installedFor(installation, folders, cache)
  const own = new OwnFiles(imports)
  const offer = offers.add({
    home,
    index,
    find: name => (name.startsWith(OWN_PREFIX) ? own.find(name) : trees.get(name)),
    all: () => new Map([...trees, ...own.all()])
  })
  const machine = contentHash(JSON.stringify([hostname(), home]))
  return { spec: { lender: peerId, offer: offer.id, machine, survey: id, index: contentOf(index) }, offer }
}
