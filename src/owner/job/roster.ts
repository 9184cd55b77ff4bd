import { awakeMs } from '../../base/clock.js'
import { listed } from '../../base/format.js'
import { present } from '../../base/invariant.js'
import { allContacts, hasTriedAll, lastContacts, oldNodesInWords } from '../../mesh/contact.js'
import type { Mesh } from '../../mesh/mesh.js'
import type { Waker } from '../../mesh/waker.js'
import { type BurlaError, MeshUnreachableError, NoCapacityError, WorkerStartError } from '../../protocol/errors.js'
import { PROTOCOL_VERSION } from '../../protocol/limits.js'
import type { Needs, Presence } from '../../protocol/messages/membership.js'
import { hasGpus, suits, waitsForEngine } from '../../protocol/needs.js'
import { otherRelease } from '../../protocol/version.js'
import { explainNoFit } from '../../scheduler/fit.js'
import type { OwnerEffect } from '../../scheduler/owner/state.js'

const QUIET_BEFORE_PROGRESS_MS = 2000
const QUIET_BEFORE_NOTICE_MS = 10_000
/** An `enter` that has thrown on this many nodes, and worked on none, is not tried on the rest. */
const MAX_START_FAILURES = 3
const MAX_NAMED_NODES = 3
/** How long after a job's start a retry may wait for nodes that have yet to answer. */
const LATE_NODES_MS = 5000

type Declined = Extract<OwnerEffect, { type: 'declined' }>

export interface RosterTerms {
  needs: Needs
  grow: boolean
  /** How long to wait for a node once all have left. A queue waits for good, even for its first. */
  patienceMs: number
}

function describeCrowding(nodes: Presence[]): string {
  const names = nodes.map(node => node.name)
  return `other programs use the CPUs of ${listed(names, MAX_NAMED_NODES)}`
}

/** Which nodes could work on one job, and what to say when none can. */
export class Roster {
  /** By peer id: the node's name and why it is left out. */
  readonly #leftOut = new Map<string, string>()
  /** The nodes that have at some time suited the job. None of them is left out. */
  readonly #everUsable = new Set<string>()
  /** Nodes on which `enter` threw. They are not mentioned while the job may yet fail for that, so that it is said once. */
  readonly #startFailures: (Declined & { atMs: number })[] = []
  /** The nodes whose shortage of CPU the user has been told of. Load comes and goes, so that is said once for each. */
  readonly #saidCrowded = new Set<string>()
  readonly #startedAtMs = awakeMs()
  #anyDeclined = false
  /** Since when the job has needed a node and had none that suits it. Undefined while it has one, or needs none. */
  #noneSinceMs: number | undefined
  /** The reason for waiting that was announced last. */
  #saidReason: string | undefined

  constructor(
    private readonly mesh: Mesh,
    private readonly job: RosterTerms,
    private readonly waker: Waker,
    private readonly notify: (text: string) => void
  ) {}

