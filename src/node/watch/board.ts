import { MIB } from '../../protocol/limits.js'
import { LogTail } from '../../protocol/log-tail.js'
import { isLive, type Report, type Summary } from '../../protocol/messages/watch.js'

const MAX_TRACES = 200
const MAX_BYTES = 16 * MIB
const SPAN_BYTES = 160

interface Held {
  report: Report
  logs: LogTail
  startedAtMs: number
}

const bytesOf = ({ report: { spans, causes }, logs }: Held): number =>
  spans.length * SPAN_BYTES + logs.bytes + causes.reduce((sum, cause) => sum + cause.stack.length, 0)

/** The traces that owners have left with this node. They are in memory only, and the oldest are dropped first. */
export class Board {
  /** By part, the one that changed last at the end. */
  readonly #held = new Map<string, Held>()

  constructor(private readonly isHere: (owner: string) => boolean) {}

  post({ logs: news, ...report }: Report): void {
    const { part, ageMs } = report.summary
    const before = this.#held.get(part)
    // An owner that starts over sends again what it has sent.
    const logs = before && before.report.logCount + news.length <= report.logCount ? before.logs : new LogTail()
    for (const entry of news) logs.add(entry, () => report.causes)
    this.#held.delete(part)
    this.#held.set(part, { report: { ...report, logs: [] }, logs, startedAtMs: performance.now() - ageMs })
    this.#makeRoom()
  }

  summaries(): Summary[] {
    return [...this.#held.values()].map(held => this.#summaryOf(held))
  }

  reportsOf(id: string): Report[] {
    return [...this.#held.values()]
      .filter(({ report }) => report.summary.id === id)
      .map(held => ({ ...held.report, summary: this.#summaryOf(held), logs: held.logs.since(0) }))
  }

  #summaryOf({ report: { summary }, startedAtMs }: Held): Summary {
    const isLost = isLive(summary) && !this.isHere(summary.owner)
    return { ...summary, ageMs: performance.now() - startedAtMs, ...(isLost && { state: 'lost', running: 0 }) }
  }

  #makeRoom(): void {
    let bytes = [...this.#held.values()].reduce((sum, held) => sum + bytesOf(held), 0)
    // A job that waits says nothing for a long time, and is still there.
    for (const sparesLive of [true, false])
      for (const [part, held] of this.#held) {
        if (this.#held.size <= MAX_TRACES && bytes <= MAX_BYTES) return
        if (sparesLive && held.report.summary.kind !== 'detached' && isLive(this.#summaryOf(held))) continue
        bytes -= bytesOf(held)
        this.#held.delete(part)
      }
  }
}
