// Whether the nodes accept connections, and whether a relay makes up for it where they do not.
import { listed } from '../../base/format.js'
import type { Mesh } from '../../mesh/mesh.js'
import { WATCH } from '../../mesh/requests.js'
import { formatAddress, isOnLoopback, isThisMachine, splitAddress } from '../../protocol/addresses.js'
import { PROTOCOL_VERSION } from '../../protocol/limits.js'
import type { Presence } from '../../protocol/messages/membership.js'
import { type Finding, finding } from './finding.js'

const ANSWER_MS = 4000
const KNOCKERS = 2

const START_RELAY = 'If that cannot be done, run a node on a machine that both reach: it then relays.'

const isOwn = (address: string): boolean => isThisMachine(splitAddress(address).host)
const at = (addresses: string[]): string => listed(addresses.map(formatAddress))

/** Behind NAT, another machine may have the same address as this one. */
export const isHere = (mesh: Mesh, node: Presence): boolean => node.addresses.every(isOwn) && !mesh.relayTo(node.peerId)

export function openPort(addresses: string[], where: string): string {
  const { port } = splitAddress(addresses[0]!)
  return `Open TCP port ${port} ${where}: sudo ufw allow ${port}/tcp, or sudo firewall-cmd --permanent --add-port=${port}/tcp and --reload.`
}

function letIn({ addresses }: Presence, where: string): string {
  if (addresses.every(isOnLoopback)) return 'Start it with --host auto.'
  return `${openPort(addresses, where)} Behind NAT, forward the port and give that address in BURLA_PEERS.`
}

/** For a mesh of which no other machine answers. */
export function checkKnownAddresses(mesh: Mesh): Finding[] {
  const hasOwnNode = mesh.nodes.size > 0
  const level = hasOwnNode ? 'warning' : 'problem'
  const given = mesh.dialer.outcomes().filter(({ overheard, address }) => !overheard && !(hasOwnNode && isOwn(address)))
  const withFailure = (...kinds: unknown[]): string[] =>
    given.filter(one => kinds.includes(one.failure)).map(one => one.address)
  const refused = withFailure('refused')
  const silent = withFailure('no-answer', undefined)
  const unrouted = refused.length + silent.length > 0 ? [] : withFailure('no-route')
  return [
    refused.length > 0 &&
      finding(
        'port',
        level,
        `The connection to ${at(refused)} is refused: no node runs there, or a firewall rejects it.`,
        `Run \`burla-node join\` there. If it is running: ${openPort(refused, 'there')} ${START_RELAY}`
      ),
    silent.length > 0 &&
      finding(
        'port',
        level,
        `Nothing answers at ${at(silent)}: a firewall blocks the port, or the machine is off or has a new address.`,
        `Give a new address in BURLA_PEERS. ${openPort(silent, 'there')} ${START_RELAY}`
      ),
    unrouted.length > 0 &&
      finding(
        'route',
        level,
        `This machine has no route to ${at(unrouted)}: it is on another network, or lacks that version of IP.`,
        'Connect it to that network, or give an address that it can reach in BURLA_PEERS.'
      )
  ].filter(one => one !== false)
}

function whyNoRelay(mesh: Mesh): string {
  const refusing = [...mesh.nodes.values()].filter(node => node.refusesToRelay).map(node => node.name)
  if (refusing.length > 0) return `BURLA_RELAY turns relaying off on ${listed(refusing)}`
  return 'no node that this machine reaches has a direct connection with it'
}

export function checkOtherPorts(mesh: Mesh): Finding[] {
  return [...mesh.reported.values()].flatMap(node => {
    const { name, addresses, peerId } = node
    const relay = mesh.relayTo(peerId)
    if (mesh.nodes.has(peerId) && !relay) return []
    const cause = addresses.every(isOnLoopback)
      ? `${name} listens on its loopback only`
      : `${name} is in the mesh, but ${at(addresses)} cannot be reached from here`
    const remedy = letIn(node, `on ${name}`)
    return relay
      ? finding('port', 'warning', `${cause}. It works through the relay ${relay.name}, which is slower.`, remedy)
      : finding(
          'port',
          'problem',
          `${cause}, so scripts here cannot use it. Nothing relays, because ${whyNoRelay(mesh)}.`,
          `${remedy} ${START_RELAY}`
        )
  })
}

/** A node behind a firewall dials out and seems well, while other machines' scripts need a relay to use it. */
export async function checkOwnPort(mesh: Mesh, own: Presence): Promise<Finding[]> {
  const others = [...mesh.nodes.values()].filter(node => node.protocol === PROTOCOL_VERSION && !isHere(mesh, node))
  const hasRelay = mesh.relays().some(node => others.includes(node))
  const closed = (cause: string): Finding => {
    const remedy = letIn(own, 'here')
    return hasRelay
      ? finding('port', 'warning', `${cause}. Other machines use it through a relay, which is slower.`, remedy)
      : finding('port', 'problem', `${cause}. Nothing relays, because ${whyNoRelay(mesh)}.`, `${remedy} ${START_RELAY}`)
  }
  if (own.addresses.every(isOnLoopback)) {
    const cause = `${own.name} listens on loopback only`
    if (others.length > 0) return [closed(cause)]
    return [finding('port', 'note', `${cause}, so other machines cannot use it.`, letIn(own, 'here'))]
  }
  const asked = others.slice(0, KNOCKERS)
  const peerIds = asked.map(node => node.peerId)
  const answers = await WATCH.requestAll(mesh, peerIds, 'knock', { node: own.peerId }, AbortSignal.timeout(ANSWER_MS))
  return asked.flatMap(({ peerId, name }) => {
    const knocks = answers.get(peerId) ?? []
    if (knocks.length === 0) return []
    return knocks.some(({ outcome }) => outcome === 'open')
      ? finding('port', 'ok', `${name} reaches this machine’s port.`)
      : closed(`${name} cannot reach this machine at ${at(knocks.map(one => one.address))}: the port is blocked`)
  })
}
