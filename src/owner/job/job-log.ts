import { debugFor } from '../../base/debug.js'
import type { OwnerMessage } from '../../protocol/messages/lease.js'
import type { LeaseState, OwnerEffect, OwnerState } from '../../scheduler/owner/state.js'
import type { Ending } from '../trace/tracer.js'

const debug = debugFor('owner')

/** The course of one job in the debug log. It has no line for an input or a shard. */
export class JobLog {
  /** By peer id: the latest lease that the log has called granted, until it has said how that lease ended. */
  readonly #leases = new Map<string, LeaseState>()
  readonly #jobId: string

  constructor(private readonly job: OwnerState) {
    this.#jobId = job.plan.jobId
    debug('job %s: started, for the function %s', this.#jobId, job.plan.name ?? 'with no name')
  }

  onLeaseSent(node: string, { epoch }: Extract<OwnerMessage, { type: 'lease' }>): void {
    const known = this.#leases.get(node)
    if (known?.epoch === epoch) return this.#say(known, 'goes on over a new stream')
    if (known) this.#say(known, 'is fenced, since the node has attached without it')
    const lease = this.job.leases.get(node)
    if (!lease) return
    this.#leases.set(node, lease)
    this.#say(lease, `is granted to peer ${node}`)
  }

  onDeclined({ node, nodeName, reason }: Extract<OwnerEffect, { type: 'declined' }>): void {
    this.#leases.delete(node)
    debug('job %s: %s has declined it, or is left out: %s', this.#jobId, nodeName, reason)
  }

  /** Call after each tick. A lease that has no stream expires with no effect that would show it. */
  noteExpiries(): void {
    if (this.job.ended) return
    for (const [node, lease] of this.#leases) {
      if (this.job.leases.get(node) === lease) continue
      this.#leases.delete(node)
      this.#say(lease, 'has expired')
    }
  }

  onEnded(ending: Ending, error?: Error): void {
    const { done, failed } = this.job
    debug('job %s: ended as %s, with %d inputs done and %d failed', this.#jobId, ending, done, failed)
    if (error) debug('job %s: was ended by %s', this.#jobId, error)
  }

  #say({ epoch, nodeName }: LeaseState, news: string): void {
    debug('job %s: lease %d of %s %s', this.#jobId, epoch, nodeName, news)
  }
}
