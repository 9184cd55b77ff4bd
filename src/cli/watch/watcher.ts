import { setTimeout as sleep } from 'node:timers/promises'
import { safeParse } from 'valibot'
import { debugFor } from '../../base/debug.js'
import { allContacts, firstContact, unreachableError } from '../../mesh/contact.js'
import { QUEUES, WATCH } from '../../mesh/requests.js'
import { askerOf } from '../../owner/order-handler.js'
import type { OwnerPeer } from '../../owner/owner-peer.js'
import { formatAddress } from '../../protocol/addresses.js'
import { JobNotFoundError } from '../../protocol/errors.js'
import { PROTOCOL_VERSION } from '../../protocol/limits.js'
import type { Presence } from '../../protocol/messages/membership.js'
import { storedJobId, type StoredStatus } from '../../protocol/messages/queue.js'
import { isLive, type Summary } from '../../protocol/messages/watch.js'
import { describeGpus } from '../../scheduler/fit.js'
import { detailOf, latestParts, viewOfStored, viewOfTraces } from './jobs.js'
import type { JobDetail, JobView, MeshView, NodeView, UsageView } from './view.js'

const debug = debugFor('cli')

const HISTORY_MS = 600_000
const SHOWN_JOBS = 100
/** A frozen node must not hold up the news of the others. */
const PATIENCE_MS = 1500
const FRESH_MS = 500

/** What one node last said. It is kept when the node goes away. */
interface Heard {
  presence: Presence
  at: number
  machineRamGb: number
  usage: UsageView[]
  traces: Summary[]
  stored: StoredStatus[]
  asking?: Promise<void>
}

/** Asks the nodes what is going on, whenever someone wants to know. */
export class Watcher {
  readonly #heard = new Map<string, Heard>()
  #latest: { at: number; view: Promise<MeshView> } | undefined

  static async start(peer: OwnerPeer): Promise<Watcher> {
    peer.stayConnected()
    if (await firstContact(peer.mesh, peer.dialing!.mdns)) await allContacts(peer.mesh)
    return new Watcher(peer)
  }

  private constructor(private readonly peer: OwnerPeer) {}

