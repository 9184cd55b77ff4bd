import { setTimeout as sleep } from 'node:timers/promises'
import { forEachLimit } from '../../base/async.js'
import { groupBy } from '../../base/collections.js'
import { debugFor } from '../../base/debug.js'
import { counted, listed } from '../../base/format.js'
import { retry } from '../../base/retry.js'
import type { Mesh } from '../../mesh/mesh.js'
import { QUEUES, Unanswered } from '../../mesh/requests.js'
import { messageOf } from '../../protocol/errors.js'
import { PROTOCOL_VERSION } from '../../protocol/limits.js'
import type { Standing } from '../../protocol/messages/queue.js'
import { leftTo } from '../../protocol/queues/standing.js'
import type { Deployments } from './deployments.js'
import type { Directory } from './directory.js'
import type { OwnedQueue } from './owned-queue.js'
import type { QueueReplica } from './replica.js'

const debug = debugFor('queue')

/** For nodes that were told to leave at the same moment to hear so of each other. */
const SETTLE_MS = 250
const RETRY_MS = 100
const QUEUES_AT_ONCE = 8
/** With no node staying, how long a backup waits for its owner to close the queue. */
const CLOSING_MS = 3000
/** With no node staying, how long an owner stays for the results of calls on the other nodes. */
const LAST_CALLS_MS = 10_000
const LAST_WORD_MS = 1000

export interface HandOverParts {
  mesh: Mesh
  replicas: ReadonlyMap<string, QueueReplica>
  owned: ReadonlyMap<string, OwnedQueue>
  deployments: Deployments
  directory: Directory
  /** Finds out who owns each queue by now. */
  askAround(): Promise<void>
}

/** Passes this node's queues on when it leaves, and notes in each replica who goes on without it. */
export class QueueHandOver {
  /** Nothing unsets it. */
  isLeaving = false
  /** Once set, each replica's standing is what it will start with. */
  #isStopped = false
  /** The nodes that have said that they are leaving, which their presence may not show yet. */
  readonly #leavers = new Set<string>()
  /** The replicas whose owners are leaving with this node, and have promised not to go on. */
  readonly #closed = new WeakSet<QueueReplica>()

  constructor(private readonly parts: HandOverParts) {
    parts.mesh.on('linked', peerId => this.#leavers.delete(peerId))
  }

  /** Nobody is left to run what this node would take over or hand on. */
  get isAmongTheLast(): boolean {
    return this.isLeaving && ![...this.parts.mesh.nodes.keys()].some(peerId => this.isStaying(peerId))
  }

  isStaying(peerId: string): boolean {
    const node = this.parts.mesh.nodes.get(peerId)
    return node?.protocol === PROTOCOL_VERSION && node.state !== 'leaving' && !this.#leavers.has(peerId)
  }

  noteLeaver(peerId: string): void {
    this.#leavers.add(peerId)
  }

  /** The owner has brought this replica up to date. */
  onLevel(replica: QueueReplica, { standing, isClosed }: { standing: Standing; isClosed: boolean }): void {
    // An append may end after the links have closed, when nobody would seem to go on.
    if (this.#isStopped) return
    if (isClosed) this.#closed.add(replica)
    else this.#closed.delete(replica)
    const goingOn = this.isLeaving ? this.#whoGoesOn(replica) : []
    replica.update({ standing: goingOn.length > 0 ? leftTo(standing, goingOn) : standing })
  }

  /** While the mesh is still up. */
  stop(): void {
    this.#isStopped = true
    for (const replica of this.parts.replicas.values()) this.#markLeft(replica)
  }

  /** Stores who goes on with the queue, so that this copy is not run before they have been heard from. */
  #markLeft(replica: QueueReplica): void {
    const goingOn = this.#whoGoesOn(replica)
    if (goingOn.length > 0) replica.update({ standing: leftTo(replica.standing, goingOn) })
  }

  async run(signal: AbortSignal, onProgress: (left: number) => void): Promise<string[]> {
    const { mesh, replicas, deployments, directory } = this.parts
    this.isLeaving = true
    const inUse = (): QueueReplica[] =>
      [...replicas.values()].filter(replica => replica.files.jobs.size > 0 || deployments.ofQueue(replica.id))
    onProgress(inUse().length)
    if (inUse().length === 0) return []
    if (mesh.nodes.size > 0) await sleep(SETTLE_MS, undefined, { signal }).catch(debug.swallow('no time to hand over'))
    const queues = inUse()
    const outcomes = new Map<QueueReplica, string | undefined>()
    await forEachLimit(queues, QUEUES_AT_ONCE, async replica => {
      outcomes.set(replica, await this.#shortfallAfterPassingOn(replica, signal))
      onProgress(queues.length - outcomes.size)
    })
    await this.#waitForLastCalls(signal)
    await directory.publish(AbortSignal.any([signal, AbortSignal.timeout(LAST_WORD_MS)]))
    return [...groupBy(queues, replica => outcomes.get(replica))].flatMap(([shortfall, alike]) =>
      shortfall === undefined ? [] : [`${this.#contentsOf(alike)} ${shortfall}`]
    )
  }

  #whoGoesOn(replica: QueueReplica): string[] {
    const { mesh } = this.parts
    const { owner, backup } = replica.ownership
    const otherBackup = backup === undefined || backup === mesh.peerId ? [] : [backup]
    // An owner goes on even while it is leaving, unless it has closed the queue. A backup that is leaving takes nothing over.
    const ownerGoesOn = mesh.nodes.has(owner) && !this.#closed.has(replica)
    return ownerGoesOn ? [owner, ...otherBackup] : otherBackup.filter(peerId => this.isStaying(peerId))
  }

  /** The end of a sentence on what the queue lacks. Undefined if two staying nodes have it. */
  async #shortfallAfterPassingOn(replica: QueueReplica, signal: AbortSignal): Promise<string | undefined> {
    const { directory } = this.parts
    const startedAtMs = performance.now()
    try {
      const keepers = await retry(() => untilAborted(this.#passOn(replica, startedAtMs, signal), signal), {
        everyMs: RETRY_MS,
        signal,
        when: error => error instanceof Unanswered,
        log: debug.swallow('queue %s: cannot pass it on yet', replica.id)
      })
      const [keeper, second] = keepers
      if (replica.isRemoved || second !== undefined) return undefined
      if (keeper === undefined) return this.#whyNobodyTookIt(replica)
      const name = directory.nameOf(keeper)
      return `will have only one copy in reach, on ${name}, since no other node could take a second.`
    } catch (error) {
      debug('queue %s: cannot pass it on: %s', replica.id, error)
      const why = signal.aborted ? 'The time was up.' : messageOf(error)
      return `could not be given two copies on other nodes. ${why}`
    } finally {
      if (!this.parts.owned.has(replica.id)) this.#markLeft(replica)
    }
  }

