import { oldNodes } from '../../mesh/contact.js'
import type { Mesh } from '../../mesh/mesh.js'
import { DEFAULT_PORT, isOnLoopback, isWildcard } from '../../protocol/addresses.js'
import type { SavedNode } from '../settings.js'

const NO_ANSWER =
  'No other node answers yet. This one keeps trying; check that they are running and that no firewall blocks their port.'
const NO_IPV4 =
  'This machine has no IPv4 address, so no other machine can dial this node. With --host auto it listens by IPv6 too.'
const NO_NETWORK =
  'This machine has no network address yet, so only it can use this node. The node follows once it has one; `burla-node invite` then prints a token for other machines.'

/** What may keep a node that has just started from the others. `isNewHere` is for its first start in this mesh. */
export function warningsOnReach(mesh: Mesh, { settings, lastPort }: SavedNode, isNewHere: boolean): string[] {
  const warnings: string[] = []
  if (isNewHere && mesh.nodes.size === 0 && oldNodes(mesh).length === 0) warnings.push(NO_ANSWER)
  if (settings.port === undefined && mesh.port !== DEFAULT_PORT && mesh.port !== lastPort)
    warnings.push(`Port ${DEFAULT_PORT} is in use, so this node listens on ${mesh.port}.`)
  const listensOnAll = settings.host === undefined || isWildcard(settings.host)
  if (listensOnAll && mesh.self()!.addresses.every(isOnLoopback))
    warnings.push(settings.host === '0.0.0.0' ? NO_IPV4 : NO_NETWORK)
  return warnings
}