  /**
   * For a job that has inputs to run and has had no call running for `quietMs`. A long wait is also announced,
   * unless the job has a reason of its `own` that other programs do not add to.
   */
  whyWaiting(quietMs: number, own: string | undefined): string | undefined {
    if (this.#noneSinceMs !== undefined) return 'for a node that can run it'
    if (quietMs < QUIET_BEFORE_PROGRESS_MS) return undefined
    const reason = own ?? this.#whyNoRoom()
    const crowded = this.#crowdedOut()
    const why = crowded.length > 0 ? `${reason}, while ${describeCrowding(crowded)}` : reason
    if (quietMs < QUIET_BEFORE_NOTICE_MS) return why
    const isNewReason = own === undefined && reason !== this.#saidReason
    const isNewCrowding = crowded.some(node => !this.#saidCrowded.has(node.peerId))
    if (isNewReason || isNewCrowding) this.notify(`the job is waiting ${why}.`)
    if (isNewReason) this.#saidReason = reason
    for (const { peerId } of crowded) this.#saidCrowded.add(peerId)
    return why
  }

  /**
   * For a job whose calls have given no outcome for `stalledMs`. A node with stated
   * CPUs takes calls however busy its machine is, so those wait inside their workers.
   */
  explainStall(stalledMs: number, isRunningOn: (peerId: string) => boolean): void {
    if (stalledMs < QUIET_BEFORE_NOTICE_MS) return
    const unsaid = this.#crowdedOut().filter(node => !this.#saidCrowded.has(node.peerId))
    const starved = unsaid.filter(node => isRunningOn(node.peerId))
    if (starved.length === 0) return
    for (const { peerId } of starved) this.#saidCrowded.add(peerId)
    this.notify(`the job's calls are waiting for CPU time, while ${describeCrowding(starved)}.`)
  }

  /** The nodes that would take a call when they have room, and whether all that might have been heard from. */
  willing(): { willing: string[]; isComplete: boolean } {
    const willing = this.#usable().filter(node => node.state === 'working' && this.#hasFreeGpus(node))
    const isComplete = awakeMs() - this.#startedAtMs >= LATE_NODES_MS || hasTriedAll(this.mesh)
    return { willing: willing.map(node => node.peerId), isComplete }
  }

  wakeMachines(): void {
    const woken = this.waker.wake(this.job.needs)
    if (woken.length > 0) this.notify(`sent Wake-on-LAN to ${woken.join(', ')}.`)
  }

  isLeftOut(peerId: string): boolean {
    return this.#leftOut.has(peerId)
  }

  onDeclined(declined: Declined): void {
    this.#anyDeclined = true
    if (declined.thrown) this.#startFailures.push({ ...declined, atMs: awakeMs() })
    this.#leaveOut(declined.node, declined.nodeName, declined.reason, declined.thrown !== undefined)
  }

  #leaveOut(peerId: string, name: string, reason: string, quietly = false): void {
    if (this.#leftOut.has(peerId)) return
    const text = `${name} is left out: ${reason.replace(/\p{Cc}+/gu, ' ')}`
    this.#leftOut.set(peerId, text)
    this.#everUsable.delete(peerId)
    // After the last node, the job's error says the same.
    const wasLast = this.#anyDeclined && this.#everUsable.size === 0 && !this.job.grow && hasTriedAll(this.mesh)
    if (!quietly && !wasLast) this.notify(text)
  }

  /** Throws unless some node could run the job. The first to answer may be a small one, so it hears the others out. */
  async confirmFit(): Promise<void> {
    if (this.job.grow || this.#usable().length > 0) return
    await allContacts(this.mesh)
    if (this.#suited().length === 0) await lastContacts(this.mesh, node => suits(this.job.needs, node))
    if (this.#suited().length === 0) throw this.#noCapacity()
  }

  /** Call regularly. Returns the error that ends the job, when it is time for one. */
  check(job: { needsNode: boolean; hasBeenWarm: boolean; hasSlots: boolean }): BurlaError | undefined {
    const [first] = this.#startFailures
    const hasFailedOften = !job.hasBeenWarm && this.#startFailures.length >= MAX_START_FAILURES
    if (first && (hasFailedOften || this.#usable().length === 0)) {
      // A job starts with the first node that answers, which can fail before the others have.
      if (!hasFailedOften && !hasTriedAll(this.mesh)) return undefined
      const names = this.#startFailures.filter(other => other.reason === first.reason).map(other => other.nodeName)
      return new WorkerStartError(`on ${names.join(', ')}, ${first.reason}`, { cause: first.thrown })
    }
    const hasWaitedLong = first !== undefined && !job.hasSlots && awakeMs() - first.atMs >= QUIET_BEFORE_NOTICE_MS
    if (job.hasBeenWarm || hasWaitedLong)
      for (const { node } of this.#startFailures.splice(0))
        this.notify(present(this.#leftOut.get(node), 'a node on which `enter` threw is left out'))
    if (job.needsNode) return this.#checkNodes()
    this.#noneSinceMs = undefined
    return undefined
  }

  #checkNodes(): BurlaError | undefined {
    if (this.#usable().length > 0) {
      if (this.#noneSinceMs !== undefined) this.notify('a node that can run the job is here; it goes on.')
      this.#noneSinceMs = undefined
      return undefined
    }
    const stillDialing = !hasTriedAll(this.mesh)
    const isPatient = this.job.patienceMs === Infinity
    const engineless = this.#withoutEngine()
    const hadNodes = this.#everUsable.size > 0 || engineless !== ''
    const waitsForFirstNode = this.job.grow || (isPatient && !this.#anyDeclined)
    if (!hadNodes && stillDialing) return undefined
    if (!hadNodes && !waitsForFirstNode) return this.#noCapacity()
    const seconds = Math.round(this.job.patienceMs / 1000)
    const lost = engineless
      ? `no node that can run this job has its Docker engine ready (${engineless})`
      : 'every node that can run this job has left'
    const state = hadNodes ? lost : 'no node can run this job yet'
    const because = (): string => (hadNodes ? '' : this.#whyNoneFits())
    if (this.#noneSinceMs === undefined)
      this.notify(`${state}. Waiting ${isPatient ? '' : `up to ${seconds} s `}for one.${because()}`)
    this.#noneSinceMs ??= awakeMs()
    if (awakeMs() - this.#noneSinceMs < this.job.patienceMs) return undefined
    const message = `${state}, and none came in ${seconds} s.${[because(), ...this.#leftOut.values()].join('\n')}\nTo wait longer, set BURLA_WAIT_SECONDS.`
    return (hadNodes && !engineless) || this.mesh.everyNode().length === 0
      ? new MeshUnreachableError(message)
      : new NoCapacityError(message)
  }

  /** In words, the nodes that suit the job, or have, and lack only their engine. Empty if there are none. */
  #withoutEngine(): string {
    const { needs } = this.job
    return this.#candidates()
      .filter(node => waitsForEngine(needs, node) && (this.#everUsable.has(node.peerId) || suits(needs, node)))
      .slice(0, MAX_NAMED_NODES)
      .map(node => `${node.name}: ${node.dockerProblem}`)
      .join('; ')
  }

  /** As a sentence to follow another. The last line of the explanation is left out, since its remedy is to wait. */
  #whyNoneFits(): string {
    const candidates = this.#candidates()
    const explained = candidates.length > 0 ? explainNoFit(this.job.needs, candidates) : undefined
    const [first, ...nodes] = explained?.split('\n').slice(0, -1) ?? []
    if (first === undefined) return ''
    return ` So far, ${first}${nodes.length > 0 ? ` (${nodes.join('; ')})` : ''}`
  }

  #whyNoRoom(): string {
    const usable = this.#usable()
    const resting = usable.filter(node => node.state !== 'working').map(node => `${node.name} is ${node.state}`)
    if (resting.length === usable.length) return `because ${resting.slice(0, MAX_NAMED_NODES).join(', ')}`
    const isAnyFree = usable.some(node => this.#hasFreeGpus(node))
    return isAnyFree ? 'for a node to have room and be ready' : 'for GPUs that other programs are using'
  }

  #hasFreeGpus({ gpus }: Presence): boolean {
    const free = gpus.filter(gpu => gpu.state !== 'busy')
    return hasGpus(this.job.needs, free)
  }

  /** The nodes that could run the job, but for other programs that leave them too few CPUs for one call. */
  #crowdedOut(): Presence[] {
    return this.#usable().filter(({ state, cpus, crowdedBy = 0 }) => {
      const milliCpusLeft = Math.round(1000 * (cpus - crowdedBy))
      return state === 'working' && milliCpusLeft < this.job.needs.milliCpus
    })
  }

  #candidates(): Presence[] {
    for (const { address, name, reason } of oldNodesInWords(this.mesh)) this.#leaveOut(address, name, reason)
    for (const node of this.mesh.everyNode()) {
      if (node.protocol !== PROTOCOL_VERSION) this.#leaveOut(node.peerId, node.name, otherRelease(node))
    }
    return this.mesh.everyNode().filter(node => !this.#leftOut.has(node.peerId))
  }

  /** With those that expect their engine soon. */
  #suited(): Presence[] {
    return this.#candidates().filter(node => suits(this.job.needs, node))
  }

  #usable(): Presence[] {
    const usable = this.#suited().filter(node => !waitsForEngine(this.job.needs, node))
    for (const node of usable) this.#everUsable.add(node.peerId)
    return usable
  }

  #noCapacity(): NoCapacityError {
    const candidates = this.#candidates()
    const headline =
      (candidates.length > 0 && !this.#anyDeclined && explainNoFit(this.job.needs, candidates)) ||
      'no node can run this job.'
    return new NoCapacityError([headline, ...this.#leftOut.values()].join('\n'))
  }
}
