import { hostname } from 'node:os'
import type { Mesh } from '../../mesh/mesh.js'
import { WATCH } from '../../mesh/requests.js'
import { contentHash } from '../../protocol/hash.js'
import { PROTOCOL_VERSION } from '../../protocol/limits.js'
import { asLabel } from '../../protocol/messages/fields.js'
import { TRACE_LIMITS } from '../../protocol/messages/watch.js'
import type { Trace } from './trace.js'

const REPORT_EVERY_MS = 1000

/** Leaves an owner's traces with one node, where watchers can reach them and where they outlast the owner. */
export class TraceSender {
  /** False where nobody could watch. */
  isOn = true
  /** The latest last. */
  readonly #changed = new Set<Trace>()
  /** Those that the node has and that may yet change, with how much of their logs it has. */
  readonly #sent = new Map<Trace, number>()
  readonly #failedAtMs = new Map<string, number>()
  #node: string | undefined
  #timer: NodeJS.Timeout | undefined
  #sending = Promise.resolve()

  constructor(private readonly mesh: Mesh) {
    mesh.on('unlinked', peerId => peerId === this.#node && this.#startOver())
  }

  /** Notes that the trace is about to change. */
  touch(trace: Trace): Trace {
    if (!this.isOn) return trace
    // Of a flood of short jobs, the latest are told.
    if (this.#changed.add(trace).size > TRACE_LIMITS.reports)
      for (const other of this.#changed) {
        if (this.#changed.size <= TRACE_LIMITS.reports) break
        if (other.hasEnded && !this.#sent.has(other)) this.#changed.delete(other)
      }
    this.#timer ??= setTimeout(() => void this.flush(), REPORT_EVERY_MS).unref()
    return trace
  }

  flush(): Promise<void> {
    return (this.#sending = this.#sending.then(() => this.#send()))
  }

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
    const { mesh } = this
    if (this.#node === mesh.peerId && this.#chooseNode() !== mesh.peerId) this.#startOver()
    const node = (this.#node ??= this.#chooseNode())
    clearTimeout(this.#timer)
    this.#timer = undefined
    const traces = [...this.#changed].slice(0, node ? TRACE_LIMITS.reports : 0)
    const self = mesh.everyNode().find(one => one.peerId === mesh.peerId)
    const author = { owner: mesh.peerId, ownerName: self?.name ?? asLabel(hostname()) ?? 'a client' }
    const reports = traces.map(trace => trace.report(author, this.#sent.get(trace) ?? 0))
    for (const [at, trace] of traces.entries()) {
      this.#changed.delete(trace)
      this.#sent.set(trace, reports[at]!.logCount)
    }
    try {
      if (traces.length > 0) await WATCH.request(mesh, node!, 'report', { reports })
    } catch {
      this.#failedAtMs.set(node!, performance.now())
      this.#startOver()
      for (const trace of traces) this.touch(trace)
    }
    for (const trace of this.#sent.keys()) if (trace.hasEnded && !this.#changed.has(trace)) this.#sent.delete(trace)
    const [unsent] = this.#changed
    if (unsent) this.touch(unsent)
  }
}
