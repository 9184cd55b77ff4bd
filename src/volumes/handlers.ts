import type { Handlers } from '../mesh/requests.js'
import type { VOLUME_REQUESTS } from '../protocol/messages/volume.js'
import type { Depot } from './depot.js'
import { takeCensus } from './upkeep/census.js'
import { headsOf } from './versions.js'

/** A node's answers to what is asked about volumes. One that has none answers what it can without a depot. */
export function volumeHandlers(
  open: () => Promise<Depot>,
  hasAnyVolume: () => boolean
): Handlers<typeof VOLUME_REQUESTS> {
  return {
    summaries: async ({ volume }) => {
      if (!hasAnyVolume()) return []
      const { catalogues } = await open()
      return catalogues.summaries(volume)
    },
    compare: async ({ volume, digests, from }) => {
      const { catalogues } = await open()
      return catalogues.of(volume).differingFrom(digests, from)
    },
    list: async ({ volume, under, from, withHistory }) => {
      const { catalogues } = await open()
      // Only the first page of a listing waits for catching up.
      const catalogue = await catalogues.fresh(volume, from === 0 ? 0 : Infinity)
      return { ...catalogue.list(under, from, withHistory), heard: from === 0 ? catalogues.heardOn(volume) : [] }
    },
    heads: async ({ volume, paths }) => {
      const { catalogues } = await open()
      const catalogue = catalogues.of(volume)
      return paths.flatMap(path => headsOf(catalogue.entryOf(path)))
    },
    holds: async ({ hashes }) => {
      const { store } = await open()
      const answers: boolean[] = []
      for (const hash of hashes) answers.push(await store.holds(hash))
      return answers
    },
    census: async () => (hasAnyVolume() ? takeCensus(await open()) : { doubtful: [], conflicts: [] }),
    pull: async (_, { peerId }) => {
      const { catalogues } = await open()
      await catalogues.pullAll(peerId)
      return {}
    },
    keep: async (ask, { signal }) => {
      const depot = await open()
      await depot.keep(ask, signal)
      return {}
    },
    apply: async ({ volume, versions }) => {
      const { catalogues } = await open()
      await catalogues.of(volume).merge(versions)
      return {}
    },
    verify: async ({ hash }) => {
      const { store } = await open()
      await store.verify(hash)
      return {}
    }
  }
}
