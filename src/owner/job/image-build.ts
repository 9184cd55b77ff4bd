import { debugFor } from '../../base/debug.js'
import type { Mesh } from '../../mesh/mesh.js'
import { BUILDS, Unanswered } from '../../mesh/requests.js'
import { NoCapacityError } from '../../protocol/errors.js'
import { contentHash } from '../../protocol/hash.js'
import { builtName, type ImageRecipe } from '../../protocol/messages/blob.js'
import type { Needs } from '../../protocol/messages/membership.js'
import type { Notify } from '../../protocol/messages/orders.js'
import { suits } from '../../protocol/needs.js'
import { rendezvousOrder } from '../../protocol/queues/ids.js'
import { type ResolvedImage, resolveImage } from './image.js'

const debug = debugFor('owner')

/** Finds the image of a recipe on any node, or else has one node build it. The others then copy it like any image. */
export async function buildImage(
  mesh: Mesh,
  recipe: ImageRecipe,
  needs: Needs,
  notify: Notify
): Promise<ResolvedImage> {
  const { base, steps } = recipe
  const built = base.copy && (await resolveImage(mesh, builtName(base.copy.id, steps)))
  if (built?.image.copy) return built
  const able = new Map(mesh.everyNode().flatMap(node => (suits(needs, node) ? [[node.peerId, node.name]] : [])))
  // Every script asks the same node, which builds once for all that ask at a time.
  for (const peerId of rendezvousOrder(contentHash(JSON.stringify([base.name, steps])), able.keys())) {
    notify(`${able.get(peerId)} is building an image on ${base.name}, which is done once.`)
    try {
      return { image: { ...(await BUILDS.request(mesh, peerId, 'build', recipe)), holder: peerId } }
    } catch (error) {
      if (!(error instanceof Unanswered)) throw error
      debug('%s has not built the image, so the next node is asked: %s', peerId, error)
    }
  }
  throw new NoCapacityError(`no node with a Docker engine is there to build the image on ${base.name}.`)
}
