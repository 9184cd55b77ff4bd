// What only the other members can tell.
import { setTimeout as sleep } from 'node:timers/promises'
import { counted, listed } from '../../base/format.js'
import { allContacts, firstContact, keyWasRejected, oldNodes } from '../../mesh/contact.js'
import type { Mesh } from '../../mesh/mesh.js'
import { WATCH } from '../../mesh/requests.js'
import { formatAddress } from '../../protocol/addresses.js'
import { PROTOCOL_VERSION } from '../../protocol/limits.js'
import type { Presence } from '../../protocol/messages/membership.js'
import { VERSION } from '../../protocol/version.js'
import { findingsOnCopies, surveyCopies } from '../copies.js'
import { diskFinding, type Finding, finding } from './finding.js'
import { checkNames } from './names.js'
import { checkKnownAddresses, checkOtherPorts, checkOwnPort, isHere } from './ports.js'

const CONTACT_MS = 4000
const MULTICAST_MS = 1500
const ANSWER_MS = 4000

const namesOf = (nodes: Presence[]): string => listed(nodes.map(node => node.name).sort())
const peersOf = (mesh: Mesh): Presence[] => [...mesh.nodes.values()].filter(node => node.protocol === PROTOCOL_VERSION)

const ONE_RELEASE = 'Install one release on all machines, and restart their nodes.'

function checkOldNodes(mesh: Mesh): Finding[] {
  const addresses = oldNodes(mesh).map(formatAddress)
  if (addresses.length === 0) return []
  const what = `The key is right, but an earlier release answers at ${listed(addresses)}. It speaks protocol 2, and this machine ${PROTOCOL_VERSION}, so they do not work together.`
  return [finding('version', 'problem', what, ONE_RELEASE)]
}

function whyUnreachable(mesh: Mesh): Finding[] {
  const given = mesh.dialer.outcomes().filter(({ overheard }) => !overheard)
  const at = (addresses: string[]): string => listed(addresses.map(formatAddress))
  const foreign = given.filter(one => one.failure === 'wrong-key').map(one => one.address)
  const newToken = 'Run `burla-node invite` on a member, and use that token with `burla-node login` or `join`.'
  if (keyWasRejected(mesh))
    return [finding('key', 'problem', `The node at ${at(foreign)} has a different key.`, newToken)]
  const strangers = mesh.dialer
    .outcomes()
    .filter(one => one.failure === 'wrong-key')
    .map(one => one.address)
  return [
    ...checkOldNodes(mesh),
    ...checkKnownAddresses(mesh),
    strangers.length > 0 &&
      finding(
        'key',
        'warning',
        `A mesh with a different key is on this LAN, at ${at(strangers)}.`,
        `If it is the one that you mean: ${newToken}`
      ),
    given.length + oldNodes(mesh).length === 0 &&
      finding(
        'mesh',
        'problem',
        'No node is found, and the token has no address.',
        `${newToken} Or give an address in BURLA_PEERS.`
      )
  ].filter(one => one !== false)
}

function checkMulticast(mesh: Mesh, mdns: boolean): Finding[] {
  if (!mdns) return []
  const others = [...mesh.nodes.values()].filter(node => !isHere(mesh, node))
  if (others.some(node => mesh.overheard.has(node.peerId)))
    return [finding('multicast', 'ok', 'Nodes are found by multicast.')]
  if (others.length === 0 && mesh.nodes.size + mesh.overheard.size > 0) return []
  return [
    finding(
      'multicast',
      'warning',
      'No node answers by multicast, so only addresses that are already known can be used.',
      'Allow UDP port 5353 (sudo ufw allow 5353/udp). It cannot work across subnets, or with BURLA_MDNS=off on the nodes: then give one fixed address with --peer or BURLA_PEERS.'
    )
  ]
}

