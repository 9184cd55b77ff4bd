import { formatAddress } from '../protocol/addresses.js'
import { MeshUnreachableError } from '../protocol/errors.js'
import { PROTOCOL_VERSION } from '../protocol/limits.js'
import type { Presence } from '../protocol/messages/membership.js'
import { oldRelease, otherRelease } from '../protocol/version.js'
import { DIAL_MS, type DialFailure } from './dialer.js'
import type { Mesh } from './mesh.js'

const CONTACT_MS = 8000
/** Even when every known address has refused, mDNS may still find the mesh at a new one. */
const MDNS_MS = 1500
const MEMBERS_MS = 2500

const IN_WORDS: Record<DialFailure, string> = {
  'wrong-key': 'has a different mesh key',
  'old-release': 'has an earlier release',
  refused: 'refused the connection',
  self: 'is this node',
  'no-route': 'is on a network to which this machine has no route',
  'no-answer': 'did not answer'
}

/** Resolves when `isMet` holds, checked on each change to the mesh, or when the time is up. */
export function waitFor(mesh: Mesh, timeoutMs: number, isMet: () => boolean): Promise<void> {
  return new Promise(resolve => {
    const finish = (): void => {
      clearTimeout(timer)
      mesh.off('nodes', check).off('dial-failed', check).off('relays-failed', check)
      resolve()
    }
    const check = (): void => {
      if (isMet()) finish()
    }
    const timer = setTimeout(finish, timeoutMs)
    mesh.on('nodes', check).on('dial-failed', check).on('relays-failed', check)
    check()
  })
}

/** Resolves to whether some node answered. */
export async function firstContact(mesh: Mesh, mdns: boolean, timeoutMs = CONTACT_MS): Promise<boolean> {
  const met = (): boolean => mesh.nodes.size > 0
  const decided = (): boolean => met() || mesh.dialer.outcomes().every(({ failure }) => failure !== undefined)
  if (mdns) await waitFor(mesh, MDNS_MS, met)
  await waitFor(mesh, timeoutMs, decided)
  return met()
}

/** Whether every node that the others know of has answered or failed to. */
export function hasTriedAll(mesh: Mesh, couldHelp: (node: Presence) => boolean = () => true): boolean {
  return [...mesh.reported.values()].every(
    node => mesh.nodes.has(node.peerId) || !couldHelp(node) || mesh.isOutOfReach(node.peerId)
  )
}

/** Waits for that, but not as long as a dial of a silent machine takes. */
export function allContacts(mesh: Mesh): Promise<void> {
  return waitFor(mesh, MEMBERS_MS, () => hasTriedAll(mesh))
}

/** For a caller that would otherwise fail, and so does wait as long as a dial takes. */
export function lastContacts(mesh: Mesh, couldHelp?: (node: Presence) => boolean): Promise<void> {
  return waitFor(mesh, DIAL_MS, () => hasTriedAll(mesh, couldHelp))
}

/** The addresses at which a node of protocol 2 answers with our key. No connection can be made with one. */
export function oldNodes(mesh: Mesh): string[] {
  const old = mesh.dialer.outcomes().filter(({ failure }) => failure === 'old-release')
  const isUpgraded = (peerId?: string): boolean => peerId !== undefined && mesh.isLinked(peerId)
  return old.filter(({ peerId }) => !isUpgraded(peerId)).map(({ address }) => address)
}

/** Those nodes, each with what to call it and why it is left out. */
export function oldNodesInWords(mesh: Mesh): { address: string; name: string; reason: string }[] {
  return oldNodes(mesh).map(address => ({
    address,
    name: `the node at ${formatAddress(address)}`,
    reason: oldRelease()
  }))
}

/** Whether all that answered at the addresses which we were given belongs to another mesh. */
export function keyWasRejected(mesh: Mesh): boolean {
  return (
    mesh.nodes.size === 0 &&
    oldNodes(mesh).length === 0 &&
    mesh.dialer.outcomes().some(({ overheard, failure }) => failure === 'wrong-key' && !overheard)
  )
}

/** For what only nodes of our protocol can answer. Names the others, and throws if there are only those. */
export function checkReleases(mesh: Mesh, warn: (text: string) => void): void {
  const nodes = mesh.everyNode()
  const foreign = nodes.filter(node => node.protocol !== PROTOCOL_VERSION)
  const lines = foreign.map(node => `${node.name} is left out: ${otherRelease(node)}`)
  if (foreign.length > 0 && foreign.length === nodes.length)
    throw new MeshUnreachableError(`no node has this release.\n${lines.join('\n')}`)
  for (const line of lines) warn(line)
  for (const { name, reason } of oldNodesInWords(mesh)) warn(`${name} is left out: ${reason}`)
}

export function unreachableError(mesh: Mesh): MeshUnreachableError {
  const old = oldNodesInWords(mesh).map(({ name, reason }) => `${name} is left out: ${reason}`)
  if (old.length > 0) return new MeshUnreachableError(`no node has this release.\n${old.join('\n')}`)
  const outcomes = mesh.dialer
    .outcomes()
    .sort((a, b) => Number(b.failure === 'wrong-key') - Number(a.failure === 'wrong-key'))
  const tried = outcomes
    .slice(0, 6)
    .map(({ address, failure }) => `\n  ${formatAddress(address)} ${IN_WORDS[failure ?? 'no-answer']}`)
  const remedy = keyWasRejected(mesh)
    ? 'The key is wrong for that mesh. Run `burla-node invite` on one of its members and use the token that it prints.'
    : 'Start `burla-node join` on a machine of the mesh, or give the address of one in BURLA_PEERS. To run on this machine alone, use `burla-node logout`.'
  return new MeshUnreachableError(`no node of the mesh can be reached.${tried.join('')}\n${remedy}`)
}
