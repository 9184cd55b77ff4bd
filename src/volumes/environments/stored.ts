// A script's side of storing its environment with a queue. The nodes that keep the queue fetch all of it.
import { inBytes } from '../../base/format.js'
import { present } from '../../base/invariant.js'
import type { Mesh } from '../../mesh/mesh.js'
import { ENVIRONMENTS } from '../../mesh/requests.js'
import { type EnvironmentSpec, Listing } from '../../protocol/messages/environment.js'
import type { EnvironmentOffer } from './offers.js'

const NOTICE_EVERY_MS = 10_000

/** The lender is this peer, unless the job is a nested one. */
export async function withTable(mesh: Mesh, spec: EnvironmentSpec, signal: AbortSignal): Promise<EnvironmentSpec> {
  if (spec.table) return spec
  const ask = { offer: spec.offer, name: Listing.table }
  const { listing } = await ENVIRONMENTS.request(mesh, spec.lender, 'list', ask, signal)
  const table = present(listing, 'every environment has a table')
  return { ...spec, table, survey: table.hash }
}

/** Until the returned function is called. */
export function tellOfStoring({ bytes }: EnvironmentOffer, notify: (text: string) => void): () => void {
  const tell = (): void =>
    notify(
      `a detached job takes its whole Python environment along: ${inBytes(bytes.listed)} read, and ${inBytes(bytes.sent)} sent that no node had.`
    )
  const ticker = setInterval(tell, NOTICE_EVERY_MS)
  return () => clearInterval(ticker)
}
