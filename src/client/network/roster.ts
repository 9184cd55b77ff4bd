import { awakeMs } from '../../protocol/clock.js'
import { type BurlaError, MeshUnreachableError, NoCapacityError } from '../../protocol/errors.js'
import { PROTOCOL_VERSION } from '../../protocol/limits.js'
import { allContacts } from '../../protocol/mesh/contact.js'
import type { Mesh } from '../../protocol/mesh/mesh.js'
import type { Waker } from '../../protocol/mesh/waker.js'
import type { Presence } from '../../protocol/messages/membership.js'
import { VERSION } from '../../protocol/version.js'
import { explainNoFit, fits, toNeeds } from '../../scheduler/fit.js'
import type { JobRequest } from './messages.js'

const QUIET_BEFORE_PROGRESS_MS = 2000
const QUIET_BEFORE_NOTICE_MS = 10_000

/** Which nodes could work on one job, and what to say when none can. */
export class Roster {
  /** By peer id: the node's name and why it is left out. */
  readonly #leftOut = new Map<string, string>()
  readonly #everUsable = new Set<string>()
  #noneSinceMs: number | undefined
  #saidWhy: string | undefined

  constructor(
    private readonly mesh: Mesh,
    private readonly job: Pick<JobRequest, 'needs' | 'grow' | 'patienceMs'>,
    private readonly waker: Waker,
    private readonly notify: (text: string) => void
  ) {}

  /** For a job that has inputs to run and has had no call running for `quietMs`. A long wait is also announced. */
  whyWaiting(quietMs: number): string | undefined {
    if (this.#noneSinceMs !== undefined) return 'for a node that can run it'
    if (quietMs < QUIET_BEFORE_PROGRESS_MS) return undefined
    const usable = this.#usable()
    const resting = usable.filter(node => node.state !== 'working').map(node => `${node.name} is ${node.state}`)
    const why =
      resting.length < usable.length
        ? 'for a node to have room and be ready'
        : `because ${resting.slice(0, 3).join(', ')}`
    if (quietMs >= QUIET_BEFORE_NOTICE_MS && why !== this.#saidWhy)
      this.notify(`the job is waiting ${(this.#saidWhy = why)}.`)
    return why
  }

  wakeMachines(): void {
    const woken = this.waker.wake(this.job.needs)
    if (woken.length > 0) this.notify(`sent Wake-on-LAN to ${woken.join(', ')}.`)
  }

  isLeftOut(peerId: string): boolean {
    return this.#leftOut.has(peerId)
  }

  leaveOut(peerId: string, name: string, reason: string): void {
    if (this.#leftOut.has(peerId)) return
    const text = `${name} is left out: ${reason.replace(/\p{Cc}+/gu, ' ')}`
    this.#leftOut.set(peerId, text)
    this.#everUsable.delete(peerId)
    this.notify(text)
  }

  /** Throws unless some node could run the job. The first to answer may be a small one, so it hears the others out. */
  async confirmFit(): Promise<void> {
    if (this.job.grow || this.#usable().length > 0) return
    await allContacts(this.mesh)
    if (this.#usable().length === 0) throw this.#noCapacity()
  }

  /** Call regularly. Returns the error that ends the job, when it is time for one. */
  check(): BurlaError | undefined {
    if (this.#usable().length > 0) {
      if (this.#noneSinceMs !== undefined) this.notify('a node that can run the job is here; it goes on.')
      this.#noneSinceMs = undefined
      return undefined
    }
    const stillDialing = [...this.mesh.reported.keys()].some(
      peerId => !this.mesh.nodes.has(peerId) && !this.mesh.dialer.hasFailedEverywhere(peerId)
    )
    const hadNodes = this.#everUsable.size > 0
    if (!hadNodes && (stillDialing || !this.job.grow)) return stillDialing ? undefined : this.#noCapacity()
    const seconds = Math.round(this.job.patienceMs / 1000)
    const state = hadNodes ? 'every node that can run this job has left' : 'no node can run this job yet'
    if (this.#noneSinceMs === undefined) this.notify(`${state}. Waiting up to ${seconds} s for one.`)
    this.#noneSinceMs ??= awakeMs()
    if (awakeMs() - this.#noneSinceMs < this.job.patienceMs) return undefined
    const message = `${state}, and none came in ${seconds} s.\nTo wait longer, set BURLA_WAIT_SECONDS.`
    return hadNodes || this.mesh.nodes.size === 0 ? new MeshUnreachableError(message) : new NoCapacityError(message)
  }

  #candidates(): Presence[] {
    for (const { peerId, name, protocol, version } of this.mesh.nodes.values()) {
      if (protocol === PROTOCOL_VERSION) continue
      this.leaveOut(
        peerId,
        name,
        `it speaks protocol ${protocol} (burla-node ${version}), and this client speaks ${PROTOCOL_VERSION} (burla-node ${VERSION})`
      )
    }
    return [...this.mesh.nodes.values()].filter(node => !this.#leftOut.has(node.peerId))
  }

  #usable(): Presence[] {
    const usable = this.#candidates().filter(node => fits(this.job.needs, toNeeds(node.cpus, node.ramGb)))
    for (const node of usable) this.#everUsable.add(node.peerId)
    return usable
  }

  #noCapacity(): NoCapacityError {
    const candidates = this.#candidates()
    const headline = (candidates.length > 0 && explainNoFit(this.job.needs, candidates)) || 'no node can run this job.'
    return new NoCapacityError([headline, ...this.#leftOut.values()].join('\n'))
  }
}