  #whyNobodyTookIt(replica: QueueReplica): string {
    const { mesh, owned, directory } = this.parts
    const refusal = owned.get(replica.id)?.refusal
    if (refusal) return `could not be passed on, and will wait for this machine: ${refusal.message}`
    const { owner, backup } = replica.ownership
    const partner = owner === mesh.peerId ? owned.get(replica.id)?.isClosed && backup : owner
    const either = partner ? `this machine or ${directory.nameOf(partner)}` : 'this machine'
    const { awaits } = leftTo(replica.standing, this.#whoGoesOn(replica))
    const machines = awaits.length > 0 ? awaits.map(peerId => directory.nameOf(peerId)).join(' or ') : either
    return `could not be passed on, since no other node is staying, and will wait until ${machines} is on again.`
  }

  /** Resolves to the staying nodes that have all of the queue. Rejects with `Unanswered` if it is too early to say. */
  async #passOn(replica: QueueReplica, startedAtMs: number, signal: AbortSignal): Promise<string[]> {
    const { mesh, owned } = this.parts
    signal.throwIfAborted()
    if (replica.isRemoved) return []
    const queue = owned.get(replica.id)
    if (queue) return this.#passOnOwned(queue, signal)
    const { owner } = replica.ownership
    const hasWaitedEnough = performance.now() - startedAtMs >= CLOSING_MS
    const isSettled = this.#closed.has(replica) || !mesh.nodes.has(owner) || hasWaitedEnough
    if (this.isAmongTheLast && isSettled) return []
    try {
      if (!mesh.nodes.has(owner)) throw new Unanswered('the queue has no owner yet')
      return await this.#askForRelief(owner, replica, signal)
    } catch (error) {
      await this.parts.askAround()
      throw error
    }
  }

  async #passOnOwned(queue: OwnedQueue, signal: AbortSignal): Promise<string[]> {
    await queue.started
    await queue.commit()
    const { backup } = queue
    if (backup === undefined) return []
    if (this.isStaying(backup)) return this.#askForRelief(backup, queue.replica, signal)
    await queue.close()
    return []
  }

  async #askForRelief(peerId: string, replica: QueueReplica, signal: AbortSignal): Promise<string[]> {
    const { keepers } = await QUEUES.request(this.parts.mesh, peerId, 'relieve', { claim: replica.ownership }, signal)
    if (keepers.length > 0) return keepers
    this.noteLeaver(peerId)
    throw new Unanswered('that node is leaving too')
  }

  /** Calls that are draining on other nodes have nobody else to give their results to. */
  async #waitForLastCalls(signal: AbortSignal): Promise<void> {
    const { mesh, owned } = this.parts
    const untilMs = performance.now() + LAST_CALLS_MS
    const isNeeded = (): boolean =>
      this.isAmongTheLast && mesh.nodes.size > 0 && [...owned.values()].some(queue => queue.hasCallsOut)
    while (isNeeded() && !signal.aborted && performance.now() < untilMs) await sleep(RETRY_MS)
  }

  #contentsOf(replicas: QueueReplica[]): string {
    const jobs = replicas.reduce((sum, replica) => sum + replica.files.jobs.size, 0)
    const names = replicas.flatMap(replica => this.parts.deployments.ofQueue(replica.id)?.name ?? [])
    const deployed = `${counted(names.length, 'deployment')} (${listed(names)})`
    if (names.length === 0) return counted(jobs, 'detached job')
    return jobs === 0 ? deployed : `${counted(jobs, 'detached job')} and ${deployed}`
  }
}

/** For work that goes on by itself, such as a round of replication. */
function untilAborted<T>(work: Promise<T>, signal: AbortSignal): Promise<T> {
  return new Promise((resolve, reject) => {
    const giveUp = (): void => reject(new Error('the time is up'))
    signal.addEventListener('abort', giveUp)
    void work.then(resolve, reject).finally(() => signal.removeEventListener('abort', giveUp))
  })
}
