import { awakeMs } from '../../protocol/clock.js'
import { type BurlaError, MeshUnreachableError, NoCapacityError } from '../../protocol/errors.js'
import { PROTOCOL_VERSION } from '../../protocol/limits.js'
import { allContacts } from '../../protocol/mesh/contact.js'
import type { Mesh } from '../../protocol/mesh/mesh.js'
import type { Needs, Presence } from '../../protocol/messages/membership.js'
import { VERSION } from '../../protocol/version.js'
import { explainNoFit, fits, toNeeds } from '../../scheduler/fit.js'

/** Which nodes could work on one job, and what to say when none can. */
export class Roster {
  /** By peer id: the node's name and why it is left out. */
  readonly #leftOut = new Map<string, string>()
  readonly #everUsable = new Set<string>()
  #noneSinceMs: number | undefined

  constructor(
    private readonly mesh: Mesh,
    private readonly needs: Needs,
    private readonly patienceMs: number,
    private readonly notify: (text: string) => void
  ) {}

  get isWaiting(): boolean {
    return this.#noneSinceMs !== undefined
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
    if (this.#usable().length > 0) return
    await allContacts(this.mesh)
    if (this.#usable().length === 0) throw this.#noCapacity()
  }

  /** Call regularly. Returns the error that ends the job, when it is time for one. */
  check(): BurlaError | undefined {
    if (this.#usable().length > 0) {
      if (this.#noneSinceMs !== undefined) this.notify('a node is back; the job goes on.')
      this.#noneSinceMs = undefined
      return undefined
    }
    const stillDialing = [...this.mesh.reported.keys()].some(peerId => !this.mesh.nodes.has(peerId) && !this.mesh.dialer.hasFailedEverywhere(peerId))
    if (this.#everUsable.size === 0) return stillDialing ? undefined : this.#noCapacity()
    const seconds = Math.round(this.patienceMs / 1000)
    if (this.#noneSinceMs === undefined) this.notify(`every node that can run this job has left. Waiting up to ${seconds} s for one to return.`)
    this.#noneSinceMs ??= awakeMs()
    if (awakeMs() - this.#noneSinceMs < this.patienceMs) return undefined
    return new MeshUnreachableError(`every node that can run this job has left, and none returned in ${seconds} s.\nTo wait longer, set BURLA_WAIT_SECONDS.`)
  }

  #candidates(): Presence[] {
    for (const { peerId, name, protocol, version } of this.mesh.nodes.values()) {
      if (protocol === PROTOCOL_VERSION) continue
      this.leaveOut(peerId, name, `it speaks protocol ${protocol} (burla-node ${version}), and this client speaks ${PROTOCOL_VERSION} (burla-node ${VERSION})`)
    }
    return [...this.mesh.nodes.values()].filter(node => !this.#leftOut.has(node.peerId))
  }

  #usable(): Presence[] {
    const usable = this.#candidates().filter(node => fits(this.needs, toNeeds(node.cpus, node.ramGb)))
    for (const node of usable) this.#everUsable.add(node.peerId)
    return usable
  }

  #noCapacity(): NoCapacityError {
    const candidates = this.#candidates()
    const headline = (candidates.length > 0 && explainNoFit(this.needs, candidates)) || 'no node can run this job.'
    return new NoCapacityError([headline, ...this.#leftOut.values()].join('\n'))
  }
}