function checkVersions(nodes: Presence[], old: Finding[]): Finding[] {
  const describe = (some: Presence[]): string =>
    `This machine has burla-node ${VERSION}; ${listed(some.map(node => `${node.name} has ${node.version}`))}.`
  const foreign = nodes.filter(node => node.protocol !== PROTOCOL_VERSION)
  const other = nodes.filter(node => node.protocol === PROTOCOL_VERSION && node.version !== VERSION)
  if (old.length + foreign.length + other.length === 0)
    return [finding('version', 'ok', `All nodes have burla-node ${VERSION}.`)]
  return [
    ...old,
    foreign.length > 0 &&
      finding(
        'version',
        'problem',
        `${describe(foreign)} Their protocols differ, so they do not work together.`,
        ONE_RELEASE
      ),
    other.length > 0 && finding('version', 'warning', `${describe(other)} They work together.`, ONE_RELEASE)
  ].filter(one => one !== false)
}

function checkOffers(nodes: Presence[]): Finding[] {
  const resting = nodes.filter(node => node.state !== 'working')
  const offer = (what: string, some: Presence[]): Finding[] =>
    some.length > 0
      ? [finding('offers', 'ok', `${what}: ${namesOf(some)}.`)]
      : [finding('offers', 'note', `${what}: no node.`)]
  const pythons = [...new Set(nodes.flatMap(node => node.pythons))].sort((a, b) =>
    a.localeCompare(b, 'en', { numeric: true })
  )
  return [
    ...(resting.length > 0
      ? [
          finding(
            'state',
            resting.length === nodes.length ? 'problem' : 'note',
            `Not taking work: ${listed(resting.map(node => `${node.name} is ${node.state}`))}.`,
            'Run `burla-node resume` there, or change its --hours or --when-idle.'
          )
        ]
      : []),
    ...offer(
      'Docker',
      nodes.filter(node => node.runtimes.includes('docker'))
    ),
    ...offer(
      'GPUs',
      nodes.filter(node => node.gpus.length > 0)
    ),
    ...offer(
      `Python ${pythons.join(', ')}`.trim(),
      nodes.filter(node => node.pythons.length > 0 || node.borrowsPython)
    )
  ]
}

/** Workers have the lowest priority, so they get only the CPU time that other programs leave. */
function checkLoad(nodes: Presence[]): Finding[] {
  return nodes.flatMap(({ name, state, cpus, crowdedBy }) => {
    if (crowdedBy === undefined || state !== 'working') return []
    const hasRoomForACall = cpus - crowdedBy >= 1
    return finding(
      'load',
      hasRoomForACall ? 'note' : 'warning',
      `${name} is short of CPU: other programs use ${crowdedBy} of the ${cpus} that it offers.`,
      'Its workers get only the CPU time that is left. Run `top` there to see what uses it.'
    )
  })
}

async function checkOtherDisks(mesh: Mesh): Promise<Finding[]> {
  const nodes = peersOf(mesh)
  const answers = await WATCH.requestAll(
    mesh,
    nodes.map(node => node.peerId),
    'overview',
    { withinMs: 0 },
    AbortSignal.timeout(ANSWER_MS)
  )
  return nodes
    .map(({ peerId, name }) => diskFinding(answers.get(peerId)?.freeDiskGb ?? Infinity, `on ${name}`))
    .filter(({ level }) => level !== 'ok')
}

export async function checkMesh(mesh: Mesh, mdns: boolean): Promise<Finding[]> {
  await mesh.start()
  const listening = sleep(mdns ? MULTICAST_MS : 0)
  if (!(await firstContact(mesh, mdns, CONTACT_MS))) return [...whyUnreachable(mesh), ...checkMulticast(mesh, mdns)]
  await Promise.all([allContacts(mesh), listening])
  const nodes = [...mesh.nodes.values()]
  const here = nodes.filter(node => isHere(mesh, node))
  const isAlone = here.length === mesh.reported.size
  const asked = await Promise.all([
    ...here.map(own => checkOwnPort(mesh, own)),
    checkOtherDisks(mesh),
    surveyCopies(mesh).then(findingsOnCopies)
  ])
  return [
    finding(
      'mesh',
      'ok',
      `The key is right, and ${counted(nodes.length, 'node')} ${nodes.length === 1 ? 'answers' : 'answer'}: ${namesOf(nodes)}.`
    ),
    ...(isAlone ? checkKnownAddresses(mesh) : checkOtherPorts(mesh)),
    ...asked.flat(),
    ...checkMulticast(mesh, mdns),
    ...checkVersions(nodes, checkOldNodes(mesh)),
    ...checkNames(nodes),
    ...checkOffers(nodes),
    ...checkLoad(nodes)
  ]
}