  /** Several pages share one look. */
  view(): Promise<MeshView> {
    if (!this.#latest || performance.now() - this.#latest.at > FRESH_MS)
      this.#latest = { at: performance.now(), view: this.#look() }
    return this.#latest.view
  }

  async detail(id: string, input?: number): Promise<JobDetail> {
    const signal = AbortSignal.timeout(2 * PATIENCE_MS)
    const answers = await WATCH.requestAll(this.peer.mesh, this.#holdersOf(id), 'job', { id }, signal)
    return detailOf(
      latestParts([...answers.values()].flat(), report => report.summary),
      Date.now(),
      input
    )
  }

  async cancel(id: string): Promise<void> {
    this.#latest = undefined
    if (safeParse(storedJobId, id).success)
      return void (await askerOf(this.peer)('cancel', { job: id, discard: false }))
    const holders = this.#holdersOf(id)
    if (holders.length === 0) throw new JobNotFoundError(`no node in reach knows job ${id}.`)
    const requests = holders.map(node => {
      const request = WATCH.request(this.peer.mesh, node, 'cancel', { id })
      request.catch(debug.swallow('cannot cancel job %s through %s', id, node))
      return request
    })
    await Promise.any(requests).catch(({ errors }: AggregateError) => {
      throw errors[0] as unknown
    })
  }

  #holdersOf(id: string): string[] {
    return [...this.peer.mesh.nodes.keys()].filter(node => this.#heard.get(node)?.traces.some(job => job.id === id))
  }

  async #look(): Promise<MeshView> {
    const { mesh } = this.peer
    for (const presence of [...mesh.reported.values(), ...mesh.nodes.values()]) {
      const blank = { at: Date.now(), machineRamGb: presence.ramGb, usage: [], traces: [], stored: [] }
      this.#heard.set(presence.peerId, Object.assign(this.#heard.get(presence.peerId) ?? blank, { presence }))
    }
    const asked = [...mesh.nodes.values()].filter(node => node.protocol === PROTOCOL_VERSION)
    await Promise.race([Promise.all(asked.map(node => this.#ask(this.#heard.get(node.peerId)!))), sleep(PATIENCE_MS)])
    const now = Date.now()
    for (const [peerId, { at }] of this.#heard)
      if (now - at > HISTORY_MS && !mesh.nodes.has(peerId)) this.#heard.delete(peerId)
    const nodes = [...this.#heard.values()].map(heard => this.#viewOfNode(heard, now))
    return {
      now,
      problem: mesh.nodes.size === 0 ? unreachableError(mesh).message : undefined,
      nodes: nodes.sort((a, b) => a.name.localeCompare(b.name, 'en', { numeric: true })),
      jobs: this.#jobs(now)
    }
  }

  #ask(heard: Heard): Promise<void> {
    const { mesh } = this.peer
    const { peerId } = heard.presence
    const since = heard.usage.at(-1)?.at ?? Date.now() - HISTORY_MS
    const ask = async (): Promise<void> => {
      const [overview, stored] = await Promise.all([
        WATCH.request(mesh, peerId, 'overview', { withinMs: Math.max(0, Date.now() - since) }),
        QUEUES.request(mesh, peerId, 'list', { limit: SHOWN_JOBS })
      ])
      const at = Date.now()
      const news = overview.usage.map(({ ageMs, ...rest }) => ({ at: at - ageMs, ...rest }))
      // The last sample may come a second time.
      const usage = [...heard.usage, ...news.filter(one => one.at > since + 1000)].filter(
        one => at - one.at < HISTORY_MS
      )
      Object.assign(heard, { at, usage, stored, traces: overview.jobs, machineRamGb: overview.ramGb })
    }
    return (heard.asking ??= ask()
      .catch(debug.swallow('cannot ask %s for its overview', heard.presence.name))
      .finally(() => (heard.asking = undefined)))
  }

  #viewOfNode({ presence, usage, machineRamGb, at, asking }: Heard, now: number): NodeView {
    const { peerId, name, version, cpus, freeCpus, gpus, addresses, protocol } = presence
    const isAway = !this.peer.mesh.nodes.has(peerId) || (asking !== undefined && now - at > 3 * PATIENCE_MS)
    return {
      ...{ peerId, name, version, cpus, freeCpus, machineRamGb, usage },
      state: isAway ? 'away' : protocol === PROTOCOL_VERSION ? presence.state : 'incompatible',
      address: addresses[0] ? formatAddress(addresses[0]) : '',
      relay: this.peer.mesh.relayTo(peerId)?.name,
      gpus: describeGpus(gpus)
    }
  }

  #jobs(now: number): JobView[] {
    const traces = new Map<string, Summary[]>()
    const stored = new Map<string, StoredStatus>()
    // What a node said before it went away stands until another knows better.
    for (const [peerId, heard] of [...this.#heard].sort(([, a], [, b]) => a.at - b.at)) {
      const isAway = !this.peer.mesh.nodes.has(peerId)
      for (const job of heard.traces) {
        const state = isAway && isLive(job) ? 'lost' : job.state
        traces.set(job.id, [...(traces.get(job.id) ?? []), { ...job, state, ageMs: job.ageMs + now - heard.at }])
      }
      for (const job of heard.stored.filter(({ origin }) => origin === 'spawn' || origin === 'schedule'))
        if (job.epoch >= (stored.get(job.id)?.epoch ?? 0))
          stored.set(job.id, isAway && !job.endedMs ? { ...job, running: 0, waiting: 'for a new owner' } : job)
    }
    const partsOf = (id: string): Summary[] => latestParts(traces.get(id) ?? [], summary => summary)
    return [
      ...[...traces].flatMap(([id, [first]]) => (first!.kind === 'detached' ? [] : viewOfTraces(partsOf(id), now))),
      ...[...stored.values()].map(job => viewOfStored(job, partsOf(job.id), now))
    ]
      .sort((a, b) => Number(!b.endedAt) - Number(!a.endedAt) || b.startedAt - a.startedAt)
      .slice(0, SHOWN_JOBS)
  }
}
