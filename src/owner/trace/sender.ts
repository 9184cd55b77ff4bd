import { hostname } from 'node:os'
import { debugFor } from '../../base/debug.js'
import type { Mesh } from '../../mesh/mesh.js'
import { WATCH } from '../../mesh/requests.js'
import { contentHash } from '../../protocol/hash.js'
import { PROTOCOL_VERSION } from '../../protocol/limits.js'
import { asLabel } from '../../protocol/messages/fields.js'
import { type Report, TRACE_LIMITS } from '../../protocol/messages/watch.js'
import type { Trace } from './trace.js'

const debug = debugFor('owner')

const REPORT_EVERY_MS = 1000

/** Leaves an owner's traces with one node, where watchers can reach them and where they outlast the owner. */
export class TraceSender {
  /** False where nobody could watch. */
  isOn = true
  /** Traces with news that the node does not have, in the order in which they first got some. */
  readonly #changed = new Set<Trace>()
  /** Those that the node has and that may yet change, with how much of their logs it has. */
  readonly #sent = new Map<Trace, number>()
  /** By peer id: when a report to that node last failed. */
  readonly #failedAtMs = new Map<string, number>()
  /** The peer id of the node that gets the reports. While there is none, `#sent` is empty. */
  #node: string | undefined
  /** Set while a report is due. */
  #timer: NodeJS.Timeout | undefined
  /** The latest report. Each waits for the one before it. */
  #sending = Promise.resolve()

  constructor(private readonly mesh: Mesh) {
    mesh.on('unlinked', peerId => {
      if (peerId === this.#node) this.#startOver()
    })
  }

  /** Notes that the trace is about to change. */
  touch(trace: Trace): Trace {
    if (!this.isOn) return trace
    this.#changed.add(trace)
    if (this.#changed.size > TRACE_LIMITS.reports) this.#dropOldest()
    this.#timer ??= setTimeout(() => void this.flush(), REPORT_EVERY_MS).unref()
    return trace
  }

  flush(): Promise<void> {
    this.#sending = this.#sending.then(() => this.#send())
    return this.#sending
  }

  /** Of a flood of short jobs, only the latest are reported. */
  #dropOldest(): void {
    for (const trace of this.#changed) {
      if (this.#changed.size <= TRACE_LIMITS.reports) return
      if (trace.hasEnded && !this.#sent.has(trace)) this.#changed.delete(trace)
    }
  }

  /** The next report goes to a node that is chosen anew, and that has nothing yet. */
  #startOver(): void {
    this.#node = undefined
    for (const trace of this.#sent.keys()) if (!trace.hasEnded) this.touch(trace)
    this.#sent.clear()
  }

  /** Each owner has an order of its own, which spreads the load. A node turns to itself last. */
  #chooseNode(): string | undefined {
    const { mesh } = this
    const candidates = [...mesh.nodes.values()]
      .filter(node => node.protocol === PROTOCOL_VERSION)
      .map(({ peerId }) => ({
        peerId,
        failedAtMs: this.#failedAtMs.get(peerId) ?? 0,
        rank: contentHash(peerId + mesh.peerId)
      }))
      .sort((a, b) => a.failedAtMs - b.failedAtMs || (a.rank < b.rank ? -1 : 1))
    return candidates[0]?.peerId ?? mesh.everyNode().find(node => node.peerId === mesh.peerId)?.peerId
  }

  async #send(): Promise<void> {
    const ownId = this.mesh.peerId
    const canLeaveItself = this.#node === ownId && this.#chooseNode() !== ownId
    if (canLeaveItself) this.#startOver()
    this.#node ??= this.#chooseNode()
    clearTimeout(this.#timer)
    this.#timer = undefined
    const traces = [...this.#changed].slice(0, TRACE_LIMITS.reports)
    if (this.#node && traces.length > 0) await this.#report(this.#node, traces)
    for (const trace of this.#sent.keys()) {
      const isFinal = trace.hasEnded && !this.#changed.has(trace)
      if (isFinal) this.#sent.delete(trace)
    }
    // Touching a trace that is left over schedules the next report.
    const [unsent] = this.#changed
    if (unsent) this.touch(unsent)
  }

  async #report(node: string, traces: Trace[]): Promise<void> {
    const { mesh } = this
    const self = mesh.everyNode().find(one => one.peerId === mesh.peerId)
    const author = { owner: mesh.peerId, ownerName: self?.name ?? asLabel(hostname()) ?? 'a client' }
    const reports: Report[] = []
    for (const trace of traces) {
      const report = trace.report(author, this.#sent.get(trace) ?? 0)
      reports.push(report)
      this.#changed.delete(trace)
      this.#sent.set(trace, report.logCount)
    }
    try {
      await WATCH.request(mesh, node, 'report', { reports })
    } catch (error) {
      debug('cannot leave %d traces with %s: %s', traces.length, node, error)
      this.#failedAtMs.set(node, performance.now())
      this.#startOver()
      for (const trace of traces) this.touch(trace)
    }
  }
}
