import type { Command } from 'commander'
import { homeDir, mdnsAllowed } from '../machine/home/home.js'
import { allContacts, firstContact, oldNodes, unreachableError } from '../mesh/contact.js'
import type { Mesh } from '../mesh/mesh.js'
import { openDialingMesh } from '../owner/owner-peer.js'
import { formatAddress } from '../protocol/addresses.js'
import { PROTOCOL_VERSION } from '../protocol/limits.js'
import type { Advert, GpuNeed, Presence } from '../protocol/messages/membership.js'
import { oldRelease, otherRelease } from '../protocol/version.js'
import { describeGpus } from '../scheduler/fit.js'
import { oneLine } from './colour.js'
import { openPeer, requireMesh, withGivenPeers } from './connect.js'
import { type Copies, findingsOnCopies, surveyCopies } from './copies.js'
import { example } from './help.js'
import { table } from './table.js'
import { watchInTerminal } from './watch/screen.js'
import { Watcher } from './watch/watcher.js'
import { relayInWords } from './watch/words.js'

/** Each lease is one DHT lookup. */
const MAX_LEASE_LOOKUPS = 256

function pythonsOf({ pythons, borrowsPython }: Presence): string[] {
  if (pythons.length > 0) return [`Python ${pythons.join(' ')}`]
  return borrowsPython ? ['borrows Python'] : []
}

interface JobStatus {
  id: string
  /** It runs the detached jobs or the deployment of one function, which have ids of their own. */
  isQueue: boolean
  state: string
  done: number
  total: number | null
  funcCpu: number
  funcRam: number
  funcGpu: GpuNeed | null
  /** From the DHT, where a lease shows once it is a second old. */
  leases: { node: string; epoch: number; renewal: number; shards: { start: number; count: number }[] }[]
}

interface NodeStatus extends Presence {
  /** Given if this machine reaches it only through that node. */
  relay?: Pick<Presence, 'name' | 'peerId'>
}

interface Status {
  nodes: NodeStatus[]
  /** Known to other nodes, but not answering us. */
  unreachable: Pick<Presence, 'name' | 'peerId' | 'addresses'>[]
  /** The addresses of nodes of protocol 2, which can tell nothing else. */
  oldReleases: string[]
  jobs: JobStatus[]
  copies: Copies
}

async function describeJob(
  mesh: Mesh,
  { jobId, state, done, total, needs, term }: Advert,
  holders: Presence[]
): Promise<JobStatus> {
  const records = await Promise.all(holders.map(node => mesh.dht.readLease(jobId, node.peerId)))
  const leases = records.flatMap((record, at) =>
    record
      ? [
          {
            node: holders[at]!.name,
            epoch: record.epoch,
            renewal: record.renewal,
            shards: record.shards.map(([start, count]) => ({ start, count }))
          }
        ]
      : []
  )
  return {
    id: jobId,
    isQueue: term !== undefined,
    state,
    done,
    total: total ?? null,
    funcCpu: needs.milliCpus / 1000,
    funcRam: needs.ramMb / 1024,
    funcGpu: needs.gpu ?? null,
    leases
  }
}

function describeNode(mesh: Mesh, node: Presence): NodeStatus {
  const relay = mesh.relayTo(node.peerId)
  return { ...node, seniority: undefined, relay: relay && { name: relay.name, peerId: relay.peerId } }
}

async function collect(withLeases: boolean): Promise<Status> {
  const invite = withGivenPeers(requireMesh())
  const { mesh, mdns } = await openDialingMesh(invite, mdnsAllowed(), homeDir())
  const adverts = new Map<string, Advert>()
  mesh.on('linked', (_peerId, hello) => {
    for (const advert of hello.adverts)
      if (advert.serial >= (adverts.get(advert.jobId)?.serial ?? 0)) adverts.set(advert.jobId, advert)
  })
  await mesh.start()
  if (!(await firstContact(mesh, mdns))) throw unreachableError(mesh)
  await allContacts(mesh)
  const nodes = [...mesh.nodes.values()].sort((a, b) => a.name.localeCompare(b.name, 'en', { numeric: true }))
  const holders = withLeases && adverts.size * nodes.length <= MAX_LEASE_LOOKUPS ? nodes : []
  const surveying = surveyCopies(mesh)
  if (holders.length > 0 && adverts.size > 0) await mesh.dht.ready()
  return {
    nodes: nodes.map(node => describeNode(mesh, node)),
    unreachable: [...mesh.reported.values()]
      .filter(node => !mesh.nodes.has(node.peerId))
      .map(({ name, peerId, addresses }) => ({ name, peerId, addresses })),
    oldReleases: oldNodes(mesh),
    jobs: await Promise.all([...adverts.values()].map(advert => describeJob(mesh, advert, holders))),
    copies: await surveying
  }
}

function noteOn(node: NodeStatus): string {
  const { protocol, crowdedBy, relay } = node
  if (protocol !== PROTOCOL_VERSION) return `skipped: ${otherRelease(node)}`
  const load = crowdedBy === undefined ? '' : `other programs use ${crowdedBy} of its CPUs`
  return [relayInWords(relay?.name), load].filter(Boolean).join('; ')
}

function inWords({ nodes, unreachable, oldReleases, jobs, copies }: Status): string {
  const where = ({ addresses: [first] }: Pick<Presence, 'addresses'>): string => (first ? formatAddress(first) : '')
  const nodeRows = [
    ...nodes.map(node => [
      node.name,
      node.state,
      `${node.freeCpus} of ${node.cpus}`,
      `${node.freeRamGb} of ${node.ramGb}`,
      node.gpus.length > 0
        ? `${node.gpus.filter(gpu => gpu.state === 'free').length} of ${describeGpus(node.gpus)}`
        : '',
      where(node),
      node.version,
      [...node.runtimes, ...pythonsOf(node)].join(', '),
      noteOn(node)
    ]),
    ...unreachable.map(node => [node.name, '', '', '', '', where(node), '', '', 'does not answer this machine']),
    ...oldReleases.map(address => ['', '', '', '', '', formatAddress(address), '', '', `skipped: ${oldRelease()}`])
  ]
  const jobRows = jobs.map(job => [
    job.id,
    job.state,
    job.isQueue ? `${job.done}` : `${job.done} of ${job.total ?? '?'}`,
    job.isQueue ? 'a queue: `burla-node jobs list` shows its jobs' : ''
  ])
  const warnings = findingsOnCopies(copies).map(({ message, remedy = '' }) => oneLine(`${message} ${remedy}`.trim()))
  return [
    table([['NODE', 'STATE', 'FREE CPUS', 'FREE GB', 'FREE GPUS', 'ADDRESS', 'VERSION', 'RUNTIMES', ''], ...nodeRows]),
    jobs.length > 0 ? table([['JOB', 'STATE', 'DONE', ''], ...jobRows]) : 'No jobs are running.',
    ...(warnings.length > 0 ? [warnings.join('\n')] : [])
  ].join('\n\n')
}

export function addStatus(program: Command): void {
  program
    .command('status')
    .description('show the nodes, their free resources, the running jobs, and what has too few copies')
    .option('-w, --watch', 'keep showing their load, and the jobs’ progress')
    .option('--json', 'print one JSON object; with --watch, one a second')
    .addHelpText('after', example('status --watch'))
    .action(async ({ json = false, watch }: { json?: boolean; watch?: boolean }) => {
      if (watch) return watchInTerminal(await Watcher.start(await openPeer()), json)
      const status = await collect(json)
      console.log(json ? JSON.stringify(status) : inWords(status))
    })
}
